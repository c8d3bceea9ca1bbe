"""An event in words, for a person."""

import re
from typing import Any

from keyturn.protocol.notifications import TEST_EVENT
from keyturn.server.notify.channels.urls import Style
from keyturn.text import visible

_HEADLINES = {
    "command.created": "A command was requested",
    "command.approved": "A command was approved",
    "command.rejected": "A command was rejected",
    "command.awaiting_release": "A command has ended, and its output awaits release",
    "command.released": "A command's output was released",
    "command.withheld": "A command's output was withheld",
    "command.expired": "A command expired without an approval",
    "install.silent": "An agent has fallen silent",
    "install.key_changed": "An agent's key has changed",
    TEST_EVENT: "This is a test",
}
_REQUESTS = {
    "command.created": "A command needs your approval",
    "command.awaiting_release": "A command's output needs your review",
}
_LABELS = {
    "appName": "App",
    "customerName": "Customer",
    "commandName": "Command",
    "templateName": "Template",
    "requestedBy": "Requested by",
}
# We write these ourselves, so they hold no markup.
_OWN_LABELS = {
    "tier": "Tier",
    "cmdId": "Id",
    "silentSince": "Last heard from",
    "fingerprint": "New key",
    "previousFingerprint": "Previous key",
    "targetId": "Target",
}
# What begins a mention, a link, a tag or emphasis in any of the chat services.
_MARKUP = re.compile(r"[<>@#\[\]{}*~`|\\$:]|&(?=\w+;)|(?<![^\W_])_|_(?![^\W_])")
_TO_FULL_WIDTH = 0xFEE0


def title(event: dict[str, Any]) -> str:
    """Return the subject line. It has no text that anyone chose but the installId, a slug."""
    data = event["data"]
    headline = (_REQUESTS if "link" in data else _HEADLINES)[event["type"]]
    return f"Keyturn: {headline}" + (f" ({data['installId']})" if "installId" in data else "")


def body(event: dict[str, Any], style: Style) -> str:
    """Return the facts, one to a line, and then any link."""
    data = event["data"]
    lines = [
        f"{label}: {_as_text(data[key], style)}" for key, label in _LABELS.items() if key in data
    ]
    lines += [f"{label}: {data[key]}" for key, label in _OWN_LABELS.items() if key in data]
    lines.append(f"Time: {event['timestamp']}")
    if "link" in data and style == "markdown":
        lines.append(f"[Read it and decide]({data['link']})")
    elif "link" in data:
        lines.append(f"Read it and decide: {data['link']}")
    return ("\n\n" if style == "markdown" else "\n").join(lines)


def _as_text(text: str, style: Style) -> str:
    """Keep text on its line, and from being read as markup.

    The chat services share no way to escape, and some have none for a mention. So there each such
    character becomes its full-width twin, which looks much the same and means nothing.
    """
    text = visible(text)
    if style == "plain":
        return text
    return _MARKUP.sub(lambda match: chr(ord(match[0]) + _TO_FULL_WIDTH), text)
