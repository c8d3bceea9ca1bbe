"""Checking and storing the consents that a customer sends, through a link or with none.

Anyone who has a link can sign with a key of their own. Only the agent knows the pins for sure, so
such consents are kept, up to a limit, and burden no other command. With no link, the key is the
caller's only credential, so it must be one that the agent reports as pinned.
"""

from sqlalchemy import bindparam, select

from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Envelope, Signed, open_consent
from keyturn.protocol.log import Logged
from keyturn.protocol.request import read_request
from keyturn.protocol.statements import (
    CommandDecision,
    Consent,
    LogStatement,
    OutputDecision,
    PreApproval,
)
from keyturn.protocol.vendor import AgentStatus
from keyturn.rules.consents import covers_command
from keyturn.server.commands import lifecycle
from keyturn.server.commands.item_consents import ConsentChooser
from keyturn.server.db import locks
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import CommandRow, ConsentRow
from keyturn.server.errors import Forbidden
from keyturn.server.fleet import appliances

# How many consents one command takes, from keys reported as pinned and from all other keys.
PINNED_CONSENTS = 200
UNPINNED_CONSENTS = 50

_SAME = select(ConsentRow.id).filter_by(
    appliance=bindparam("id"), subject=bindparam("subject"), digest=bindparam("digest")
)


def verify(envelope: Envelope) -> Signed[Consent]:
    """Check the consent's signature under the key that it names. Raises BadInput."""
    try:
        return open_consent(envelope)
    except Malformed as error:
        raise BadInput(f"the consent is not sound: {error}. Sign it again.") from None


def accept(tx: Transaction, cmd_id: str, signed: Signed[Consent]) -> None:
    """Store a consent about this command or its template, and offer it to the agent.

    A repeat is harmless. Raises BadInput or Refused if it is about something else, comes too
    late, or is over the command's limit.
    """
    command = lifecycle.lock(tx, cmd_id)
    if _check(tx, command, signed):
        _store(tx, command, signed)
    _reopen(tx, command, signed.statement)


def check_without_link(
    tx: Transaction, install_id: str, cmd_id: str, signed: Signed[Consent]
) -> bool:
    """Check a consent that came with no link, and return whether it is new. It only reads.

    Raises Forbidden unless the install has this command and the key is pinned at the command's
    appliance. That one error does not say which is amiss. Otherwise it raises as `accept` does.
    """
    command = lifecycle.find(tx, cmd_id)
    if (
        command is None
        or command.install_id != install_id
        or signed.statement.signer not in appliances.pinned(_status(tx, command))
    ):
        raise Forbidden(
            "there is no such command whose agent has reported this key as pinned. "
            "If you have just pinned it, try again in a moment. Otherwise use the command's link."
        )
    return _check(tx, command, signed)


def accept_without_link(
    tx: Transaction, install_id: str, cmd_id: str, signed: Signed[Consent]
) -> None:
    """Store a consent that passes `check_without_link`, and offer it to the agent.

    Anyone who has seen a consent can repeat it, so here a repeat does not open a closed command.
    """
    locks.lock_install_of(tx, cmd_id)
    if check_without_link(tx, install_id, cmd_id, signed):
        command = lifecycle.get(tx, cmd_id)
        _store(tx, command, signed)
        _reopen(tx, command, signed.statement)


def recover_grants(tx: Transaction, command: CommandRow, approval: Logged[LogStatement]) -> None:
    """Store the pre-approvals in an entry's basis that the database lacks, as after a restore."""
    for signed in approval.basis:
        grant = signed.statement
        is_new = isinstance(grant, PreApproval) and not _is_stored(tx, command, signed)
        if is_new and approval.request and covers_command(grant, approval.request):
            _store(tx, command, signed)


def _check(tx: Transaction, command: CommandRow, signed: Signed[Consent]) -> bool:
    """Raise unless the command can take the consent. Return whether it is new."""
    consent = signed.statement
    _check_subject(consent, command)
    if _is_stored(tx, command, signed):
        return False
    _check_in_time(tx, consent, command)
    _check_room(tx, command, consent.signer)
    return True


