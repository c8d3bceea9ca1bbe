"""What no call asks for: expiring commands, storing when agents last polled, notifying, tidying."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import structlog

from keyturn.errors import Unavailable
from keyturn.server.api.services import Services
from keyturn.server.commands import lifecycle
from keyturn.server.notify import backlog, silence
from keyturn.server.notify.dispatcher import Dispatcher
from keyturn.server.tidying import Tidying

_TIDYING_SECONDS = 3600

logger = structlog.get_logger()


async def run_forever(services: Services) -> None:
    """Do each chore at its own pace, until cancelled. A failure is logged and tried again."""
    dispatcher = Dispatcher(services.database, services.sender, services.guard, services.public_url)
    with closing(services.sender):
        await asyncio.gather(
            _every_second(services),
            _every_hour(services),
            _watch_for_silence(services),
            dispatcher.run_forever(),
        )


async def _every_second(services: Services) -> None:
    database = services.database
    while True:
        with _logging_failure("cannot expire commands or note polls"):
            for install_id in await database.read(lifecycle.installs_with_overdue):
                await database.write(lifecycle.expire_overdue, install_id)
            await services.poll_times.store(database)
        # Deadlines are whole seconds, so this wakes just after each.
        await asyncio.sleep(1.001 - time.time() % 1)


async def _every_hour(services: Services) -> None:
    tidying = Tidying(services.database, services.blobs, services.keep_blobs)
    while True:
        with _logging_failure("cannot remove old blobs"):
            await tidying.remove_old_blobs()
        # The database's turn comes later, since a server that has just started is at its busiest.
        await asyncio.sleep(_TIDYING_SECONDS)
        with _logging_failure("cannot tidy the database"):
            await tidying.close_forgotten_commands()
            await tidying.remove_dead_consents()
            await services.database.write(backlog.remove_strays)


async def _watch_for_silence(services: Services) -> None:
    watch = silence.SilenceWatch(services.database)
    while True:
        await asyncio.sleep(silence.CHECK_SECONDS)
        with _logging_failure("cannot look for silent agents"):
            await watch.check()


@contextmanager
def _logging_failure(event: str) -> Iterator[None]:
    try:
        yield
    except Unavailable as error:
        logger.warning(event, cause=str(error))
    except Exception:
        logger.exception(event)
