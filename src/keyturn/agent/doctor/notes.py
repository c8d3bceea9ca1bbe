"""What each of the doctor's checks yields."""

from collections.abc import Iterator
from typing import Literal

Level = Literal["ok", "warn", "fail"]
Notes = Iterator[tuple[Level, str]]
