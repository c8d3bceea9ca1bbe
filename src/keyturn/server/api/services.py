"""The long-lived objects that routes work with, and how a route gets them."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import cast

from fastapi import Request

from keyturn.server.api.rate_limit import RateLimiter
from keyturn.server.api.readiness import Readiness
from keyturn.server.commands.blob_store import BlobStore
from keyturn.server.db.database import Database
from keyturn.server.fleet.poll_times import PollTimes
from keyturn.server.notify.channels.sender import Sender
from keyturn.server.outbound import STORE_ALLOW, AddressGuard
from keyturn.server.vendor_details import VendorDetails


@dataclass(frozen=True)
class Services:
    """What all calls to one replica share."""

    database: Database
    blobs: BlobStore
    public_url: str | None
    keep_blobs: timedelta | None = None
    """How long released output is kept here. None means for ever."""
    vendor: VendorDetails = field(default_factory=VendorDetails)
    guard: AddressGuard = field(default_factory=AddressGuard)
    """Where notifications may go."""
    store_guard: AddressGuard = field(default_factory=lambda: AddressGuard(setting=STORE_ALLOW))
    """Where the console may fetch output from. Any customer's agent can choose that address."""
    sender: Sender = field(default_factory=Sender)
    rate_limiter: RateLimiter = field(default_factory=RateLimiter)
    poll_times: PollTimes = field(default_factory=PollTimes)
    readiness: Readiness = field(default_factory=Readiness)


def services(request: Request) -> Services:
    """Return the services of the app that took this call."""
    return cast(Services, request.app.state.services)


def database(request: Request) -> Database:
    """Return the database of the app that took this call."""
    return services(request).database


def public_url(request: Request) -> str:
    """Return the address that links begin with: --public-url, or else the one this caller used."""
    return services(request).public_url or str(request.base_url).rstrip("/")
