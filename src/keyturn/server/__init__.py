"""The vendor's control plane: it carries messages and keeps evidence, and decides nothing."""
