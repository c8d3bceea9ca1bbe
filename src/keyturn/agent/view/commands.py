"""Listing the open commands for the view, within a bound whatever the control plane sends."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from keyturn.agent.log.chain import Log
from keyturn.agent.observe.findings import CycleResult
from keyturn.agent.retention import Retention
from keyturn.agent.uplink.inbox import Inbox
from keyturn.protocol import limits
from keyturn.protocol.codes import Code
from keyturn.protocol.request import Command, Request
from keyturn.protocol.view import OpenCommand, Stage
from keyturn.store import StoreUnavailable

# No consent can move a request that has one of these verdicts.
_NEVER_RUNS = (Code.BAD_REQUEST, Code.WRONG_APPLIANCE, Code.EXPIRED)
# Old entries are searched for only this many at a time, so that a question is not kept waiting.
_READS_AT_A_TIME = 200
_TEXT_CHARACTERS = 200


class OpenCommands:
    """Gathers the commands from the inbox and the log. Only the view's thread calls it."""

    def __init__(self, inbox: Inbox, log: Log, retention: Retention) -> None:
        self._inbox = inbox
        self._log = log
        self._retention = retention
        # What the log says of each listed command, since finding its approval takes reads.
        self._from_log: dict[str, OpenCommand] = {}
        self._search_goes_on_at: dict[str, int] = {}
        self._reads_left = 0

    def remember(self, earlier: Iterable[OpenCommand]) -> None:
        """Take over what an earlier view had found in the log."""
        self._from_log = {each.cmd_id: each for each in earlier if each.approval_seq}

    def collect(self, cycle: CycleResult, room: int) -> tuple[list[OpenCommand], int]:
        """Return the commands that fit in `room` bytes, and how many others there are.

        Those in the log come first, since the customer has consented to each of them.
        """
        logged = self._in_the_log(cycle.executing)
        requests = self._requests(cycle)
        candidates = [
            *self._describe_logged(logged[: limits.VIEW_COMMANDS]),
            *map(_describe_request, requests[: limits.VIEW_COMMANDS]),
        ]
        listed = []
        for candidate in candidates:
            command = candidate.model_copy(update=_verdict_on(candidate, cycle))
            size = len(command.to_json()) + 1
            if size <= room:
                room -= size
                listed.append(command)
        return listed, len(logged) + len(requests) - len(listed)

    def _in_the_log(self, running: Sequence[str]) -> list[tuple[str, Stage, int]]:
        """List each command that is running or awaits release, with a seq after its approval's."""
        history = self._log.history
        found: list[tuple[str, Stage, int]] = [(id_, "running", history.length) for id_ in running]
        waiting = [*history.awaiting_under_grant.values(), *history.compact.awaiting_release()]
        for progress in sorted(waiting, key=lambda each: -(each.integrity_seq or 0)):
            if progress.cmd_id not in running and not self._retention.has_removed(progress):
                found.append((progress.cmd_id, "release", progress.integrity_seq or 0))
        return found

    def _requests(self, cycle: CycleResult) -> list[Request]:
        """List the requests that wait: those that have a signature first, and then the newest."""
        requests = []
        for offer in self._inbox.offers():
            verdict = cycle.verdicts.get(offer.cmd_id)
            if offer.request and verdict and verdict.code not in _NEVER_RUNS:
                command = offer.request.command
                is_ours = command.appliance_id == self._log.appliance_id
                if is_ours and not self._log.history.find(offer.cmd_id):
                    requests.append((len(verdict.signers), command.created_at, offer.request))
        requests.sort(key=lambda each: each[:2], reverse=True)
        return [request for _, _, request in requests]

    def _describe_logged(self, logged: list[tuple[str, Stage, int]]) -> Iterator[OpenCommand]:
        ids = {cmd_id for cmd_id, _, _ in logged}
        self._from_log = _only(ids, self._from_log)
        self._search_goes_on_at = _only(ids, self._search_goes_on_at)
        self._reads_left = _READS_AT_A_TIME
        for cmd_id, stage, later_seq in logged:
            if cmd_id not in self._from_log:
                with suppress(StoreUnavailable):  # The cycle reports that, and so does the view.
                    self._search_for_approval(cmd_id, later_seq)
            if found := self._from_log.get(cmd_id):
                yield found.model_copy(update={"stage": stage})

    def _search_for_approval(self, cmd_id: str, later_seq: int) -> None:
        """Read backward for the request that was approved. The inbox may hold another."""
        seq = self._search_goes_on_at.get(cmd_id, later_seq - 1)
        while seq > 0 and self._reads_left:
            self._reads_left -= 1
            request = self._log.read(seq).request
            if request and request.command.cmd_id == cmd_id:
                self._from_log[cmd_id] = _describe(request.command, "running", approval_seq=seq)
                return
            seq -= 1
        self._search_goes_on_at[cmd_id] = seq


def _only(ids: set[str], kept: Mapping[str, Any]) -> dict[str, Any]:
    return {cmd_id: value for cmd_id, value in kept.items() if cmd_id in ids}


def _describe_request(request: Request) -> OpenCommand:
    return _describe(request.command, "approval", request=request.raw)


def _describe(command: Command, stage: Stage, **where: Any) -> OpenCommand:
    return OpenCommand(
        cmd_id=command.cmd_id,
        stage=stage,
        name=command.name[:_TEXT_CHARACTERS],
        template=command.template.name[:_TEXT_CHARACTERS],
        tier=command.template.tier,
        requested_by=command.requested_by[:_TEXT_CHARACTERS],
        created_at=command.created_at,
        expires_at=command.expires_at,
        signers=[],
        **where,
    )


def _verdict_on(command: OpenCommand, cycle: CycleResult) -> dict[str, object]:
    """Return the command's `code` and `signers`."""
    verdict = cycle.verdicts.get(command.cmd_id)
    # A command that the control plane no longer offers has no verdict.
    if cycle.trust and command.cmd_id in cycle.trust.revoked:
        return {"code": str(Code.REVOKED), "signers": []}
    # The log can be a step ahead of the verdicts.
    if verdict is None or (verdict.code == Code.AWAITING_APPROVAL and command.stage != "approval"):
        return {"code": None, "signers": []}
    return {"code": str(verdict.code), "signers": list(verdict.signers)}
