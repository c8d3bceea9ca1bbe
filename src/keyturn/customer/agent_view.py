"""Reading the view that the agent keeps in the customer's own store."""

import re
from datetime import UTC, datetime

from keyturn.customer.own_log import DamagedLog, open_log
from keyturn.errors import Unavailable
from keyturn.protocol import limits, names
from keyturn.protocol.encoding import Malformed, format_time
from keyturn.protocol.view import OpenCommand, View, read_view
from keyturn.store import Store

_VIEW_NAME = re.compile(names.VIEWS + "([0-9a-f]{64})")
# After one of these verdicts, no signature of the customer's is of any use.
_CLOSING_CODES = ("revoked", "cancelled", "expired", "output-removed")


class NoView(Unavailable):
    """The store holds no view that can be believed."""


def find_view(store: Store, appliance_key: str | None) -> View:
    """Return the view of the appliance with this key. With no key, return the store's newest.

    Raises NoView, or StoreUnavailable.
    """
    keys = [appliance_key] if appliance_key else view_keys(store)
    views = []
    problem = _none_there(store)
    for key in keys:
        try:
            views.append(_belonging_to_a_log(store, reread_view(store, key)))
        except NoView as error:
            problem = error
    if not views:
        raise problem
    return max(views, key=lambda view: (not view.stopped, view.written_at))


def view_keys(store: Store) -> list[str]:
    """List the fingerprint of each appliance that has a view in the store, sound or not."""
    matches = filter(None, map(_VIEW_NAME.fullmatch, store.names(names.VIEWS)))
    return [f"sha256:{match[1]}" for match in matches]


def reread_view(store: Store, appliance_key: str) -> View:
    """Return a known appliance's view as it is now, in one read. Raises NoView."""
    name = names.view(appliance_key)
    data = store.read(name, limits.VIEW_BYTES)
    if data is None:
        raise _none_there(store)
    try:
        return read_view(data, appliance_key)
    except Malformed as error:
        raise NoView(
            f"the status in {store.address} does not verify ({error}), and is ignored. "
            "Find out what changed it."
        ) from None


def waiting_for_a_person(view: View) -> list[OpenCommand]:
    """List the commands that lack a signature for their approval or their release, oldest first."""
    waiting = [
        command
        for command in view.commands
        if command.stage != "running"
        and command.code not in _CLOSING_CODES
        and len(command.signers) < (view.quorum_for(command.tier) or limits.QUORUM)
    ]
    return sorted(waiting, key=lambda command: command.created_at)


def why_not_alive(view: View) -> str | None:
    """Say in a clause why the agent is not known to be running, or return None if it is."""
    now = datetime.now(UTC)
    written_at = format_time(view.written_at)
    if view.is_alive(now):
        return None
    if view.stopped:
        return f"your agent stopped at {written_at}"
    if view.written_at > now:
        return f"your agent's status is dated {written_at}, so its clock or this machine's is wrong"
    return f"your agent has given no sign of life since {written_at}"


def _belonging_to_a_log(store: Store, view: View) -> View:
    try:
        log = open_log(store, names.log_entry(view.signer, 0))
    except DamagedLog:
        return view  # The view is how the agent says that its log is broken.
    if log is None or log.first.appliance_id != view.appliance_id:
        raise NoView(
            f"the status in {store.address} belongs to no log there, and is ignored. "
            "Find out what put it there."
        )
    return view


def _none_there(store: Store) -> NoView:
    return NoView(
        f"{store.address} holds no status from your agent. Either it is not your agent's store "
        "(see `keyturn connect`), or the agent is older than this command line or may not write "
        "view/ there."
    )
