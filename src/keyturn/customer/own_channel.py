"""Reaching a command with no link: by its name or id, through the customer's own store."""

from dataclasses import dataclass
from functools import cached_property

import tenacity

from keyturn.customer.agent_view import NoView, why_not_alive
from keyturn.customer.asking import usual_wait, wait_for_view
from keyturn.customer.link_client import Claim, post_consent
from keyturn.customer.log_summary import log_keys
from keyturn.customer.own_log import DamagedLog, open_log
from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.protocol import names
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.model import is_id
from keyturn.protocol.record import State
from keyturn.protocol.request import read_request
from keyturn.protocol.view import View
from keyturn.store import Store
from keyturn.web import Client, HttpError

# A request that the vendor has only just made takes a moment to reach the view.
_ARRIVAL_SECONDS = 3
_USE_THE_LINK = "Give the vendor's link in place of the name: links keep working."


@dataclass(frozen=True)
class OwnChannel:
    """Finds a command in the view or the log, and sends consents to the agent's control plane."""

    store: Store
    view: View | NoView
    which: str
    """A cmdId, or a command's name."""
    entries_to_search: int
    allow_http: bool

    def read(self) -> Claim:
        """Return the command. Raises BadInput if none or several have this name or id."""
        return self._claim

    def check_can_send(self) -> None:
        """Raise Unavailable if it is not known where a consent would go."""
        self._control_plane()

    def send(self, consent: Envelope) -> None:
        """Post a signed consent. The control plane takes it if the agent reports its key as pinned.

        A pin that is new to it comes with the agent's next poll, which is waited for.
        """
        view = self._control_plane()
        path = f"/v1/installs/{view.install_id}/commands/{self._claim.request.command.cmd_id}"
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda error: _status(error) == 403),
            wait=tenacity.wait_fixed(1),
            stop=tenacity.stop_after_delay(0 if why_not_alive(view) else usual_wait(view)),
            reraise=True,
        )
        try:
            with Client(view.control_plane, allow_http=self.allow_http) as client:
                retrying(post_consent, client, f"{path}/consents", consent, (401, 403, 404, 405))
        except HttpError as error:
            if error.status == 403:
                raise Refused(
                    "without a link, the vendor's control plane takes only a key that your agent "
                    "has reported as pinned, for a command that it still has. Check `keyturn "
                    f"status`. {_USE_THE_LINK}"
                ) from None
            if error.status in (401, 404, 405):
                raise Unavailable(
                    "the vendor's control plane is older, and takes no signature without a link "
                    f"(HTTP {error.status}). {_USE_THE_LINK}"
                ) from None
            raise

    def _control_plane(self) -> View:
        if isinstance(self.view, NoView):
            raise Unavailable(f"{self.view} So a signature cannot be sent. {_USE_THE_LINK}")
        return self.view

    @cached_property
    def _claim(self) -> Claim:
        view = None if isinstance(self.view, NoView) else self.view
        claim = (view and self._in_view(view)) or self._in_logs(view)
        if view and not claim:
            view = wait_for_view(self.store, view, _ARRIVAL_SECONDS, self._is_listed)
            claim = self._in_view(view)
        if claim is None:
            raise self._not_found(view)
        return claim

    def _is_listed(self, view: View) -> bool:
        return any(self._matches(each.cmd_id, each.name) for each in view.commands)

    def _in_view(self, view: View) -> Claim | None:
        found = [each for each in view.commands if self._matches(each.cmd_id, each.name)]
        if len(found) > 1:
            ids = ", ".join(each.cmd_id for each in found[:5])
            raise BadInput(f"{len(found):,} commands have that name: {ids}. Give one's id.")
        if not found:
            return None
        command = found[0]
        if command.request is not None:
            state: State | None = "Cancelled" if command.code == "cancelled" else None
            return Claim(read_request(command.request), state, view.signer, None)
        log = open_log(self.store, names.log_entry(view.signer, 0))
        request = log.entry(command.approval_seq or 0).request if log else None
        return Claim(request, None, view.signer, command.approval_seq) if request else None

    def _in_logs(self, view: View | None) -> Claim | None:
        """Return the newest match in the agent's own log, or else in an earlier appliance's."""
        own = view.signer.removeprefix("sha256:") if view else None
        for key in sorted(log_keys(self.store), key=lambda key: key != own):
            try:
                claim = self._in_log(key)
            except DamagedLog:
                if key == own or own is None:
                    raise
                continue
            if claim:
                return claim
        return None

    def _in_log(self, key: str) -> Claim | None:
        log = open_log(self.store, names.log_entry(key, 0))
        if log is None:
            return None
        for logged in log.entries(range(log.last_seq(), 0, -1)[: self.entries_to_search]):
            request = logged.request
            if request and self._matches(request.command.cmd_id, request.command.name):
                return Claim(request, None, log.first.signer, logged.statement.seq)
        return None

    def _matches(self, cmd_id: str, name: str) -> bool:
        # The vendor chooses names, and could give a command another's id as its name.
        return self.which == (cmd_id if is_id("cmd", self.which) else name)

    def _not_found(self, view: View | None) -> BadInput:
        cause = (
            "that is not a link, and no command of that name or id is open or among your log's "
            f"last {self.entries_to_search:,} entries."
        )
        if view is None:
            return BadInput(f"{cause} {self.view} {_USE_THE_LINK}")
        if silence := why_not_alive(view):
            return BadInput(f"{cause} Note that {silence}. See `keyturn status`.")
        if view.omitted:
            return BadInput(f"{cause} Your agent had no room to list them all. {_USE_THE_LINK}")
        return BadInput(f"{cause} `keyturn pending` and `keyturn log` list the commands.")


def _status(error: BaseException) -> int | None:
    return error.status if isinstance(error, HttpError) else None
