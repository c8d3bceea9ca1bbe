"""Calling the link that the vendor sent. Nothing that comes from it is trusted."""

from collections.abc import Collection
from dataclasses import dataclass

from keyturn.customer.links import find_link
from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.link import LinkView
from keyturn.protocol.log import open_entry
from keyturn.protocol.record import Record, State
from keyturn.protocol.request import Request, read_request
from keyturn.web import Client, HttpError

_REPLY_BYTES = 64 * limits.KIB


@dataclass(frozen=True)
class Claim:
    """A request, with hints about it. Its text is the vendor's, and its digests are our own."""

    request: Request
    state: State | None
    """What the vendor says of it, if that is known."""
    appliance_key: str | None
    approval_seq: int | None
    """Like `appliance_key`, only a hint at where to look in the customer's own log."""


@dataclass(frozen=True)
class LinkClient:
    """Reads one command from its link, and sends consents back."""

    url: str
    allow_http: bool

    def read(self) -> Claim:
        """Fetch the command. Its request is validated, and the rest is the vendor's claim."""
        with self._client() as client:
            try:
                data = client.call("GET", "/command", limit=limits.RECORD_BYTES)
            except HttpError as error:
                if error.status not in (401, 403, 404, 410):
                    raise
                raise BadInput(
                    f"the link is unknown, was replaced or has lapsed (HTTP {error.status}). "
                    "Check that you copied all of it, or give the command's name in its place: "
                    "`keyturn pending` lists what waits."
                ) from None
        try:
            return _read_claim(data)
        except Malformed as error:
            raise Refused(
                f"the link does not give a valid request ({error}). Ask the vendor for a new one."
            ) from None

    def send(self, consent: Envelope) -> None:
        """Post a signed consent, for the control plane to pass on to the agent."""
        with self._client() as client:
            post_consent(client, "/consents", consent)

    def _client(self) -> Client:
        return Client(find_link(self.url), allow_http=self.allow_http)


def post_consent(
    client: Client, path: str, consent: Envelope, left_to_caller: Collection[int] = ()
) -> None:
    """Post a consent. Raises Refused if it is turned down, or HttpError for these statuses."""
    try:
        client.call("POST", path, body=consent.to_json(), limit=_REPLY_BYTES)
    except HttpError as error:
        if not 400 <= error.status < 500 or error.status in (408, 429, *left_to_caller):
            raise
        raise Refused(f"the signature was turned down ({error}). Ask the vendor.") from None


def _read_claim(data: bytes) -> Claim:
    record = LinkView.from_json(data).record
    request = read_request(record.request)
    if request.command.cmd_id != record.cmd_id:
        raise Malformed("its record and its request name different commands")
    key = record.entries[0].statement.signatures[0].keyid if record.entries else None
    return Claim(request, record.state, key, _approval_seq(record))


def _approval_seq(record: Record) -> int | None:
    try:
        return open_entry(record.entries[1]).statement.seq
    except (IndexError, Malformed):
        return None
