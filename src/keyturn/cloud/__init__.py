"""Clients for AWS and Kubernetes. Each module is imported only when a setting chooses it."""