def _reopen(tx: Transaction, command: CommandRow, consent: Consent) -> None:
    """Open a command that was closed before its release. Only a pinned key needs no room."""
    if not lifecycle.was_closed_before_release(command):
        return
    is_pinned = consent.signer in appliances.pinned(_status(tx, command))
    if is_pinned or lifecycle.count_open(tx, command.appliance) < limits.OPEN_COMMANDS:
        lifecycle.offer(tx, command)


def _status(tx: Transaction, command: CommandRow) -> AgentStatus | None:
    return appliances.status_of(appliances.of(tx, command))


def _subject(command: CommandRow, consent: Consent) -> str:
    return command.lineage if isinstance(consent, PreApproval) else command.cmd_id


def _is_stored(tx: Transaction, command: CommandRow, signed: Signed[Consent]) -> bool:
    subject = _subject(command, signed.statement)
    values = {"id": command.appliance, "subject": subject, "digest": signed.digest}
    return tx.connection().scalar(_SAME, values) is not None


def _store(tx: Transaction, command: CommandRow, signed: Signed[Consent]) -> None:
    """Add the consent, and offer again each command that it goes with."""
    consent = signed.statement
    grant = consent if isinstance(consent, PreApproval) else None
    row = ConsentRow(
        appliance=command.appliance,
        subject=_subject(command, consent),
        digest=signed.digest,
        signer=consent.signer,
        grant_id=grant.grant_id if grant else None,
        expires_at=grant.expires_at if grant else None,
        command=command.id,
        received_at=tx.now,
        envelope=signed.envelope.to_json(),
    )
    tx.add(row)
    tx.flush()
    if grant:
        _offer_with_grant(tx, command, row.id)
    elif not command.closed:
        lifecycle.offer(tx, command)


def _offer_with_grant(tx: Transaction, command: CommandRow, grant_row: int) -> None:
    query = lifecycle.select_open(command.appliance)
    waiting = tx.scalars(query.filter_by(state="Submitted", lineage=command.lineage)).all()
    chooser = ConsentChooser(tx, waiting, _status(tx, command))
    for each in waiting:
        if grant_row in chooser.ids_for(each):
            lifecycle.offer(tx, each)


def _check_subject(consent: Consent, command: CommandRow) -> None:
    request = read_request(command.request)
    if isinstance(consent, OutputDecision):
        # Its digest is of payloads that only the agent can see.
        ours = (request.command.install_id, request.command.appliance_id, command.cmd_id)
        covers = (consent.install_id, consent.appliance_id, consent.cmd_id) == ours
    else:
        covers = covers_command(consent, request)
    if not covers:
        raise BadInput(
            "the consent is about another command, template or appliance than it was sent to. "
            "Check the link or the command's id, and sign again."
        )


def _check_in_time(tx: Transaction, consent: Consent, command: CommandRow) -> None:
    if isinstance(consent, PreApproval):
        if consent.expires_at <= tx.now:
            raise BadInput("the pre-approval has already expired. Check the clock, and sign again.")
        return
    # The customer reads their own store, which can be ahead of our copy of the log.
    in_time = ("Submitted",) if isinstance(consent, CommandDecision) else lifecycle.UNDER_WAY
    if command.state not in in_time:
        raise Refused(f"the command is already {command.state}, so this decision comes too late.")


def _check_room(tx: Transaction, command: CommandRow, signer: str) -> None:
    pinned = appliances.pinned(_status(tx, command))
    signers = tx.scalars(select(ConsentRow.signer).filter_by(command=command.id))
    alike = sum((other in pinned) == (signer in pinned) for other in signers)
    if signer in pinned and alike >= PINNED_CONSENTS:
        raise Refused(f"this command has had {alike} consents. Ask the vendor for a new command.")
    if signer not in pinned and alike >= UNPINNED_CONSENTS:
        raise Refused(
            f"this link has brought {alike} consents from keys that are not pinned. "
            "Pin your key, give the agent a moment to report it, and sign again."
        )
