"""The route of a customer who has no link. The signature of a pinned key lets them in."""

from fastapi import APIRouter, Request

from keyturn.protocol.envelope import Envelope
from keyturn.server.api import bodies, instrumentation
from keyturn.server.api.auth import limit_unauthenticated, refund_unauthenticated
from keyturn.server.api.parameters import CmdIdInPath, InstallIdInPath
from keyturn.server.api.services import database
from keyturn.server.commands import consent_intake

router = APIRouter(prefix="/v1", tags=["customer"])


@router.post(
    "/installs/{installId}/commands/{cmdId}/consents",
    status_code=204,
    openapi_extra=bodies.describe(Envelope),
)
async def send_consent_without_link(
    request: Request, install_id: InstallIdInPath, cmd_id: CmdIdInPath
) -> None:
    """Needs no token, but a key that the command's agent last reported as pinned.

    Any other key, an unknown install and an unknown command all get the same 403, and never 404.
    Every call but one that brings a new consent counts against its address's rate limit.
    """
    # Counted first and refunded later, so that calls which arrive together cannot pass the limit.
    limit_unauthenticated(request)
    envelope = await bodies.read(request, Envelope, bodies.ENVELOPE_BYTES)
    # Before any lookup, or an unsound envelope that names a key would show whether it is pinned.
    signed = consent_intake.verify(envelope)
    if await database(request).read(consent_intake.check_without_link, install_id, cmd_id, signed):
        await database(request).write(
            consent_intake.accept_without_link, install_id, cmd_id, signed
        )
        refund_unauthenticated(request)
        request.scope[instrumentation.CALLER] = signed.statement.signer
