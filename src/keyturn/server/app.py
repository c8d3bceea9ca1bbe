"""The routes and the one background task, put together."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import structlog
from fastapi import FastAPI
from pydantic.json_schema import models_json_schema
from starlette.types import ASGIApp

from keyturn import __version__
from keyturn.errors import Unavailable
from keyturn.server import calls, commands
from keyturn.server.api import agent, bodies, downloads, link, logs, page, problems, public, vendor
from keyturn.server.api.context import Services

logger = structlog.get_logger()


class App(FastAPI):
    def __init__(self, services: Services) -> None:
        super().__init__(
            title="Keyturn control plane",
            version=__version__,
            lifespan=_lifespan,
            # FastAPI's own route has no limit, and its pages load scripts from another site.
            openapi_url=None,
            redirect_slashes=False,
            responses={"4XX": {"model": problems.Problem}},
            generate_unique_id_function=lambda route: route.name,
        )
        self.state.services = services
        for routes in (agent, downloads, vendor, logs, link, page, public):
            self.include_router(routes.router)
        self.include_router(vendor.writing)
        problems.handle_in(self)

    def build_middleware_stack(self) -> ASGIApp:
        return calls.observed(super().build_middleware_stack())

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema:
            return self.openapi_schema
        document = super().openapi()
        _, schemas = models_json_schema(
            [(model, "validation") for model in bodies.documented],
            ref_template="#/components/schemas/{model}",
        )
        document["components"]["schemas"] = schemas["$defs"] | document["components"]["schemas"]
        return document


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    chores = asyncio.create_task(_do_chores(app.state.services))
    yield
    chores.cancel()


async def _do_chores(services: Services) -> None:
    database = services.database
    while True:
        try:
            for install_id in await database.read(commands.overdue):
                await database.write(commands.expire, install_id)
            await services.poll_times.write(database)
        except Unavailable as error:
            logger.warning("cannot expire commands or note polls", cause=str(error))
        except Exception:
            logger.exception("cannot expire commands or note polls")
        # Deadlines are whole seconds, so this wakes just after each.
        await asyncio.sleep(1.001 - time.time() % 1)
