"""Keeping, for the customer alone, where a command connected and how much was masked."""

from collections.abc import Iterable, Mapping, Sequence

from keyturn.agent.result import Result
from keyturn.protocol import names
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.run_note import Attempts, Connections, RunNote, write_run_note
from keyturn.runner.client.connection import ConnectionRecord
from keyturn.store import Store


class RunNotes:
    """Writes each run's note beside its output."""

    def __init__(self, store: Store, key: SigningKey) -> None:
        self._store = store
        self._key = key

    def save(
        self,
        result: Result,
        network: Sequence[str] | None,
        record: ConnectionRecord | None,
        masks: Mapping[str, int] | None,
    ) -> None:
        """Write the note, unless the run had neither control. Raises StoreUnavailable."""
        if network is None and masks is None:
            return
        note = RunNote(
            signer_key=self._key.public.text,
            cmd_id=result.cmd_id,
            output_sha256=result.payloads.output_sha256(),
            network=None if network is None else list(network),
            connections=_connections(record) if record else None,
            masks=None if masks is None else dict(masks),
        )
        name = names.run_note(note.cmd_id, note.output_sha256)
        self._store.write(name, write_run_note(note, self._key))


def _connections(record: ConnectionRecord) -> Connections:
    return Connections(
        allowed=_attempts(record.allowed), refused=_attempts(record.refused), omitted=record.omitted
    )


def _attempts(counted: Iterable[tuple[str, int]]) -> list[Attempts]:
    return [Attempts(destination=destination, count=count) for destination, count in counted]
