"""An item from the control plane, read once: rule C1 and rule D1 need nothing but its bytes."""

from dataclasses import dataclass

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, from_base64
from keyturn.protocol.envelope import Envelope, Signed, open_consent
from keyturn.protocol.model import is_id
from keyturn.protocol.request import Request, read_request
from keyturn.protocol.statements import Consent

OfferedConsent = Signed[Consent] | None
"""None stands for a consent that fails C1."""


@dataclass(frozen=True)
class Offer:
    cmd_id: str
    request: Request | None
    """None if it fails D1."""
    consents: tuple[OfferedConsent, ...] = ()
    cancel: bool = False
    want_output: bool = False
    closed: bool = False


def read_offer(item: object) -> Offer:
    """Raises Malformed only for an item that names no command."""
    if not isinstance(item, dict):
        raise Malformed("an item that is not a JSON object")
    cmd_id = item.get("cmdId")
    if not isinstance(cmd_id, str) or not is_id("cmd", cmd_id):
        raise Malformed("an item without a cmdId")
    if item.get("closed") is True:
        return Offer(cmd_id, None, closed=True)
    consents = item.get("consents")
    consents = consents[: limits.ITEM_CONSENTS] if isinstance(consents, list) else []
    return Offer(
        cmd_id,
        _request(item.get("request"), cmd_id),
        tuple(map(_consent, consents)),
        # A flag of the wrong type errs towards doing less.
        cancel=bool(item.get("cancel")),
        want_output=item.get("wantOutput") is True,
    )


def _request(encoded: object, cmd_id: str) -> Request | None:
    if not isinstance(encoded, str) or len(encoded) > 2 * limits.REQUEST_BYTES:
        return None
    try:
        request = read_request(from_base64(encoded), limits.NEW_REQUEST_STEPS)
    except Malformed:
        return None
    return request if request.command.cmd_id == cmd_id else None


def _consent(value: object) -> OfferedConsent:
    try:
        return open_consent(Envelope.from_value(value))
    except Malformed:
        return None
