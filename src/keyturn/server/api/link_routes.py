"""The JSON routes of a customer's link, which reaches its own command and nothing else."""

from fastapi import APIRouter, Request

from keyturn.protocol.envelope import Envelope
from keyturn.protocol.link import LinkView
from keyturn.server.api import bodies
from keyturn.server.api.auth import LinkedCmdId
from keyturn.server.api.services import database
from keyturn.server.commands import consent_intake, views

router = APIRouter(prefix="/support/{token}", tags=["link"])


@router.get("/command")
async def show_linked_command(request: Request, cmd_id: LinkedCmdId) -> LinkView:
    return await database(request).read(views.for_link, cmd_id)


@router.post("/consents", status_code=204, openapi_extra=bodies.describe(Envelope))
async def send_consent(request: Request, cmd_id: LinkedCmdId) -> None:
    envelope = await bodies.read(request, Envelope, bodies.ENVELOPE_BYTES)
    await database(request).write(consent_intake.accept, cmd_id, consent_intake.verify(envelope))
