"""Where a command in the log stands, and a compact table of that for a long log."""

import struct
from bisect import bisect_left
from dataclasses import dataclass, field
from datetime import datetime

from keyturn.protocol.envelope import Signed
from keyturn.protocol.record import State
from keyturn.protocol.request import TIERS, Tier
from keyturn.protocol.statements import PreApproval


@dataclass(frozen=True)
class Progress:
    """What deciding needs to know. The rest is read again from the log, by seq."""

    cmd_id: str
    state: State
    tier: Tier
    integrity_seq: int | None
    release_grants: tuple[Signed[PreApproval], ...]
    """The FullyPreApprove grants in its basis, while its release is open."""


@dataclass(frozen=True)
class Executing(Progress):
    worker: str
    approved_at: datetime


# Checkpoints hold these rows, so the layout and the order of the states are a stored format.
_ROW = struct.Struct(">16sBBQ")
_STATES: tuple[State, ...] = ("CmdRejected", "AwaitingRelease", "Completed", "OutputRejected")


@dataclass
class Table:
    """Commands that are not executing and have no grant to release them: 26 bytes each.

    None can be forgotten, or rule D3 would let its cmdId run again.
    """

    rows: bytearray = field(default_factory=bytearray)

    def find(self, cmd_id: str) -> Progress | None:
        key = _key(cmd_id)
        start = self._place(key)
        row = self.rows[start : start + _ROW.size]
        if not row.startswith(key):
            return None
        _, state, tier, integrity_seq = _ROW.unpack(row)
        return Progress(cmd_id, _STATES[state], TIERS[tier], integrity_seq or None, ())

    def put(self, progress: Progress) -> None:
        key = _key(progress.cmd_id)
        start = self._place(key)
        end = start + _ROW.size if self.rows.startswith(key, start) else start
        state, tier = _STATES.index(progress.state), TIERS.index(progress.tier)
        self.rows[start:end] = _ROW.pack(key, state, tier, progress.integrity_seq or 0)

    def _place(self, key: bytes) -> int:
        rows, starts = self.rows, range(0, len(self.rows), _ROW.size)
        return _ROW.size * bisect_left(starts, bytearray(key), key=lambda at: rows[at : at + 16])


def _key(cmd_id: str) -> bytes:
    return bytes.fromhex(cmd_id.removeprefix("cmd-"))
