"""HTTP calls to the control plane. The vendor token goes there and nowhere else."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar
from urllib.parse import urlencode

from pydantic import ValidationError

from keyturn import web
from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.model import Message, explain
from keyturn.protocol.vendor import Page

M = TypeVar("M", bound=Message)
Query = dict[str, str | float | Sequence[str] | None]


class NoSuchThing(BadInput):
    """The control plane answered 404."""

    @property
    def is_unknown_route(self) -> bool:
        """Whether it has no such route at all, as an older control plane has not."""
        return str(self).startswith("Not Found")


class Transport:
    """Calls paths below `/v1` with the vendor token, and turns replies into models or errors."""

    def __init__(self, url: str, token: str, *, allow_http: bool) -> None:
        token = token.strip()
        if not re.fullmatch("[!-~]+", token):
            raise BadInput("KEYTURN_VENDOR_TOKEN is not a token. `keyturn server token` makes one.")
        try:
            self._client = web.Client(url.strip(), allow_http=allow_http)
        except BadInput as error:
            raise BadInput(f"KEYTURN_CONTROL_PLANE: {error}") from None
        self._headers = {"Authorization": f"Bearer {token}"}

    def close(self) -> None:
        self._client.close()

    def download(self, path: str) -> Iterator[bytes]:
        """Yield a reply in chunks. Its size is not limited, so the caller must stop."""
        return self._client.download("/v1" + path, self._headers)

    def post(
        self,
        path: str,
        shape: type[Message],
        fields: dict[str, object],
        reply: type[M],
        headers: dict[str, str] | None = None,
    ) -> M:
        """Validate `fields` as the model `shape`, post it, and parse the answer as `reply`."""
        try:
            body = shape.model_validate(fields).to_json()
        except ValidationError as error:
            raise BadInput(f"{explain(error)}. Mend that and try again.") from None
        return self.call_json("POST", path, reply, body=body, headers=headers)

    def all_pages(self, path: str, query: Query, shape: type[Page[M]]) -> list[M]:
        """Fetch every page of a list, and return all their items."""
        return list(self.each_item(path, query, shape))

    def each_item(self, path: str, query: Query, shape: type[Page[M]]) -> Iterator[M]:
        """Yield a list's items, and fetch each page only when it is needed."""
        page = self.call_json("GET", with_query(path, query), shape)
        yield from page.items
        while page.next is not None:
            page = self.call_json("GET", with_query(path, query | {"after": page.next}), shape)
            yield from page.items

    def call_json(
        self,
        method: str,
        path: str,
        reply: type[M],
        *,
        body: bytes | None = None,
        wait: float = 0,
        headers: dict[str, str] | None = None,
    ) -> M:
        """Make one call, and parse its answer as the model `reply`."""
        try:
            return reply.from_json(self.call(method, path, body, wait, headers))
        except Malformed as error:
            raise Unavailable(
                f"cannot read the reply of {self._client.origin}: {error}. "
                "Check that it is a Keyturn control plane."
            ) from None

    def call(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        wait: float = 0,
        headers: dict[str, str] | None = None,
    ) -> bytes:
        """Make one call, and return its body. `wait` is how long the server may hold it."""
        with _translating_http_errors():
            return self._client.call(
                method,
                "/v1" + path,
                body=body,
                headers=self._headers | (headers or {}),
                limit=limits.MESSAGE_BYTES,
                timeout=web.TIMEOUT_SECONDS + wait,
            )


@contextmanager
def _translating_http_errors() -> Iterator[None]:
    """Raise a refusal as Refused and a mistake as BadInput, with the server's own message."""
    try:
        yield
    except web.HttpError as error:
        if error.detail and error.status in (403, 409):
            raise Refused(error.detail) from None
        if error.detail and error.status == 404:
            raise NoSuchThing(error.detail) from None
        if error.detail and error.status in (400, 401, 413, 429):
            raise BadInput(error.detail) from None
        raise


def with_query(path: str, query: Query) -> str:
    """Add a query string to a path, leaving out the values that are None."""
    given = {name: value for name, value in query.items() if value is not None}
    return f"{path}?{urlencode(given, doseq=True, errors='replace')}"
