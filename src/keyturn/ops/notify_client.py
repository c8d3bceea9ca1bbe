"""The vendor's API for the targets of notifications."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from keyturn.errors import BadInput
from keyturn.ops.transport import NoSuchThing, Transport
from keyturn.protocol.notifications import TARGET_ID, CreatedTarget, NewTarget, TargetView, Trial
from keyturn.protocol.vendor import Page

_PATH = "/notification-targets"
# The server waits up to 10 s for room, and then up to 30 s for the target.
_TEST_SECONDS = 40


class NotifyClient:
    """A method for each route. Each raises BadInput if the control plane is too old for it."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    def add(self, **fields: object) -> CreatedTarget:
        """Add a target from the fields of `NewTarget`. Only this reply has its secret."""
        with _explaining_an_old_server():
            return self._transport.post(_PATH, NewTarget, fields, CreatedTarget)

    def targets(self) -> list[TargetView]:
        """List the targets, the oldest first."""
        with _explaining_an_old_server():
            targets = self._transport.all_pages(_PATH, {}, Page[TargetView])
        return sorted(targets, key=lambda target: target.created_at)

    def test(self, target_id: str) -> Trial:
        """Have one message sent to a target, and return what became of it."""
        path = f"{_path_of(target_id)}/test"
        with _explaining_an_old_server():
            return self._transport.call_json("POST", path, Trial, wait=_TEST_SECONDS)

    def remove(self, target_id: str) -> TargetView:
        """Remove a target, and return it as it was."""
        with _explaining_an_old_server():
            return self._transport.call_json("POST", f"{_path_of(target_id)}/remove", TargetView)


def _path_of(target_id: str) -> str:
    if not re.fullmatch(TARGET_ID, target_id):
        raise BadInput("that is not a target's id. See `keyturn ops notify list`.")
    return f"{_PATH}/{target_id}"


@contextmanager
def _explaining_an_old_server() -> Iterator[None]:
    try:
        yield
    except NoSuchThing as error:
        # Every release words an unknown route in this way.
        if not str(error).startswith("Not Found."):
            raise
        raise BadInput(
            "this control plane has no notifications. Upgrade it, or check its address."
        ) from None
