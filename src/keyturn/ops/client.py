"""The vendor's API, a method for each route."""

import re
import secrets
from collections.abc import Iterator
from urllib.parse import quote

import tenacity

from keyturn import web
from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.ops.api import Api, Query, with_query
from keyturn.protocol import vendor
from keyturn.protocol.model import is_id
from keyturn.protocol.vendor import CommandView, Page

RETRY_SECONDS = (0.2, 1.0, 3.0)


class ControlPlane:
    def __init__(self, url: str, token: str, *, allow_http: bool) -> None:
        self._api = Api(url, token, allow_http=allow_http)
        self.allow_http = allow_http

    def __enter__(self) -> "ControlPlane":
        return self

    def __exit__(self, *_: object) -> None:
        self._api.close()

    def create_install(self, **fields: object) -> vendor.CreatedInstall:
        return self._api.order("/installs", vendor.NewInstall, fields, vendor.CreatedInstall)

    def installs(self, app_name: str | None, customer_name: str | None) -> list[vendor.InstallView]:
        query: Query = {"appName": app_name, "customerName": customer_name}
        return self._api.all_pages("/installs", query, Page[vendor.InstallView])

    def install(self, app_name: str, customer_name: str) -> vendor.InstallDetail:
        for install in self.installs(app_name, customer_name):
            return self._api.ask("GET", f"/installs/{install.install_id}", vendor.InstallDetail)
        raise BadInput(
            f"{customer_name} has no install of {app_name}. See `keyturn ops install list`."
        )

    def rotate_token(self, install_id: str, **fields: object) -> vendor.RotatedToken:
        path = f"/installs/{install_id}/token"
        return self._api.order(path, vendor.Rotation, fields, vendor.RotatedToken)

    def import_templates(self, **fields: object) -> list[vendor.ImportedTemplate]:
        reply = Page[vendor.ImportedTemplate]
        return self._api.order("/templates", vendor.NewTemplates, fields, reply).items

    def templates(self, app_name: str) -> list[vendor.TemplateVersion]:
        return self._api.all_pages(
            "/templates", {"appName": app_name}, Page[vendor.TemplateVersion]
        )

    def template(self, app_name: str, name: str) -> vendor.TemplateDetail:
        if not re.fullmatch(vendor.TEMPLATE_NAME, name):
            raise BadInput(f"{name} is not a template's name. See `keyturn ops template list`.")
        path = with_query(f"/templates/{name}", {"appName": app_name})
        return self._api.ask("GET", path, vendor.TemplateDetail)

    def create_command(self, **fields: object) -> vendor.CreatedCommand:
        """Tries again while the result is unknown. The key keeps that from making a second."""
        key = {"Idempotency-Key": secrets.token_hex(16)}
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(_may_pass),
            wait=tenacity.wait_chain(*map(tenacity.wait_fixed, RETRY_SECONDS)),
            stop=tenacity.stop_after_attempt(len(RETRY_SECONDS) + 1),
        )
        try:
            created: vendor.CreatedCommand = retrying(
                self._api.order, "/commands", vendor.NewCommand, fields, vendor.CreatedCommand, key
            )
        except tenacity.RetryError as error:
            cause = str(error.last_attempt.exception()).removesuffix(".")
            raise Unavailable(
                f"{cause}. The command may have been made: see `keyturn ops command list`."
            ) from None
        return created

    def replace_link(self, cmd_id: str) -> vendor.CreatedCommand:
        return self._api.ask("POST", f"/commands/{cmd_id}/link", vendor.CreatedCommand)

    def commands(
        self, app_name: str | None, customer_name: str | None, name: str | None = None
    ) -> list[CommandView]:
        query: Query = {"appName": app_name, "customerName": customer_name, "name": name}
        return self._api.all_pages("/commands", query, Page[CommandView])

    def find_command(
        self, app_name: str | None, customer_name: str | None, name: str
    ) -> CommandView:
        """`name` can also be a cmdId. Only the signed request can bear any other out."""
        if is_id("cmd", name):
            command = self._view(name, "GET")
            found = [command] if _belongs(command, app_name, customer_name) else []
        else:
            found = self.commands(app_name, customer_name, name)
        if not found:
            raise BadInput(f"no command {name} was found. See `keyturn ops command list`.")
        if len(found) > 1:
            installs = ", ".join(sorted(f"{c.app_name} at {c.customer_name}" for c in found)[:10])
            raise BadInput(
                f"several installs have a {name}: {installs}. Give --app-name and --customer-name."
            )
        return found[0]

    def next_change(self, command: CommandView, seconds: float) -> CommandView:
        """The command as soon as it differs from this view of it, or else after `seconds`."""
        query: Query = {"revision": command.revision, "wait": seconds}
        return self._view(command.cmd_id, "GET", with_query("", query), seconds)

    def when_closed(self, command: CommandView, seconds: float) -> CommandView:
        """The command as soon as the agent has no more to do for it, or else after `seconds`."""
        if command.closed:
            return command
        return self._view(command.cmd_id, "GET", with_query("", {"wait": seconds}), seconds)

    def cancel(self, cmd_id: str) -> CommandView:
        return self._view(cmd_id, "POST", "/cancel")

    def record(self, cmd_id: str, wait: float = 0) -> bytes:
        """As the server sent it, since reading it is the audit's first check.

        It comes once the agent has no more to do for the command, or else after `wait` seconds.
        """
        return self._api.call("GET", f"/commands/{cmd_id}/record?wait={wait}", wait=wait)

    def log_page(self, install_id: str, appliance_id: str, start: int) -> list[bytes]:
        """Some of a log's entries from seq `start` on, as the server sent them."""
        path = f"/installs/{install_id}/appliances/{appliance_id}/log"
        return self._api.call("GET", with_query(path, {"from": start})).splitlines()

    def output(self, cmd_id: str) -> vendor.OutputView:
        return self._api.ask("GET", f"/commands/{cmd_id}/output", vendor.OutputView)

    def want_output(self, cmd_id: str) -> CommandView:
        return self._view(cmd_id, "POST", "/want-output")

    def blob(self, key: str) -> Iterator[bytes]:
        # The key is the agent's choice. With its dots quoted it cannot lead to another route.
        return self._api.download("/blobs/" + quote(key).replace(".", "%2E"))

    def _view(self, cmd_id: str, method: str, rest: str = "", wait: float = 0) -> CommandView:
        """A view of another command would lead a caller to that one's record, which verifies."""
        command = self._api.ask(method, f"/commands/{cmd_id}{rest}", CommandView, wait=wait)
        if command.cmd_id != cmd_id:
            raise Refused(
                f"the control plane was asked for {cmd_id}, and gave {command.cmd_id}. "
                "Treat it as tampered with."
            )
        return command


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, web.HttpError):
        return error.status >= 500
    return isinstance(error, Unavailable)


def _belongs(command: CommandView, app_name: str | None, customer_name: str | None) -> bool:
    return app_name in (None, command.app_name) and customer_name in (None, command.customer_name)
