"""The process in which Apprise runs. It answers each line of JSON on its input with one line.

Apprise opens its own connections, with several libraries. So the guard is an audit hook, which
Python calls with the very address of each `connect`, after any lookup or redirect. That stops a URL
from leading Apprise astray. It is not a sandbox for Apprise's own code.
"""

import json
import logging
import os
import re
import resource
import signal
import sys
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import apprise
from apprise.plugins import url_to_dict

from keyturn.errors import BadInput
from keyturn.server.notify.channels import urls
from keyturn.server.notify.channels.outcome import Outcome
from keyturn.server.outbound import AddressGuard, AddressRefused

# Apprise reads a reply whole, however large it is.
_MEMORY_BYTES = 512 * 2**20
_NICENESS = 5
_MAIL = ("mailto", "mailtos")
_STARTS_A_PROGRAM = ("subprocess.Popen", "os.system", "os.exec", "os.posix_spawn", "os.fork")
_STATUS = re.compile(r"error=([0-9]{3})\b|\(([0-9]{3}), b['\"]")
_CAUSES = {
    "CERTIFICATE_VERIFY_FAILED": "the target's certificate could not be verified.",
    "[SSL": "TLS failed. Check the scheme and the port.",
    "STARTTLS": "the mail server does not offer STARTTLS.",
    "Connection refused": "the target refused the connection.",
    "timed out": "the target did not answer in time.",
    "not known": "the target's host could not be found.",
    "name resolution": "the target's host could not be found.",
}


class _Watch(logging.Handler):
    """Guards the current job's connections, and works out from Apprise's log why it failed.

    The log quotes URLs and replies, which can hold tokens, so none of its text is passed on.
    """

    def __init__(self) -> None:
        super().__init__()
        self.begin(AddressGuard())

    def begin(self, guard: AddressGuard) -> None:
        """Forget the last job."""
        self._guard = guard
        self._refusal: str | None = None
        self._status: str | None = None
        self._cause = "Apprise could not send it. Check the URL."

    def audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Stop a connection that the guard refuses, and any new program. Python calls this."""
        if event in _STARTS_A_PROGRAM:
            raise PermissionError("no program may be started")
        if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
            address = arguments[1]
            try:
                self._guard.check([address[0] if isinstance(address, tuple) else "a local socket"])
            except AddressRefused as refusal:
                self._refusal = str(refusal)
                raise PermissionError("the address is not allowed") from None

    def emit(self, record: logging.LogRecord) -> None:
        """Look for a status or a known cause in one line of the log."""
        line = record.getMessage()
        # Other lines quote the message, in which a name could pose as a status.
        if record.levelno < logging.WARNING and not line.startswith("Socket Exception"):
            return
        if match := _STATUS.search(line):
            self._status = match[1] or match[2]
        self._cause = next((said for sign, said in _CAUSES.items() if sign in line), self._cause)

    def failure(self) -> Outcome:
        """Return the best account of why the job failed."""
        if self._refusal:
            return Outcome(False, self._refusal)
        if self._status and self._status.startswith("2"):
            return Outcome(False, f"the target answered {self._status}, but did not confirm it.")
        if self._status:
            return Outcome(False, f"the target answered {self._status}.", self._status == "410")
        return Outcome(False, self._cause)


def main() -> None:
    """Do jobs until the input ends."""
    os.nice(_NICENESS)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
    watch = _Watch()
    log = logging.getLogger("apprise")
    log.setLevel(logging.DEBUG)
    log.addHandler(watch)
    sys.addaudithook(watch.audit)
    for line in sys.stdin:
        job = json.loads(line)
        # The server keeps the time too, but it may be killed meanwhile.
        signal.alarm(job["seconds"] + 1)
        watch.begin(AddressGuard.allowing(job["allow"]))
        outcome = _do(job, watch)
        signal.alarm(0)
        sys.stdout.write(json.dumps(asdict(outcome)) + "\n")
        sys.stdout.flush()


def _do(job: dict[str, Any], watch: _Watch) -> Outcome:
    """Send the job's message. If it has none, check its URL, and give that masked as the detail."""
    try:
        service = _service(job["url"])
    except BadInput as error:
        return Outcome(False, str(error))
    if job["message"] is None:
        return Outcome(True, _masked(job["url"], service))
    sender = apprise.Apprise(asset=service.asset)
    sender.add(service)
    if sender.notify(**job["message"]):
        return Outcome(True, "the target accepted it.")
    return watch.failure()


def _service(url: str) -> Any:
    scheme = urls.scheme_of(url)
    # By Apprise's own reading of the URL, so that no spelling can slip an option past.
    parts = url_to_dict(url)  # type: ignore[no-untyped-call]
    service: Any = None
    if parts:
        urls.check_options(scheme, parts["qsd"])
        # A bare / in a password would turn the rest of it into a recipient, which lists show.
        if scheme in _MAIL and (parts.get("fullpath") or "/") != "/":
            raise BadInput("give the recipient as ?to=ADDRESS, and write / in a password as %2F.")
        asset = apprise.AppriseAsset(
            app_id="Keyturn",
            app_desc="Keyturn",
            # These would have the reader's program fetch pictures from another site.
            image_url_mask="",
            image_url_logo="",
            async_mode=False,
            http_redirects=False,
        )
        service = apprise.Apprise.instantiate(parts, asset=asset)
    if service is None:
        raise BadInput(f"Apprise cannot use that URL. See its manual for the form of {scheme}://.")
    # Apprise mails each by itself, so one bad address would have the others mailed at every retry.
    if scheme in _MAIL and len(service.targets) != 1:
        raise BadInput("give one valid address as to=. For more, use cc= or add further targets.")
    return service


def _masked(url: str, service: Any) -> str:
    """Show only the scheme and an e-mail's recipient, since even the host can be a token."""
    scheme = urls.scheme_of(url)
    if scheme not in _MAIL:
        return f"{scheme}://***"
    _name, address = service.targets[0]
    return f"{scheme}://***?to={address}"


if __name__ == "__main__":
    main()
