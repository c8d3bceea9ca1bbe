"""Which command a decision is about, and whether it is reached through a link or without one."""

from keyturn.cli.console import answer_to, at_terminal, say_table
from keyturn.cli.customer.pending import heading_and_rows, require_view
from keyturn.cli.customer.places import Places
from keyturn.customer.agent_view import waiting_for_a_person
from keyturn.customer.link_client import LinkClient
from keyturn.customer.links import may_be_link
from keyturn.customer.own_channel import OwnChannel
from keyturn.errors import BadInput, Refused
from keyturn.protocol.view import Stage

Channel = LinkClient | OwnChannel

# A request that awaits approval is not in the log, which is searched only to say what became of it.
_ENTRIES_FOR_A_REQUEST = 200
_ENTRIES_FOR_A_RUN = 20_000


def open_channel(
    places: Places, which: str | None, stage: Stage | None, *, allow_http: bool, yes: bool
) -> Channel:
    """Return the way to the command that was named. With none, offer those at this stage."""
    if which is None:
        if yes or not at_terminal():
            raise BadInput(
                "name the command: give its name, its cmdId or the vendor's link. "
                "`keyturn pending` lists what waits."
            )
        which = _choose(places, stage)
    if may_be_link(which):
        return LinkClient(which, allow_http)
    entries = _ENTRIES_FOR_A_REQUEST if stage == "approval" else _ENTRIES_FOR_A_RUN
    return OwnChannel(places.store, places.view, which.strip(), entries, allow_http)


def _choose(places: Places, stage: Stage | None) -> str:
    """Return the cmdId that a person picks. The only one there is needs no picking."""
    view = require_view(places)
    waiting = [each for each in waiting_for_a_person(view) if stage in (None, each.stage)]
    if not waiting:
        raise Refused(f"nothing waits for your {stage or 'decision'}. See `keyturn pending`.")
    if len(waiting) == 1:
        return waiting[0].cmd_id
    heading, *rows = heading_and_rows(view, waiting)
    say_table([("", *heading), *((number, *row) for number, row in enumerate(rows, 1))])
    by_number = {str(number): each for number, each in enumerate(waiting, 1)}
    chosen = by_number.get(answer_to(f"Which one? [1-{len(waiting)}]"))
    if chosen is None:
        raise Refused("you chose none of them, so nothing was done.")
    return chosen.cmd_id
