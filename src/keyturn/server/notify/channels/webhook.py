"""Sending a Standard Webhook: https://www.standardwebhooks.com."""

import base64
import hmac
import json
import secrets
import time
from http import HTTPStatus
from typing import Any

from keyturn.errors import KeyturnError
from keyturn.server import outbound
from keyturn.server.notify.channels.outcome import Outcome

TIMEOUT_SECONDS = 15
_PREFIX = "whsec_"


def new_secret() -> str:
    """Make a signing secret, in the form that the standard's libraries take."""
    return _PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


async def send(
    guard: outbound.AddressGuard, url: str, secret: str, event_id: str, event: dict[str, Any]
) -> Outcome:
    """Sign and post an event. Only a 2xx accepts it, and the reply's body is never read."""
    body = json.dumps(event).encode()
    timestamp = str(int(time.time()))
    key = base64.b64decode(secret.removeprefix(_PREFIX))
    signature = hmac.digest(key, f"{event_id}.{timestamp}.".encode() + body, "sha256")
    headers = {
        "Content-Type": "application/json",
        "webhook-id": event_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": "v1," + base64.b64encode(signature).decode(),
    }
    try:
        async with outbound.request(
            guard, "POST", url, seconds=TIMEOUT_SECONDS, headers=headers, body=body
        ) as reply:
            status = reply.status_code
            remark = ", and no redirect is followed" if reply.is_redirect else ""
            detail = f"the target answered {status}{remark}."
            return Outcome(reply.is_success, detail, is_gone=status == HTTPStatus.GONE)
    except KeyturnError as error:
        return Outcome(False, str(error))
