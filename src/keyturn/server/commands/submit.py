"""Asking one customer for a command, and giving the vendor a link to it."""

from collections.abc import Iterator

from sqlalchemy import Select, bindparam, false, func, insert, select

from keyturn.errors import Refused
from keyturn.protocol.encoding import canonical, digest
from keyturn.protocol.interpreter import needs_interpreter_line
from keyturn.protocol.model import new_id
from keyturn.protocol.request import Command
from keyturn.protocol.vendor import CreatedCommand, NewCommand
from keyturn.server.commands import drafts, lifecycle, links, views, waits
from keyturn.server.db import locks
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow, IdempotencyKeyRow, InstallRow
from keyturn.server.fleet import appliances, installs

_FIND_KEY = select(IdempotencyKeyRow.body_sha256, IdempotencyKeyRow.cmd_id).filter_by(
    requested_by=bindparam("requested_by"), key=bindparam("key")
)
_INSERT_KEY = insert(IdempotencyKeyRow)
_OPEN_COMMANDS = select(func.count()).where(
    CommandRow.appliance == ApplianceRow.id, CommandRow.closed == false()
)
WITH_OPEN_COMMANDS: Select[ApplianceRow, int] = select(
    ApplianceRow, _OPEN_COMMANDS.scalar_subquery()
)
"""Selects appliances, each with the number of its open commands."""
_APPLIANCE = WITH_OPEN_COMMANDS.filter_by(
    install_id=bindparam("install_id"), appliance_id=bindparam("appliance_id")
)


def submit(
    tx: Transaction, new: NewCommand, requested_by: str, public_url: str, key: str | None = None
) -> CreatedCommand:
    """Make a command and a link to it.

    A repeat of an idempotency key gives the same command, and one more link to it.
    """
    install = locks.lock_install_named(tx, new.app_name, new.customer_name)
    if key is None:
        return _add(tx, install, new, requested_by, public_url)
    body = digest(canonical(new.model_dump()))
    scoped_key = {"requested_by": requested_by, "key": key}
    earlier = tx.connection().execute(_FIND_KEY, scoped_key).first()
    if earlier:
        if earlier.body_sha256 != body:
            raise Refused(
                "that Idempotency-Key was used for another command. Give each its own key."
            )
        return _with_new_link(tx, lifecycle.get(tx, earlier.cmd_id), public_url)
    created = _add(tx, install, new, requested_by, public_url)
    # If a call for another install takes the key first, this work is run again and finds it.
    row = scoped_key | {"body_sha256": body, "cmd_id": created.cmd_id}
    tx.connection().execute(_INSERT_KEY, row)
    return created


def replace_link(tx: Transaction, cmd_id: str, public_url: str) -> CreatedCommand:
    """Revoke a command's links, and make a new one."""
    command = lifecycle.lock(tx, cmd_id)
    links.revoke_all(tx, command)
    return _with_new_link(tx, command, public_url)


def add_link(tx: Transaction, cmd_id: str, public_url: str) -> CreatedCommand:
    """Make a further link to a command. Raises Refused if it has too many that work."""
    command = lifecycle.lock(tx, cmd_id)
    links.check_room(tx, command)
    return _with_new_link(tx, command, public_url)


def check_can_take(install: InstallRow, found: tuple[ApplianceRow, int] | None) -> ApplianceRow:
    """Return the install's current appliance. Raises Refused unless it can take a new command.

    `found` is its row of `WITH_OPEN_COMMANDS`.
    """
    if install.retired_at:
        raise installs.retired(install.install_id)
    if found is None:
        raise Refused(
            f"the agent of {install.install_id} has not registered yet, and a request must name "
            "it. Start the agent first."
        )
    appliance, open_commands = found
    lifecycle.check_room(install.install_id, open_commands)
    return appliance


def name_taken(install: InstallRow, name: str) -> Refused:
    """Return the error for a name that one of the install's commands already has."""
    return Refused(f"{install.install_id} already has a command {name}. Choose another name.")


def warnings(tx: Transaction, appliance: ApplianceRow, script: str) -> Iterator[str]:
    """Yield each reason why a command for this appliance may not do what the vendor expects."""
    status = appliances.status_of(appliance)
    if needs_interpreter_line(script) and appliances.ignores_interpreter_line(status):
        yield (
            f"The agent of {appliance.install_id} is too old to obey the script's #! line, or its "
            "runner is. The script would be run by plain bash, or not start. Cancel this command, "
            "and have the customer upgrade, or write the script for plain bash."
        )
    if since := appliances.silent_since(appliance, tx.now):
        yield waits.silence_in_words(since)
    if status and not status.pins:
        # An agent that has read its vault reports its quorum too.
        doubt = "" if status.quorum else " It reports the same while it cannot read its vault."
        yield waits.NO_KEY_PINNED + doubt


def _add(
    tx: Transaction, install: InstallRow, new: NewCommand, requested_by: str, public_url: str
) -> CreatedCommand:
    ids = {"install_id": install.install_id, "appliance_id": install.appliance_id}
    appliance = check_can_take(install, tx.execute(_APPLIANCE, ids).first())
    draft = drafts.draft(tx, new, requested_by)
    cmd_id = new_id("cmd")
    name = new.name or f"{draft.template.name}-{cmd_id[-8:]}"
    drafts.check_command_name(name)
    if lifecycle.name_is_taken(tx, install.install_id, name):
        raise name_taken(install, name)
    request = draft.request_for(install, cmd_id, name, tx.now)
    command = lifecycle.add(tx, install, appliance.id, request, name)
    return _created(tx, command, appliance, draft.template.body, public_url)


def _with_new_link(tx: Transaction, command: CommandRow, public_url: str) -> CreatedCommand:
    script = Command.from_json(command.request).template.body
    return _created(tx, command, appliances.of(tx, command), script, public_url)


def _created(
    tx: Transaction, command: CommandRow, appliance: ApplianceRow, script: str, public_url: str
) -> CreatedCommand:
    return CreatedCommand(
        **dict(views.view(command)),
        link=links.issue(tx, [command], public_url)[command.cmd_id],
        warnings=list(warnings(tx, appliance, script)),
    )
