"""The routes and the one background task, put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema
from starlette.types import ASGIApp

from keyturn import __version__
from keyturn.server import chores
from keyturn.server.api import (
    agent_routes,
    bodies,
    command_routes,
    customer_routes,
    download_routes,
    error_replies,
    fleet_routes,
    instrumentation,
    link_routes,
    notify_routes,
    public_routes,
)
from keyturn.server.api.services import Services
from keyturn.server.console.routes import ROUTERS as CONSOLE_ROUTERS
from keyturn.server.page import page_routes

_ROUTERS = (
    agent_routes.router,
    command_routes.reading,
    command_routes.writing,
    fleet_routes.reading,
    fleet_routes.writing,
    notify_routes.reading,
    notify_routes.writing,
    download_routes.reading,
    customer_routes.router,
    link_routes.router,
    page_routes.router,
    public_routes.router,
    *CONSOLE_ROUTERS,
)


class ControlPlaneApp(FastAPI):
    """The control plane as an ASGI application."""

    def __init__(self, services: Services) -> None:
        super().__init__(
            title="Keyturn control plane",
            version=__version__,
            lifespan=_lifespan,
            # FastAPI's own route has no rate limit, and its pages load scripts from another site.
            openapi_url=None,
            redirect_slashes=False,
            # A trace contains the call's path, and so would carry links to whoever collects traces.
            telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
            responses={"4XX": {"model": error_replies.Problem}},
            generate_unique_id_function=lambda route: route.name,
        )
        self.state.services = services
        for router in _ROUTERS:
            self.include_router(router)
        error_replies.add_handlers(self)

    def build_middleware_stack(self) -> ASGIApp:
        """Put the instrumentation outermost, where it sees the 500 of an unhandled error too."""
        return instrumentation.instrument(super().build_middleware_stack())

    def openapi(self) -> dict[str, Any]:
        """Return the OpenAPI document, with the schemas of the bodies that routes read."""
        if self.openapi_schema:
            return self.openapi_schema
        document = super().openapi()
        _, schemas = models_json_schema(
            [(model, "validation") for model in bodies.described],
            ref_template="#/components/schemas/{model}",
        )
        document["components"]["schemas"] = schemas["$defs"] | document["components"]["schemas"]
        return document


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    services: Services = app.state.services
    task = asyncio.create_task(chores.run_forever(services))
    yield
    task.cancel()
