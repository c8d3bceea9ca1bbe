"""Where a command in the log stands, and a compact table of that for a long log."""

import re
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
    """How far one command has got. Anything else about it is read again from the log."""

    cmd_id: str
    state: State
    tier: Tier
    integrity_seq: int | None
    """The place of its outputIntegrity in the log, once it has one."""
    release_grants: tuple[Signed[PreApproval], ...]
    """The FullyPreApprove grants in its basis, until its output is released or withheld."""


@dataclass(frozen=True)
class Executing(Progress):
    """A command that is approved and has no result yet, and the agent process that runs it."""

    worker: str
    approved_at: datetime


# Checkpoints hold these rows, so the layout and the order of the states are a stored format.
_ROW = struct.Struct(">16sBBQ")
_STATE_OFFSET = 16
_STATES: tuple[State, ...] = ("CmdRejected", "AwaitingRelease", "Completed", "OutputRejected")


@dataclass
class ProgressTable:
    """The progress of many commands, as rows of 26 bytes in the order of their cmdIds.

    No command can be forgotten, or rule D3 would let its cmdId run again. As objects, 100,000 of
    them would break the bounds on the agent's memory and on the time that it takes to start. A
    checkpoint holds these rows as they are.
    """

    rows: bytearray = field(default_factory=bytearray)

    def find(self, cmd_id: str) -> Progress | None:
        """Return the command's progress, or None if it has no row."""
        key = _key(cmd_id)
        start = self._offset(key)
        row = self.rows[start : start + _ROW.size]
        if not row.startswith(key):
            return None
        return _from_row(row)

    def awaiting_release(self) -> list[Progress]:
        """List the commands whose output is neither released nor withheld."""
        rows = bytes(self.rows)  # A copy, since another thread may be adding a row.
        states = rows[_STATE_OFFSET :: _ROW.size]
        found = re.finditer(bytes([_STATES.index("AwaitingRelease")]), states)
        starts = (state.start() * _ROW.size for state in found)
        return [_from_row(rows[start : start + _ROW.size]) for start in starts]

    def put(self, progress: Progress) -> None:
        """Add or replace the command's row. Its `release_grants` are not kept."""
        key = _key(progress.cmd_id)
        start = self._offset(key)
        end = start + _ROW.size if self.rows.startswith(key, start) else start
        state = _STATES.index(progress.state)
        tier = TIERS.index(progress.tier)
        self.rows[start:end] = _ROW.pack(key, state, tier, progress.integrity_seq or 0)

    def _offset(self, key: bytes) -> int:
        """Find where the row with this key is, or where it would go."""

        def key_at(offset: int) -> bytes:
            return bytes(self.rows[offset : offset + len(key)])

        offsets = range(0, len(self.rows), _ROW.size)
        return _ROW.size * bisect_left(offsets, key, key=key_at)


def _from_row(row: bytes | bytearray) -> Progress:
    key, state, tier, integrity_seq = _ROW.unpack(row)
    return Progress(f"cmd-{key.hex()}", _STATES[state], TIERS[tier], integrity_seq or None, ())


def _key(cmd_id: str) -> bytes:
    return bytes.fromhex(cmd_id.removeprefix("cmd-"))
