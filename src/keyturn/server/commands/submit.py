"""Making a request out of what the vendor asks for."""

from datetime import UTC, datetime, timedelta
from typing import cast

from sqlalchemy import bindparam, false, func, insert, select

from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, canonical, digest
from keyturn.protocol.interpreter import needs_interpreter_line
from keyturn.protocol.model import is_id, new_id
from keyturn.protocol.request import AD_HOC, Command, Template, Variable, read_request
from keyturn.protocol.vendor import CreatedCommand, NewCommand
from keyturn.server.commands import lifecycle, views
from keyturn.server.db import locks
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow, IdempotencyKeyRow, InstallRow
from keyturn.server.fleet import access_tokens, appliances, templates
from keyturn.server.names import check_name

INLINE_TIMEOUT_SECONDS = 3600
# A link outlasts the approval deadline, since the output may be released long after it.
LINK_GRACE_PERIOD = timedelta(days=30)
WORKING_LINKS = 100
# A request that was rebuilt from a log can expire at the very end of the calendar.
_LATEST = datetime(9999, 1, 1, tzinfo=UTC)

_FIND_KEY = select(IdempotencyKeyRow.body_sha256, IdempotencyKeyRow.cmd_id).filter_by(
    requested_by=bindparam("requested_by"), key=bindparam("key")
)
_INSERT_KEY = insert(IdempotencyKeyRow)
_OPEN_COMMANDS = select(func.count()).where(
    CommandRow.appliance == ApplianceRow.id, CommandRow.closed == false()
)
_APPLIANCE = select(ApplianceRow.id, _OPEN_COMMANDS.scalar_subquery()).filter_by(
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
        return _with_link(tx, _add(tx, install, new, requested_by), public_url)
    body = digest(canonical(new.model_dump()))
    scoped_key = {"requested_by": requested_by, "key": key}
    earlier = tx.connection().execute(_FIND_KEY, scoped_key).first()
    if earlier:
        if earlier.body_sha256 != body:
            raise Refused(
                "that Idempotency-Key was used for another command. Give each its own key."
            )
        return _with_link(tx, lifecycle.get(tx, earlier.cmd_id), public_url)
    row = _add(tx, install, new, requested_by)
    # If a call for another install takes the key first, this work is run again and finds it.
    tx.connection().execute(_INSERT_KEY, scoped_key | {"body_sha256": body, "cmd_id": row.cmd_id})
    return _with_link(tx, row, public_url)


def replace_link(tx: Transaction, cmd_id: str, public_url: str) -> CreatedCommand:
    """Revoke a command's links, and make a new one."""
    command = lifecycle.lock(tx, cmd_id)
    access_tokens.end_all(tx, "link", cmd_id, timedelta())
    return _with_link(tx, command, public_url)


def add_link(tx: Transaction, cmd_id: str, public_url: str) -> CreatedCommand:
    """Make a further link to a command. Raises Refused if it has too many that work."""
    command = lifecycle.lock(tx, cmd_id)
    if access_tokens.count_valid(tx, "link", cmd_id) >= WORKING_LINKS:
        raise Refused(
            f"{command.name} has {WORKING_LINKS} links that work, which is the limit. "
            "Use one of them, or end them all with `keyturn ops command new-link` without --keep."
        )
    return _with_link(tx, command, public_url)


def _with_link(tx: Transaction, command: CommandRow, public_url: str) -> CreatedCommand:
    lapses_at = min(max(command.expires_at, tx.now), _LATEST) + LINK_GRACE_PERIOD
    token = access_tokens.issue(tx, "link", command.cmd_id, lapses_at)
    link = f"{public_url}/support/{token}"
    return CreatedCommand(**dict(views.view(command)), link=link, warnings=_warnings(tx, command))


def _warnings(tx: Transaction, command: CommandRow) -> list[str]:
    body = Command.from_json(command.request).template.body
    if not needs_interpreter_line(body):
        return []
    if not appliances.ignores_interpreter_line(appliances.status_of(appliances.of(tx, command))):
        return []
    return [
        f"The agent of {command.install_id} is too old to obey the script's #! line, or its runner "
        "is. The script would be run by plain bash, or not start. Cancel this command, and have "
        "the customer upgrade, or write the script for plain bash."
    ]


def _add(tx: Transaction, install: InstallRow, new: NewCommand, requested_by: str) -> CommandRow:
    appliance = _appliance_with_room(tx, install)
    template = _template(tx, new)
    cmd_id = new_id("cmd")
    name = new.name or f"{template.name}-{cmd_id[-8:]}"
    _check_name(tx, install, name)
    defaults = {n: v.default for n, v in template.variables.items() if v.default is not None}
    command = Command(
        type="command",
        install_id=install.install_id,
        appliance_id=cast(str, install.appliance_id),
        cmd_id=cmd_id,
        name=name,
        reason=new.reason,
        requested_by=requested_by,
        created_at=tx.now,
        expires_at=tx.now + timedelta(seconds=new.approval_seconds),
        vars=defaults | new.vars,
        template=template,
    )
    try:
        request = read_request(command.canonical(), limits.NEW_REQUEST_STEPS)
    except Malformed as error:
        raise BadInput(f"cannot make the request: {error}. Mend that and try again.") from None
    return lifecycle.add(tx, install, appliance, request, name)


def _appliance_with_room(tx: Transaction, install: InstallRow) -> int:
    """Return the row id of the install's current appliance, if it can take another open command."""
    ids = {"install_id": install.install_id, "appliance_id": install.appliance_id}
    found = tx.connection().execute(_APPLIANCE, ids).first()
    if found is None:
        raise Refused(
            f"the agent of {install.install_id} has not registered yet, and a request must name "
            "it. Start the agent first."
        )
    appliance, open_commands = found
    lifecycle.check_room(install.install_id, open_commands)
    return appliance


def _check_name(tx: Transaction, install: InstallRow, name: str) -> None:
    check_name("a command's name", name)
    if is_id("cmd", name):
        raise BadInput("a command's name cannot be a cmdId. Choose another.")
    if lifecycle.name_is_taken(tx, install.install_id, name):
        raise Refused(f"{install.install_id} already has a command {name}. Choose another name.")


def _template(tx: Transaction, new: NewCommand) -> Template:
    if (new.template is None) == (new.command is None):
        raise BadInput("a command is either a template or inline bash. Give one of the two.")
    if new.template is None:
        return _inline(new)
    template = templates.newest(tx, new.app_name, new.template)
    if new.permissions not in (None, template.tier):
        raise BadInput(
            f"the template {template.name} has the tier {template.tier}, not {new.permissions}. "
            "Leave the permissions out, or change the template."
        )
    return template


def _inline(new: NewCommand) -> Template:
    if not new.command or "\0" in new.command:
        raise BadInput("the command is empty or holds a NUL. Give some bash to run.")
    return Template(
        name=AD_HOC,
        description="",
        kind="script",
        body=new.command,
        timeout_seconds=INLINE_TIMEOUT_SECONDS,
        tier=new.permissions or "ReadOnly",
        data_access=[],
        side_effects=[],
        variables=dict.fromkeys(new.vars, Variable(description="", default=None, pattern=None)),
    )
