"""Consents, from a link to an item.

Anyone who has a link can sign with a key of their own. Only the agent knows the pins for sure, so
such consents are kept, up to a limit, and the keys that it last reported as pinned come first.
"""

from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import bindparam, select

from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Envelope, Signed, open_consent
from keyturn.protocol.request import read_request
from keyturn.protocol.statements import CommandDecision, Consent, OutputDecision, PreApproval
from keyturn.rules.consents import covers_command
from keyturn.server import commands, installs
from keyturn.server.database import Transaction
from keyturn.server.tables import ApplianceRow, CommandRow, ConsentRow

# What one command's links can bring, from keys reported as pinned and from all other keys.
PINNED_CONSENTS = 200
UNPINNED_CONSENTS = 50

_UNEXPIRED = select(ConsentRow).where(
    ConsentRow.appliance == bindparam("id"),
    ConsentRow.subject.in_(bindparam("subjects")),
    ConsentRow.expires_at.is_(None) | (ConsentRow.expires_at > bindparam("now")),
)


def verify(envelope: Envelope) -> Signed[Consent]:
    try:
        return open_consent(envelope)
    except Malformed as error:
        raise BadInput(f"the consent is not sound: {error}. Sign it again.") from None


def accept(tx: Transaction, cmd_id: str, signed: Signed[Consent]) -> None:
    command = commands.lock(tx, cmd_id)
    appliance = tx.get_one(ApplianceRow, command.appliance)
    consent = signed.statement
    _check_subject(consent, command)
    grant = consent if isinstance(consent, PreApproval) else None
    place = {"appliance": appliance.id, "subject": command.lineage if grant else cmd_id}
    if tx.scalar(select(ConsentRow.id).filter_by(digest=signed.digest, **place)):
        return
    _check_in_time(tx, consent, command)
    _check_room(tx, appliance, command, consent.signer)
    tx.add(
        ConsentRow(
            **place,
            digest=signed.digest,
            signer=consent.signer,
            grant_id=grant.grant_id if grant else None,
            expires_at=grant.expires_at if grant else None,
            command=command.id,
            received_at=tx.now,
            envelope=signed.envelope.to_json(),
        )
    )
    waiting = commands.open_ones(appliance).filter_by(state="Submitted", lineage=command.lineage)
    for changed in tx.scalars(waiting).all() if grant else [command]:
        commands.offer(tx, changed)


class Held:
    """The unexpired consents for some commands of one appliance."""

    def __init__(
        self, tx: Transaction, appliance: ApplianceRow, wanted: Sequence[CommandRow]
    ) -> None:
        self._pinned, self._switched_on = _trusted(appliance)
        self._by_subject: dict[str, list[ConsentRow]] = defaultdict(list)
        subjects = [*{c.lineage for c in wanted}, *(c.cmd_id for c in wanted)]
        for row in tx.scalars(
            _UNEXPIRED, {"id": appliance.id, "subjects": subjects, "now": tx.now}
        ):
            self._by_subject[row.subject].append(row)

    def all_for(self, command: CommandRow) -> list[ConsentRow]:
        return self._by_subject[command.cmd_id] + self._by_subject[command.lineage]

    def for_item(self, command: CommandRow) -> list[ConsentRow]:
        """Those most likely to count: decisions and then grants, each newest first."""
        best = sorted(self.all_for(command), key=self._doubt)[: limits.ITEM_CONSENTS]
        return sorted(best, key=lambda row: (row.grant_id is not None, -row.id))

    def _doubt(self, row: ConsentRow) -> tuple[bool, bool, bool, int]:
        is_grant = row.grant_id is not None
        switched_off = is_grant and row.grant_id not in self._switched_on
        return row.signer not in self._pinned, switched_off, is_grant, -row.id


def offer_crowded(tx: Transaction, appliance: ApplianceRow) -> None:
    """New pins or grants can change which consents an item has room for."""
    open_ones = tx.scalars(commands.open_ones(appliance)).all()
    held = Held(tx, appliance, open_ones)
    for command in open_ones:
        if len(held.all_for(command)) > limits.ITEM_CONSENTS:
            commands.offer(tx, command)


def _trusted(appliance: ApplianceRow) -> tuple[set[str], set[str]]:
    """The fingerprints pinned and the grants switched on, as the agent last reported them."""
    status = installs.status_of(appliance)
    if status is None:
        return set(), set()
    return {pin.fingerprint for pin in status.pins}, set(status.grants)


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
            "the consent is about another command, template or appliance than this link's. "
            "Check the link, and sign again."
        )


def _check_in_time(tx: Transaction, consent: Consent, command: CommandRow) -> None:
    if isinstance(consent, PreApproval):
        if consent.expires_at <= tx.now:
            raise BadInput("the pre-approval has already expired. Check the clock, and sign again.")
        return
    # The customer reads their own store, which can be ahead of our copy of the log.
    in_time = ("Submitted",) if isinstance(consent, CommandDecision) else commands.UNDER_WAY
    if command.state not in in_time:
        raise Refused(f"the command is already {command.state}, so this decision comes too late.")


def _check_room(tx: Transaction, appliance: ApplianceRow, command: CommandRow, signer: str) -> None:
    pinned, _ = _trusted(appliance)
    signers = tx.scalars(select(ConsentRow.signer).filter_by(command=command.id))
    alike = sum((other in pinned) == (signer in pinned) for other in signers)
    if signer in pinned and alike >= PINNED_CONSENTS:
        raise Refused(f"this link has brought {alike} consents. Ask the vendor for a new command.")
    if signer not in pinned and alike >= UNPINNED_CONSENTS:
        raise Refused(
            f"this link has brought {alike} consents from keys that are not pinned. "
            "Pin your key, give the agent a moment to report it, and sign again."
        )
