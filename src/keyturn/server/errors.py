"""Bad input that has an HTTP status of its own. Other BadInput is 400, and Refused is 409."""

from keyturn.errors import BadInput


class Unauthorized(BadInput):
    """401: the token is missing, unknown or no longer valid."""


class Forbidden(BadInput):
    """403: the token is read-only, or a consent with no link is not by a pinned key."""


class NotFound(BadInput):
    """404: there is no such thing, or it is not this caller's."""


class Lapsed(BadInput):
    """410: the link has expired or was replaced."""


class TooLarge(BadInput):
    """413: the body is over its route's limit."""


class RateLimited(BadInput):
    """429: too many calls have come with no valid token. `seconds` is how long to wait."""

    def __init__(self, seconds: int) -> None:
        super().__init__(
            "too many calls have come with no valid token or link. "
            f"Check yours, and try again in {seconds} s."
        )
        self.seconds = seconds
