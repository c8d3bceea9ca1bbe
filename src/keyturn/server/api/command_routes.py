"""The vendor's routes to commands."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, TypeVar

import structlog
from fastapi import Header, Query, Request

from keyturn.protocol import vendor
from keyturn.protocol.record import Record, State
from keyturn.protocol.vendor import CommandView, Page
from keyturn.server.api import bodies
from keyturn.server.api.auth import (
    Caller,
    VendorCaller,
    WriterName,
    router_for_readers,
    router_for_writers,
)
from keyturn.server.api.parameters import AppFilter, CmdIdInPath, CustomerFilter
from keyturn.server.api.services import database, public_url, services
from keyturn.server.commands import fan_out, lifecycle, released_output, submit, views
from keyturn.server.db.database import Transaction

T = TypeVar("T")

IdempotencyKey = Annotated[str | None, Header(pattern="^[!-~]{1,200}$")]
WaitSeconds = Annotated[float, Query(ge=0, allow_inf_nan=False)]

logger = structlog.get_logger()
reading = router_for_readers()
writing = router_for_writers()


@writing.post("/commands", status_code=201, openapi_extra=bodies.describe(vendor.NewCommand))
async def create_command(
    request: Request, by: WriterName, idempotency_key: IdempotencyKey = None
) -> vendor.CreatedCommand:
    """A repeat with the same Idempotency-Key and body gives the same command, with another link."""
    new = await bodies.read(request, vendor.NewCommand, bodies.VENDOR_BYTES)
    created = await database(request).write(
        submit.submit, new, by, public_url(request), idempotency_key
    )
    logger.info("command created", install_id=created.install_id, cmd_id=created.cmd_id, by=by)
    return created


@writing.post("/fan-outs", openapi_extra=bodies.describe(vendor.NewCommands))
async def create_commands(request: Request, by: WriterName) -> vendor.AskedCommands:
    """One command for each customer. A repeat gives the same commands, with further links."""
    new = await bodies.read(request, vendor.NewCommands, 2 * bodies.VENDOR_BYTES)
    return await ask_each(request, new, by)


async def ask_each(request: Request, new: vendor.NewCommands, by: str) -> vendor.AskedCommands:
    """Ask each customer, and log each command that is new. The console calls this too."""
    asked = await fan_out.ask(database(request), new, by, public_url(request))
    for command in asked.commands:
        if command.is_new:
            ids = {"install_id": command.install_id, "cmd_id": command.cmd_id}
            logger.info("command created", **ids, by=by)
    return asked


@reading.get("/commands")
async def list_commands(
    request: Request,
    app_name: AppFilter = None,
    customer_name: CustomerFilter = None,
    name: str | None = None,
    state: Annotated[list[State] | None, Query(max_length=20)] = None,
    after: Annotated[str | None, Query(pattern="^[0-9]{1,18}$")] = None,
) -> Page[CommandView]:
    """Newest first. `state` can be repeated."""
    below = None if after is None else int(after)
    wanted = views.CommandFilter(app_name, customer_name, name, state or ())
    return await database(request).read(views.search, wanted, below)


@reading.get("/commands/{cmdId}")
async def show_command(
    request: Request,
    caller: VendorCaller,
    cmd_id: CmdIdInPath,
    revision: int | None = None,
    wait: WaitSeconds = 0,
) -> CommandView:
    """Held for up to `wait` seconds: until it is past `revision` or, with none, `closed`."""

    def read(tx: Transaction) -> tuple[CommandView, bool]:
        (view,) = views.with_waits(tx, [lifecycle.get(tx, cmd_id)])
        return view, view.closed if revision is None else view.revision != revision

    topic = lifecycle.closing_topic(cmd_id) if revision is None else cmd_id
    return await _long_poll(request, caller, topic, wait, partial(database(request).read, read))


@writing.post("/commands/{cmdId}/cancel")
async def cancel_command(request: Request, cmd_id: CmdIdInPath, by: WriterName) -> CommandView:
    command = await database(request).write(lambda tx: views.view(lifecycle.cancel(tx, cmd_id)))
    logger.info("command cancelled", install_id=command.install_id, cmd_id=cmd_id, by=by)
    return command


@writing.post("/commands/{cmdId}/link")
async def replace_link(
    request: Request, cmd_id: CmdIdInPath, by: WriterName
) -> vendor.CreatedCommand:
    """A new link. The command's earlier links are revoked."""
    command = await database(request).write(submit.replace_link, cmd_id, public_url(request))
    logger.info("link replaced", install_id=command.install_id, cmd_id=cmd_id, by=by)
    return command


# A route of its own: an older server would ignore a parameter of the one above, and revoke.
@writing.post("/commands/{cmdId}/links")
async def add_link(request: Request, cmd_id: CmdIdInPath, by: WriterName) -> vendor.CreatedCommand:
    """A further link. The command's earlier links still work."""
    command = await database(request).write(submit.add_link, cmd_id, public_url(request))
    logger.info("link added", install_id=command.install_id, cmd_id=cmd_id, by=by)
    return command


@reading.get("/commands/{cmdId}/record")
async def show_record(
    request: Request, caller: VendorCaller, cmd_id: CmdIdInPath, wait: WaitSeconds = 0
) -> Record:
    """Held for up to `wait` seconds, until the command is `closed`."""
    read = partial(views.read_record, database(request), cmd_id)
    return await _long_poll(request, caller, lifecycle.closing_topic(cmd_id), wait, read)


@reading.get("/commands/{cmdId}/output")
async def show_output(request: Request, cmd_id: CmdIdInPath) -> vendor.OutputView:
    return await database(request).read(released_output.links_view, cmd_id)


@reading.post("/commands/{cmdId}/want-output")
async def want_output(request: Request, caller: VendorCaller, cmd_id: CmdIdInPath) -> CommandView:
    """Ask the agent for fresh links or missing blobs. `wantOutput` is true until it answers."""
    blobs = services(request).blobs
    expected = await database(request).read(released_output.blobs_to_upload, cmd_id)
    has_blobs = bool(expected) and await asyncio.to_thread(all, map(blobs.has, expected))
    want = partial(released_output.want, has_blobs=has_blobs, read_only=caller.read_only)
    return await database(request).write(lambda tx: views.view(want(tx, cmd_id)))


async def _long_poll(
    request: Request,
    caller: Caller,
    topic: str,
    seconds: float,
    read: Callable[[], Awaitable[tuple[T, bool]]],
) -> T:
    """Read a result and whether it is final, again at each wake-up, until it is or time is up."""
    has_waited = False
    with database(request).wakeups.subscribe(topic, seconds) as subscription:
        result, is_final = await read()
        while not is_final and not subscription.is_over:
            await subscription.wait()
            has_waited = True
            # After a timeout too, since the result can change without waking this topic.
            result, is_final = await read()
    if has_waited:
        await caller.recheck_token()
    return result
