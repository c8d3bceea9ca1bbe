"""Bad input that has an HTTP status of its own. Other BadInput is 400, and Refused is 409."""

from keyturn.errors import BadInput


class Unauthorized(BadInput):
    """401."""


class Forbidden(BadInput):
    """403."""


class NotFound(BadInput):
    """404."""


class Lapsed(BadInput):
    """410."""


class TooLarge(BadInput):
    """413."""


class TooMany(BadInput):
    """429."""

    def __init__(self, seconds: int) -> None:
        super().__init__(
            "too many calls have come with no valid token or link. "
            f"Check yours, and try again in {seconds} s."
        )
        self.seconds = seconds
