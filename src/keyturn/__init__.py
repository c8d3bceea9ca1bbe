"""Keyturn runs a vendor's commands in a customer's cloud, only on the customer's signature.

The public Python API is `__version__`. Every module below this package is private and may change
in any release: programs use the command line and the HTTP API.
"""

__all__ = ["__version__"]
__version__ = "0.1.0"
