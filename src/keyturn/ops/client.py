"""The vendor's API, a method for each route."""

import re
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar
from urllib.parse import quote

import tenacity

from keyturn import web
from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.ops.notify_client import NotifyClient
from keyturn.ops.transport import NoSuchThing, Query, Transport, with_query
from keyturn.protocol import vendor
from keyturn.protocol.model import is_id
from keyturn.protocol.record import State
from keyturn.protocol.vendor import CommandView, Page

RETRY_SECONDS = (0.2, 1.0, 3.0)

T = TypeVar("T")


class VendorClient:
    """The vendor's client of the control plane. It verifies no signature: `keyturn.audit` does."""

    def __init__(self, url: str, token: str, *, allow_http: bool) -> None:
        self._transport = Transport(url, token, allow_http=allow_http)
        self.allow_http = allow_http
        self.notifications = NotifyClient(self._transport)

    def __enter__(self) -> "VendorClient":
        return self

    def __exit__(self, *_: object) -> None:
        self._transport.close()

    def create_install(self, **fields: object) -> vendor.CreatedInstall:
        """Create an install from the fields of `NewInstall`. Only this reply has its token."""
        return self._transport.post("/installs", vendor.NewInstall, fields, vendor.CreatedInstall)

    def installs(self, app_name: str | None, customer_name: str | None) -> list[vendor.InstallView]:
        """List the installs. A name that is None matches all."""
        query: Query = {"appName": app_name, "customerName": customer_name}
        return self._transport.all_pages("/installs", query, Page[vendor.InstallView])

    def install(self, app_name: str, customer_name: str) -> vendor.InstallDetail:
        """Return one install in detail. Raises BadInput if there is none."""
        for install in self.installs(app_name, customer_name):
            return self._transport.call_json(
                "GET", f"/installs/{install.install_id}", vendor.InstallDetail
            )
        raise BadInput(
            f"{customer_name} has no install of {app_name}. See `keyturn ops install list`."
        )

    def rotate_token(self, install_id: str, **fields: object) -> vendor.RotatedToken:
        """Replace an install's token, with the fields of `Rotation`."""
        path = f"/installs/{install_id}/token"
        return self._transport.post(path, vendor.Rotation, fields, vendor.RotatedToken)

    def use_appliance(self, install_id: str, **fields: object) -> vendor.InstallDetail:
        """Make an appliance the install's current one, with the fields of `ChosenAppliance`."""
        path = f"/installs/{install_id}/appliance"
        return self._transport.post(path, vendor.ChosenAppliance, fields, vendor.InstallDetail)

    def retire_install(self, install_id: str) -> vendor.InstallDetail:
        """End an install's tokens, and close its open commands."""
        path = f"/installs/{install_id}/retire"
        with _needing_a_newer_server("retire an install"):
            return self._transport.call_json("POST", path, vendor.InstallDetail)

    def restore_install(self, install_id: str) -> vendor.RotatedToken:
        """Bring a retired install back, with a new token."""
        path = f"/installs/{install_id}/restore"
        with _needing_a_newer_server("restore an install"):
            return self._transport.call_json("POST", path, vendor.RotatedToken)

    def app_names(self) -> list[str] | None:
        """List the apps, or return None if the control plane is too old to."""
        try:
            return [
                app.name for app in self._transport.all_pages("/apps", {}, Page[vendor.AppView])
            ]
        except NoSuchThing:
            return None

    def import_templates(self, **fields: object) -> list[vendor.ImportedTemplate]:
        """Import all the templates in the fields of `NewTemplates`, or none."""
        reply = Page[vendor.ImportedTemplate]
        return self._transport.post("/templates", vendor.NewTemplates, fields, reply).items

    def templates(self, app_name: str) -> list[vendor.TemplateVersion]:
        """List the newest version of each of an app's templates."""
        return self._transport.all_pages(
            "/templates", {"appName": app_name}, Page[vendor.TemplateVersion]
        )

    def template(self, app_name: str, name: str) -> vendor.TemplateDetail:
        """Return one template, with its versions and grants."""
        if not re.fullmatch(vendor.TEMPLATE_NAME, name):
            raise BadInput(f"{name} is not a template's name. See `keyturn ops template list`.")
        path = with_query(f"/templates/{name}", {"appName": app_name})
        return self._transport.call_json("GET", path, vendor.TemplateDetail)

    def retire_template(self, app_name: str, name: str) -> vendor.TemplateVersion:
        """Keep a template from new commands."""
        found = self.template(app_name, name)
        path = with_query(f"/templates/{found.name}/retire", {"appName": app_name})
        with _needing_a_newer_server("retire a template"):
            return self._transport.call_json("POST", path, vendor.TemplateVersion)

    def create_command(self, key: str | None = None, /, **fields: object) -> vendor.CreatedCommand:
        """Create a command from the fields of `NewCommand`.

        Retries while the result is unknown. The idempotency `key` prevents a second command.
        """
        headers = {"Idempotency-Key": key or secrets.token_hex(16)}
        post = partial(self._transport.post, "/commands", vendor.NewCommand, fields)
        return _retrying(lambda: post(vendor.CreatedCommand, headers))

    def create_commands(self, **fields: object) -> vendor.AskedCommands:
        """Ask several customers, with the fields of `NewCommands`. A repeat asks no one twice."""
        post = partial(self._transport.post, "/fan-outs", vendor.NewCommands, fields)
        return _retrying(lambda: post(vendor.AskedCommands))

    def replace_link(self, cmd_id: str) -> vendor.CreatedCommand:
        """Give a command a new link, which ends its earlier ones."""
        return self._transport.call_json("POST", f"/commands/{cmd_id}/link", vendor.CreatedCommand)

    def add_link(self, cmd_id: str) -> vendor.CreatedCommand:
        """Give a command that exists a further link. Raises BadInput if the server is too old."""
        path = f"/commands/{cmd_id}/links"
        try:
            return self._transport.call_json("POST", path, vendor.CreatedCommand)
        except NoSuchThing:
            raise BadInput(
                "the control plane is too old to add a link, so nothing has changed. "
                "Upgrade it, or leave out --keep, which ends the earlier links."
            ) from None

    def commands(
        self,
        app_name: str | None,
        customer_name: str | None,
        name: str | None = None,
        states: Sequence[State] = (),
    ) -> Iterator[CommandView]:
        """Yield the commands, newest first. A filter that is not given matches all."""
        query: Query = {"appName": app_name, "customerName": customer_name, "name": name}
        found = self._transport.each_item("/commands", query | {"state": states}, Page[CommandView])
        # An older control plane ignores `state`.
        return (command for command in found if not states or command.state in states)

    def find_command(
        self, app_name: str | None, customer_name: str | None, name: str
    ) -> CommandView:
        """Return the one command that has this name or cmdId.

        That it has the name is only the server's claim, until `audit.require_name` checks it.
        """
        if is_id("cmd", name):
            command = self._view(name, "GET")
            found = [command] if _belongs(command, app_name, customer_name) else []
        else:
            found = list(self.commands(app_name, customer_name, name))
        if not found:
            raise BadInput(f"no command {name} was found. See `keyturn ops command list`.")
        if len(found) > 1:
            installs = ", ".join(sorted(f"{c.app_name} at {c.customer_name}" for c in found)[:10])
            raise BadInput(
                f"several installs have a {name}: {installs}. "
                "Give --app-name and --customer-name, or --all-customers where that is offered."
            )
        return found[0]

    def latest(self, command: CommandView) -> CommandView:
        """Return the command as it is now."""
        return self._view(command.cmd_id, "GET")

    def next_change(self, command: CommandView, seconds: float) -> CommandView:
        """Return the command once it differs from this view of it, or else after `seconds`."""
        query: Query = {"revision": command.revision, "wait": seconds}
        return self._view(command.cmd_id, "GET", with_query("", query), seconds)

    def when_closed(self, command: CommandView, seconds: float) -> CommandView:
        """Return the command once the agent has no more to do for it, or else after `seconds`."""
        if command.closed:
            return command
        return self._view(command.cmd_id, "GET", with_query("", {"wait": seconds}), seconds)

    def cancel(self, cmd_id: str) -> CommandView:
        """Withdraw a command, or ask the agent to stop it."""
        return self._view(cmd_id, "POST", "/cancel")

    def record(self, cmd_id: str, wait: float = 0) -> bytes:
        """Return a command's audit record unparsed, since parsing is the audit's first check.

        It comes once the agent has no more to do for the command, or else after `wait` seconds.
        """
        return self._transport.call("GET", f"/commands/{cmd_id}/record?wait={wait}", wait=wait)

    def log_page(self, install_id: str, appliance_id: str, start: int) -> list[bytes]:
        """Return some of a log's entries from seq `start` on, unparsed."""
        path = f"/installs/{install_id}/appliances/{appliance_id}/log"
        return self._transport.call("GET", with_query(path, {"from": start})).splitlines()

    def output(self, cmd_id: str) -> vendor.OutputView:
        """Return what the server has of a command's output, such as fresh links."""
        return self._transport.call_json("GET", f"/commands/{cmd_id}/output", vendor.OutputView)

    def want_output(self, cmd_id: str) -> CommandView:
        """Ask the agent to hand the output over again, which reopens the command."""
        return self._view(cmd_id, "POST", "/want-output")

    def blob(self, key: str) -> Iterator[bytes]:
        """Yield the chunks of a blob that the agent uploaded, unchecked."""
        # The key is the agent's choice. With its dots quoted it cannot lead to another route.
        return self._transport.download("/blobs/" + quote(key).replace(".", "%2E"))

    def _view(self, cmd_id: str, method: str, rest: str = "", wait: float = 0) -> CommandView:
        """Call a route of one command, and check that the reply is about that command.

        A view of another command would lead the caller to that one's record, which verifies.
        """
        command = self._transport.call_json(
            method, f"/commands/{cmd_id}{rest}", CommandView, wait=wait
        )
        if command.cmd_id != cmd_id:
            raise Refused(
                f"the control plane was asked for {cmd_id}, and gave {command.cmd_id}. "
                "Treat it as tampered with."
            )
        return command


@contextmanager
def _needing_a_newer_server(action: str) -> Iterator[None]:
    try:
        yield
    except NoSuchThing as error:
        if not error.is_unknown_route:
            raise
        raise BadInput(f"the control plane is too old to {action}. Upgrade it first.") from None


def _retrying(create: Callable[[], T]) -> T:
    """Call `create`, which must be safe to repeat, again while its result is unknown."""
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(_is_transient),
        wait=tenacity.wait_chain(*map(tenacity.wait_fixed, RETRY_SECONDS)),
        stop=tenacity.stop_after_attempt(len(RETRY_SECONDS) + 1),
    )
    try:
        return retrying(create)
    except tenacity.RetryError as error:
        cause = str(error.last_attempt.exception()).removesuffix(".")
        raise Unavailable(
            f"{cause}. The command may have been made: see `keyturn ops command list`."
        ) from None


def _is_transient(error: BaseException) -> bool:
    if isinstance(error, web.HttpError):
        return error.status >= 500
    return isinstance(error, Unavailable)


def _belongs(command: CommandView, app_name: str | None, customer_name: str | None) -> bool:
    return app_name in (None, command.app_name) and customer_name in (None, command.customer_name)
