"""What a customer reads beside a command's output: where it connected, and what secrets it held."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from keyturn.cli.customer.outcome import Fields
from keyturn.cli.customer.show import Row
from keyturn.customer import review
from keyturn.customer.review import StreamExcerpt
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.run_note import Attempts, Connections, RunNote
from keyturn.protocol.statements import OutputIntegrity
from keyturn.store import Store


@dataclass(frozen=True)
class Outflow:
    """One run's note, with what a search of its output found."""

    note: RunNote | None
    note_problem: str | None
    excerpts: Sequence[StreamExcerpt]

    @classmethod
    def read(
        cls, store: Store, integrity: OutputIntegrity, excerpts: Sequence[StreamExcerpt]
    ) -> "Outflow":
        """Read the run's note from the store. One that does not verify becomes a warning."""
        try:
            return cls(review.load_note(store, integrity), None, excerpts)
        except Malformed as error:
            return cls(None, str(error), excerpts)

    def rows(self) -> list[Row]:
        """Return the rows that go with the run's result."""
        note = self.note
        if note is None:
            return [("Connections", "not known: your store holds no record of them")]
        masks = "nothing: redaction was off" if note.masks is None else _counted(note.masks)
        return [*_connection_rows(note), ("Masked", masks)]

    def warnings(self) -> Iterator[str]:
        """Yield each reason to look twice before a release."""
        if self.note_problem:
            yield (
                f"the record of this run's connections does not verify ({self.note_problem}), and "
                "is ignored. Find out what changed it."
            )
        if self.note and self.note.network is not None:
            yield from _connection_warnings(self.note.connections)
        for excerpt in self.excerpts:
            found = excerpt.likely_secrets
            if found.counts:
                lines = ", ".join(map(str, found.lines))
                where = f", first at line {lines}" if lines else ", in the part that is not shown"
                yield (
                    f"{excerpt.stream} holds likely secrets, which are NOT masked: "
                    f"{_counted(found.counts)}{where}. For later runs: "
                    "`keyturn policy set --redact on`."
                )

    def fields(self) -> Fields:
        """Return the same for a command's JSON."""
        note = self.note.model_dump() if self.note else {}
        return {
            "connections": note.get("connections"),
            "masks": note.get("masks"),
            "likelySecrets": {each.stream: each.likely_secrets.counts for each in self.excerpts},
        }


def _connection_rows(note: RunNote) -> Iterator[Row]:
    record = note.connections
    if note.network is None:
        yield "Connections", "not known: it had no network list, and could connect anywhere"
    elif record is None:
        yield "Connections", "only to its network list, but the record of them was LOST"
    else:
        yield from _attempt_rows("Allowed to reach", record.allowed)
        yield from _attempt_rows("Refused", record.refused)
        if record.omitted:
            yield "NOT recorded", f"{record.omitted:,} more attempts, for which there was no room"


def _connection_warnings(record: Connections | None) -> Iterator[str]:
    if record is None:
        yield (
            "the runner ended before it had handed over the record of connections. That can be a "
            "restart, and a command can cause it too."
        )
        return
    if record.refused:
        yield "the command tried to reach a host that is not on your network list."
    if record.omitted:
        yield "the command tried more hosts than the record holds, so it may have reached others."


def _attempt_rows(label: str, attempts: Sequence[Attempts]) -> list[Row]:
    rows = [
        (label, each.destination + (f" ({each.count:,} times)" if each.count > 1 else ""))
        for each in attempts
    ]
    return rows or [(label, "nothing")]


def _counted(counts: Mapping[str, int]) -> str:
    """Write counts by rule, such as `3 (2 jwt, 1 pattern-1)`."""
    by_rule = ", ".join(f"{count:,} {rule}" for rule, count in sorted(counts.items()))
    return f"{sum(counts.values()):,} ({by_rule})" if counts else "0"
