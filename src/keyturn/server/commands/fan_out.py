"""Asking several customers at once. Each gets an ordinary command, and all have one name.

The name makes a retry safe: an install that already has this very request under that name keeps
it, and the vendor gets a further link. That ends an hour after it was made, if it is over by then.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import select
from sqlalchemy.orm import undefer

from keyturn.errors import Refused, Unavailable
from keyturn.protocol.model import new_id
from keyturn.protocol.request import Command
from keyturn.protocol.vendor import AskedCommand, AskedCommands, NewCommands, NotAsked
from keyturn.server.commands import drafts, lifecycle, links, submit, views
from keyturn.server.db import locks
from keyturn.server.db.database import Database, Transaction
from keyturn.server.db.schema import ApplianceRow, CommandRow, InstallRow
from keyturn.server.errors import NotFound
from keyturn.server.fleet import appliances

# In one transaction. Their agents' calls wait for it, and on SQLite so does every other write.
_INSTALLS_AT_ONCE = 50

# Later than this, the vendor wants a new run, and must not take the old one's output for it.
_RETRY_WINDOW = timedelta(hours=1)

_Result = AskedCommand | NotAsked


async def ask(
    database: Database, new: NewCommands, requested_by: str, public_url: str
) -> AskedCommands:
    """Ask each customer. One who cannot be asked is listed, and holds up no other.

    Raises BadInput or Refused for a fault of the request itself, and then has asked no one.
    """
    drafts.check_command_name(new.name)
    draft = await database.read(drafts.draft, new, requested_by)
    asking = _Asking(new.app_name, new.name, draft, public_url)
    customers = list(dict.fromkeys(new.customer_names))
    results: dict[str, _Result] = {}
    try:
        for first in range(0, len(customers), _INSTALLS_AT_ONCE):
            batch = customers[first : first + _INSTALLS_AT_ONCE]
            results |= await database.write(asking.ask_those_not_busy, batch)
    except Unavailable as error:
        if not results:
            raise
        # Those who were asked must still get their links.
        rest = (customer for customer in customers if customer not in results)
        results |= {customer: _in_doubt(customer, error) for customer in rest}
    for customer in customers:
        if customer not in results:
            try:
                results[customer] = await database.write(asking.wait_and_ask, customer)
            except NotFound as error:
                results[customer] = NotAsked(customer_name=customer, reason=str(error))
            except Unavailable as error:
                results[customer] = _in_doubt(customer, error)
    in_order = [results[customer] for customer in customers]
    return AskedCommands(
        commands=[each for each in in_order if isinstance(each, AskedCommand)],
        failed=[each for each in in_order if isinstance(each, NotAsked)],
    )


@dataclass(frozen=True)
class _Asking:
    """One request, on its way to many installs."""

    app_name: str
    name: str
    draft: drafts.Draft
    public_url: str

    def ask_those_not_busy(self, tx: Transaction, customers: Sequence[str]) -> dict[str, _Result]:
        """Ask the customers whose installs exist and can be locked at once."""
        return self._ask(tx, locks.lock_free_installs(tx, self.app_name, customers))

    def wait_and_ask(self, tx: Transaction, customer: str) -> _Result:
        """Ask one customer, once their install is free. Raises NotFound."""
        install = locks.lock_install_named(tx, self.app_name, customer)
        return self._ask(tx, [install])[install.customer_name]

    def _ask(self, tx: Transaction, installs: Sequence[InstallRow]) -> dict[str, _Result]:
        ids = [install.install_id for install in installs]
        current = _current_appliances(tx, ids)
        earlier = self._earlier_commands(tx, ids)
        results: dict[str, _Result] = {}
        commands = []
        for install in installs:
            try:
                if install.install_id in earlier:
                    commands.append(self._repeated(tx, install, earlier[install.install_id]))
                else:
                    appliance = submit.check_can_take(install, current.get(install.install_id))
                    request = self.draft.request_for(install, new_id("cmd"), self.name, tx.now)
                    commands.append(lifecycle.add(tx, install, appliance.id, request, self.name))
            except Refused as error:
                customer = install.customer_name
                results[customer] = NotAsked(customer_name=customer, reason=str(error))
        link_to = links.issue(tx, commands, self.public_url)
        for command in commands:
            warnings = submit.warnings(tx, appliances.of(tx, command), self.draft.template.body)
            results[command.install.customer_name] = AskedCommand(
                **dict(views.view(command)),
                link=link_to[command.cmd_id],
                warnings=list(warnings),
                is_new=command.install_id not in earlier,
            )
        return results

    def _earlier_commands(self, tx: Transaction, ids: Sequence[str]) -> dict[str, CommandRow]:
        query = select(CommandRow).options(undefer(CommandRow.request)).filter_by(name=self.name)
        rows = tx.scalars(query.where(CommandRow.install_id.in_(ids)))
        return {row.install_id: row for row in rows}

    def _repeated(self, tx: Transaction, install: InstallRow, command: CommandRow) -> CommandRow:
        """Return an earlier command, if this is a retry of it. Raises Refused if it is not."""
        is_withdrawn = command.state in ("Cancelled", "Expired")
        is_long_over = command.closed and tx.now - command.created_at > _RETRY_WINDOW
        is_the_same = self.draft.asks_the_same_as(Command.from_json(command.request))
        if is_withdrawn or is_long_over or not is_the_same:
            raise submit.name_taken(install, self.name)
        links.check_room(tx, command)
        return command


def _in_doubt(customer: str, error: Unavailable) -> NotAsked:
    return NotAsked(customer_name=customer, reason=str(error), may_be_asked=True)


def _current_appliances(tx: Transaction, ids: Sequence[str]) -> dict[str, tuple[ApplianceRow, int]]:
    """Return each install's current appliance, with the number of its open commands."""
    is_current = (InstallRow.install_id == ApplianceRow.install_id) & (
        InstallRow.appliance_id == ApplianceRow.appliance_id
    )
    query = submit.WITH_OPEN_COMMANDS.join(InstallRow, is_current)
    rows = tx.execute(query.where(ApplianceRow.install_id.in_(ids)))
    return {appliance.install_id: (appliance, count) for appliance, count in rows}
