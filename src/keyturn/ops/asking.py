"""Asking several customers for one command each."""

import json
from collections.abc import Mapping, Sequence

from keyturn.errors import KeyturnError, Refused, Unavailable
from keyturn.ops.client import VendorClient
from keyturn.ops.transport import NoSuchThing
from keyturn.protocol.encoding import digest
from keyturn.protocol.vendor import AskedCommand, AskedCommands, NotAsked

# Each call then ends well within its timeout.
_CUSTOMERS_IN_A_CALL = 250


def ask(
    client: VendorClient, customers: Sequence[str], fields: Mapping[str, object]
) -> AskedCommands:
    """Ask each customer. `fields` are those of `NewCommands`, less the customers' names.

    Once anyone has been asked, an error is returned among the failures, so that no link is lost.
    """
    commands: list[AskedCommand] = []
    failed: list[NotAsked] = []
    for first in range(0, len(customers), _CUSTOMERS_IN_A_CALL):
        batch = list(customers[first : first + _CUSTOMERS_IN_A_CALL])
        try:
            asked = _ask_batch(client, batch, fields)
        except KeyturnError as error:
            if not commands and not isinstance(error, Unavailable):
                raise
            failed += [_not_asked(name, error) for name in batch]
            untried = "not tried, after that failure."
            later = customers[first + len(batch) :]
            failed += [NotAsked(customer_name=name, reason=untried) for name in later]
            break
        commands += asked.commands
        failed += asked.failed
    return AskedCommands(commands=commands, failed=failed)


def _ask_batch(
    client: VendorClient, customers: list[str], fields: Mapping[str, object]
) -> AskedCommands:
    try:
        return client.create_commands(customer_names=customers, **fields)
    except NoSuchThing as error:
        if not error.is_unknown_route:
            raise
    return _ask_one_by_one(client, customers, fields)


def _ask_one_by_one(
    client: VendorClient, customers: list[str], fields: Mapping[str, object]
) -> AskedCommands:
    """Do the same with an older control plane, which takes one customer at a time."""
    earlier = {each.cmd_id for each in client.commands(None, None, str(fields["name"]))}
    commands = []
    failed = []
    for customer in customers:
        # The same request gives the same key, so a retry gets the same command.
        key = digest(json.dumps([customer, fields], sort_keys=True).encode())
        try:
            created = client.create_command(key, customer_name=customer, **fields)
        except (NoSuchThing, Refused, Unavailable) as error:
            failed.append(_not_asked(customer, error))
        else:
            commands.append(AskedCommand(**dict(created), is_new=created.cmd_id not in earlier))
    return AskedCommands(commands=commands, failed=failed)


def _not_asked(customer: str, error: KeyturnError) -> NotAsked:
    is_in_doubt = isinstance(error, Unavailable)
    return NotAsked(customer_name=customer, reason=str(error), may_be_asked=is_in_doubt)
