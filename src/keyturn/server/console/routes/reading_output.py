"""Showing and downloading released output, and asking the agent for it."""

import asyncio
from contextlib import ExitStack, suppress
from functools import partial
from typing import IO

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from keyturn.errors import Refused, Unavailable
from keyturn.protocol.output import Stream
from keyturn.server.api import command_routes
from keyturn.server.api.parameters import CmdIdInPath
from keyturn.server.api.services import database, services
from keyturn.server.commands.blob_store import PIECE_BYTES, ReleasedBlob
from keyturn.server.console import evidence, replies, verified_output, visitors

_DOWNLOAD_SECONDS = 3600

router = replies.new_router()


@router.get("/commands/{cmdId}/output")
async def show_output_page(request: Request, cmd_id: CmdIdInPath) -> Response:
    """Show both streams if the record verifies and both match it, and otherwise neither."""
    found = await evidence.gather(database(request), cmd_id)
    command = found.command
    show = partial(replies.page, request, "commands/output.html", command=command)
    try:
        released = found.released()
        excerpts = [
            await verified_output.excerpt(services(request), ReleasedBlob(command.cmd_id, *each))
            for each in released.payloads.blobs().items()
        ]
    except (Refused, Unavailable) as error:
        return show(error, agent_can_help=isinstance(error, verified_output.NotFetched))
    return show(excerpts=excerpts, integrity=released.integrity)


@router.get("/commands/{cmdId}/output/{stream}")
async def download_output(request: Request, cmd_id: CmdIdInPath, stream: Stream) -> Response:
    """Send one stream's exact bytes as a file, once all of them have been checked."""
    found = await evidence.gather(database(request), cmd_id)
    blob = found.released().payloads.blobs()[stream]
    released = ReleasedBlob(found.command.cmd_id, stream, blob)
    with ExitStack() as cleanup:
        file = await verified_output.spool(services(request), released, cleanup)
        return _Download(released, file, cleanup.pop_all())


@router.post("/commands/{cmdId}/want-output", dependencies=visitors.NEEDS_FORM_TOKEN)
async def take_want_form(
    request: Request, visitor: visitors.SignedIn, cmd_id: CmdIdInPath
) -> Response:
    """Ask the agent for the output. As in the API, a read-only token can, once it is released."""
    command = await command_routes.want_output(request, visitor.caller, cmd_id)
    return replies.redirect(request, f"/commands/{command.cmd_id}")


class _Download(StreamingResponse):
    """Sends a temporary file, and gives up its room however the download ends."""

    def __init__(self, released: ReleasedBlob, file: IO[bytes], cleanup: ExitStack) -> None:
        headers = replies.download_headers(released.name)
        super().__init__(
            iter(partial(file.read, PIECE_BYTES), b""),
            headers=headers | {"Content-Length": str(released.blob.size)},
            media_type="application/octet-stream",
        )
        self._cleanup = cleanup

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._cleanup, suppress(TimeoutError):
            async with asyncio.timeout(_DOWNLOAD_SECONDS):
                await super().__call__(scope, receive, send)
