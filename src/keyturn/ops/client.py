"""The vendor's API. The vendor token goes to the control plane and nowhere else."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar
from urllib.parse import quote, urlencode

import tenacity
from pydantic import ValidationError

from keyturn import web
from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.protocol import limits, vendor
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.model import Message, explain, is_id
from keyturn.protocol.vendor import CommandView, Page

M = TypeVar("M", bound=Message)
Query = dict[str, str | float | None]

RETRY_SECONDS = (0.2, 1.0, 3.0)


class ControlPlane:
    def __init__(self, url: str, token: str, *, allow_http: bool) -> None:
        if not re.fullmatch("[!-~]+", token := token.strip()):
            raise BadInput("KEYTURN_VENDOR_TOKEN is not a token. `keyturn server token` makes one.")
        try:
            self._client = web.Client(url.strip(), allow_http=allow_http)
        except BadInput as error:
            raise BadInput(f"KEYTURN_CONTROL_PLANE: {error}") from None
        self._headers = {"Authorization": f"Bearer {token}"}
        self.allow_http = allow_http

    def __enter__(self) -> "ControlPlane":
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def create_install(self, **fields: object) -> vendor.CreatedInstall:
        return self._order("/installs", vendor.NewInstall, fields, vendor.CreatedInstall)

    def installs(self, app_name: str | None, customer_name: str | None) -> list[vendor.InstallView]:
        query: Query = {"appName": app_name, "customerName": customer_name}
        return self._list("/installs", query, Page[vendor.InstallView])

    def install(self, app_name: str, customer_name: str) -> vendor.InstallDetail:
        for install in self.installs(app_name, customer_name):
            return self._ask("GET", f"/installs/{install.install_id}", vendor.InstallDetail)
        raise BadInput(
            f"{customer_name} has no install of {app_name}. See `keyturn ops install list`."
        )

    def rotate_token(self, install_id: str, **fields: object) -> vendor.RotatedToken:
        path = f"/installs/{install_id}/token"
        return self._order(path, vendor.Rotation, fields, vendor.RotatedToken)

    def import_templates(self, **fields: object) -> list[vendor.ImportedTemplate]:
        reply = Page[vendor.ImportedTemplate]
        return self._order("/templates", vendor.NewTemplates, fields, reply).items

    def templates(self, app_name: str) -> list[vendor.TemplateVersion]:
        return self._list("/templates", {"appName": app_name}, Page[vendor.TemplateVersion])

    def template(self, app_name: str, name: str) -> vendor.TemplateDetail:
        if not re.fullmatch(vendor.TEMPLATE_NAME, name):
            raise BadInput(f"{name} is not a template's name. See `keyturn ops template list`.")
        path = _with_query(f"/templates/{name}", {"appName": app_name})
        return self._ask("GET", path, vendor.TemplateDetail)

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
                self._order, "/commands", vendor.NewCommand, fields, vendor.CreatedCommand, key
            )
        except tenacity.RetryError as error:
            cause = str(error.last_attempt.exception()).removesuffix(".")
            raise Unavailable(
                f"{cause}. The command may have been made: see `keyturn ops command list`."
            ) from None
        return created

    def replace_link(self, cmd_id: str) -> vendor.CreatedCommand:
        return self._ask("POST", f"/commands/{cmd_id}/link", vendor.CreatedCommand)

    def commands(
        self, app_name: str | None, customer_name: str | None, name: str | None = None
    ) -> list[CommandView]:
        query: Query = {"appName": app_name, "customerName": customer_name, "name": name}
        return self._list("/commands", query, Page[CommandView])

    def find_command(
        self, app_name: str | None, customer_name: str | None, name: str
    ) -> CommandView:
        """`name` can also be a cmdId."""
        if is_id("cmd", name):
            command = self._ask("GET", f"/commands/{name}", CommandView)
            found = [command] if _belongs(command, app_name, customer_name) else []
        else:
            found = self.commands(app_name, customer_name, name)
        if not found:
            raise BadInput(f"no command {name} was found there. See `keyturn ops command list`.")
        if len(found) > 1:
            installs = ", ".join(sorted(f"{c.app_name} at {c.customer_name}" for c in found)[:10])
            raise BadInput(
                f"several installs have a {name}: {installs}. Give --app-name and --customer-name."
            )
        return found[0]

    def next_change(self, command: CommandView, seconds: float) -> CommandView:
        """The command as soon as it differs from this view of it, or else after `seconds`."""
        query: Query = {"revision": command.revision, "wait": seconds}
        path = _with_query(f"/commands/{command.cmd_id}", query)
        return self._ask("GET", path, CommandView, wait=seconds)

    def when_closed(self, command: CommandView, seconds: float) -> CommandView:
        """The command as soon as the agent has no more to do for it, or else after `seconds`."""
        if command.closed:
            return command
        path = _with_query(f"/commands/{command.cmd_id}", {"wait": seconds})
        return self._ask("GET", path, CommandView, wait=seconds)

    def cancel(self, cmd_id: str) -> CommandView:
        return self._ask("POST", f"/commands/{cmd_id}/cancel", CommandView)

    def record(self, cmd_id: str) -> bytes:
        """As the server sent it: reading it is the audit's first check."""
        return self._call("GET", f"/commands/{cmd_id}/record")

    def log_page(self, install_id: str, appliance_id: str, start: int) -> list[bytes]:
        """Some of a log's entries from seq `start` on, as the server sent them."""
        path = f"/installs/{install_id}/appliances/{appliance_id}/log"
        return self._call("GET", _with_query(path, {"from": start})).splitlines()

    def output(self, cmd_id: str) -> vendor.OutputView:
        return self._ask("GET", f"/commands/{cmd_id}/output", vendor.OutputView)

    def want_output(self, cmd_id: str) -> CommandView:
        return self._ask("POST", f"/commands/{cmd_id}/want-output", CommandView)

    def blob(self, key: str) -> Iterator[bytes]:
        # The key is the agent's choice. With its dots quoted it cannot lead to another route.
        return self._client.download("/v1/blobs/" + quote(key).replace(".", "%2E"), self._headers)

    def _order(
        self,
        path: str,
        shape: type[Message],
        fields: dict[str, object],
        reply: type[M],
        headers: dict[str, str] | None = None,
    ) -> M:
        try:
            body = shape.model_validate(fields).to_json()
        except ValidationError as error:
            raise BadInput(f"{explain(error)}. Mend that and try again.") from None
        return self._ask("POST", path, reply, body=body, headers=headers)

    def _list(self, path: str, query: Query, shape: type[Page[M]]) -> list[M]:
        page = self._ask("GET", _with_query(path, query), shape)
        items = list(page.items)
        while page.next is not None:
            page = self._ask("GET", _with_query(path, query | {"after": page.next}), shape)
            items += page.items
        return items

    def _ask(
        self,
        method: str,
        path: str,
        reply: type[M],
        *,
        body: bytes | None = None,
        wait: float = 0,
        headers: dict[str, str] | None = None,
    ) -> M:
        try:
            return reply.from_json(self._call(method, path, body, wait, headers))
        except Malformed as error:
            raise Unavailable(
                f"cannot read the reply of {self._client.origin}: {error}. "
                "Check that it is a Keyturn control plane."
            ) from None

    def _call(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        wait: float = 0,
        headers: dict[str, str] | None = None,
    ) -> bytes:
        with _in_the_servers_words():
            return self._client.call(
                method,
                "/v1" + path,
                body=body,
                headers=self._headers | (headers or {}),
                limit=limits.MESSAGE_BYTES,
                timeout=web.TIMEOUT_SECONDS + wait,
            )


@contextmanager
def _in_the_servers_words() -> Iterator[None]:
    try:
        yield
    except web.HttpError as error:
        if error.detail and error.status in (403, 409):
            raise Refused(error.detail) from None
        if error.detail and error.status in (400, 401, 404, 413, 429):
            raise BadInput(error.detail) from None
        raise


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, web.HttpError):
        return error.status >= 500
    return isinstance(error, Unavailable)


def _with_query(path: str, query: Query) -> str:
    given = {name: value for name, value in query.items() if value is not None}
    return f"{path}?{urlencode(given, errors='replace')}"


def _belongs(command: CommandView, app_name: str | None, customer_name: str | None) -> bool:
    return app_name in (None, command.app_name) and customer_name in (None, command.customer_name)
