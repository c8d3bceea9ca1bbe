"""Bad input that has an HTTP status of its own. Other BadInput is 400, and Refused is 409."""

from keyturn.errors import BadInput


class Unauthorized(BadInput):
    """401."""


class NotFound(BadInput):
    """404."""


class Lapsed(BadInput):
    """410."""


class TooLarge(BadInput):
    """413."""
