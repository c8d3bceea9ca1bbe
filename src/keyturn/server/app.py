"""The routes and the one background task, put together."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import structlog
from fastapi import FastAPI
from fastapi.responses import PlainTextResponse
from pydantic.json_schema import models_json_schema

from keyturn import __version__
from keyturn.server import commands
from keyturn.server.api import agent, bodies, link, page, problems, vendor
from keyturn.server.api.context import Services
from keyturn.server.database import Database

logger = structlog.get_logger()


class App(FastAPI):
    def __init__(self, services: Services) -> None:
        super().__init__(
            title="Keyturn control plane",
            version=__version__,
            lifespan=_lifespan,
            # Those two pages load their scripts from another site.
            docs_url=None,
            redoc_url=None,
            redirect_slashes=False,
            responses={"4XX": {"model": problems.Problem}},
            generate_unique_id_function=lambda route: route.name,
        )
        self.state.services = services
        for routes in (agent, vendor, link, page):
            self.include_router(routes.router)
        self.get("/healthz", response_class=PlainTextResponse)(health)
        problems.handle_in(self)

    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        _, schemas = models_json_schema(
            [(model, "validation") for model in bodies.documented],
            ref_template="#/components/schemas/{model}",
        )
        document["components"]["schemas"] = schemas["$defs"] | document["components"]["schemas"]
        return document


async def health() -> str:
    return "ok\n"


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    expiry = asyncio.create_task(_expire_commands(app.state.services.database))
    yield
    expiry.cancel()


async def _expire_commands(database: Database) -> None:
    while True:
        try:
            for install_id in await database.read(commands.overdue):
                await database.write(commands.expire, install_id)
        except Exception:
            logger.exception("cannot expire commands")
        # Deadlines are whole seconds, so this wakes just after each.
        await asyncio.sleep(1.001 - time.time() % 1)
