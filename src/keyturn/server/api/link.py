"""The routes that a customer's link opens. A link reaches its own command and nothing else."""

import shlex

from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse

from keyturn.protocol import limits
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.link import LinkView
from keyturn.server import consents, views
from keyturn.server.api import bodies
from keyturn.server.api.context import LinkedCmdId, database, public_url

_ENVELOPE_BYTES = 4 * limits.CONSENT_BYTES

_INSTRUCTIONS = """\
Your vendor asks to run a command in your account ({cmd_id}).
Nothing runs, and no output leaves, without your signature.

To read the command and decide:
  keyturn approve {link}
  keyturn reject {link}

Once it has run, to read the output and decide:
  keyturn review {link}
  keyturn release {link}
  keyturn withhold {link}

To approve later runs of the same script in advance:
  keyturn grant {link}
"""

router = APIRouter(prefix="/support/{token}", tags=["link"])


@router.get("", response_class=PlainTextResponse)
async def show_instructions(request: Request, cmd_id: LinkedCmdId, token: str) -> str:
    link = shlex.quote(f"{public_url(request)}/support/{token}")
    return _INSTRUCTIONS.format(cmd_id=cmd_id, link=link)


@router.get("/command")
async def show_linked_command(request: Request, cmd_id: LinkedCmdId) -> LinkView:
    return await database(request).read(views.for_link, cmd_id)


@router.post("/consents", status_code=204, openapi_extra=bodies.takes(Envelope))
async def send_consent(request: Request, cmd_id: LinkedCmdId) -> None:
    envelope = await bodies.read(request, Envelope, _ENVELOPE_BYTES)
    await database(request).write(consents.accept, cmd_id, consents.verify(envelope))
