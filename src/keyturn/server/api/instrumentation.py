"""A log line and metrics for each call. They name the route, since a path can contain a link."""

import time

import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from keyturn.server.notify import metrics as notify_metrics

CALLER = "keyturn.caller"
"""The key of a call's scope under which its token's subject is noted."""

_METHODS = {"GET", "HEAD", "POST", "PUT"}
# What repeats for ever, or as fast as an unknown caller likes, is counted and not logged.
_NOT_LOGGED = {("poll_for_commands", 200), ("show_page", 204), ("health", 200), ("readiness", 200)}
_NOT_LOGGED |= {("show_sign_in", 200)}
# A page of the console that has not changed, and a caller who is rate limited.
_NEVER_LOGGED = (304, 429)

REGISTRY = CollectorRegistry()
ProcessCollector(namespace="keyturn_server", registry=REGISTRY)
_CALLS = Counter(
    "keyturn_server_requests", "Calls answered.", ["method", "route", "status"], registry=REGISTRY
)
_SECONDS = Histogram(
    "keyturn_server_request_duration_seconds",
    "Time until the reply began. For a held call, that includes the wait.",
    ["method", "route"],
    buckets=(0.001, 0.005, 0.025, 0.1, 0.25, 1, 5, 15, 60),
    registry=REGISTRY,
)
_OPEN = Gauge(
    "keyturn_server_open_requests", "Calls under way, held polls included.", registry=REGISTRY
)
for _metric in notify_metrics.ALL:
    REGISTRY.register(_metric)

logger = structlog.get_logger()


def instrument(app: ASGIApp) -> ASGIApp:
    """Wrap an app so that each call is counted, timed and logged when its reply begins."""

    async def instrumented(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        began = time.perf_counter()

        async def record_and_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                _record(scope, message["status"], time.perf_counter() - began)
            await send(message)

        with _OPEN.track_inprogress():
            return await app(scope, receive, record_and_send)

    return instrumented


def _record(scope: Scope, status: int, seconds: float) -> None:
    method = scope["method"] if scope["method"] in _METHODS else "other"
    route = scope.get("route")
    name = route.name if route else ""
    template = route.path_format if route else "unknown"
    _CALLS.labels(method, template, status).inc()
    _SECONDS.labels(method, template).observe(seconds)
    if status not in _NEVER_LOGGED and (name, status) not in _NOT_LOGGED:
        logger.info(
            "request",
            method=method,
            route=template,
            status=status,
            seconds=round(seconds, 4),
            caller=scope.get(CALLER),
        )
