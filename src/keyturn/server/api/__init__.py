"""The HTTP routes: one file for each kind of token."""
