"""The agent's two clocks."""

import time
from datetime import UTC, datetime


class Clock:
    def now(self) -> datetime:
        """Whole seconds, so that `loggedAt` is the very instant that the rules used."""
        return datetime.now(UTC).replace(microsecond=0)

    def monotonic(self) -> float:
        return time.monotonic()
