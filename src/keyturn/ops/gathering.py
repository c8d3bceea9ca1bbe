"""Collecting one name's output from several installs, each verified as `retrieve` verifies it."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures import wait as wait_for_all
from dataclasses import dataclass
from pathlib import Path

from keyturn.errors import BadInput, KeyturnError, Refused, Unavailable
from keyturn.ops import saving, waiting
from keyturn.ops.client import VendorClient
from keyturn.ops.retrieve import Wanted, retrieve
from keyturn.protocol.output import Payloads, Stream
from keyturn.protocol.statements import OutputIntegrity
from keyturn.protocol.vendor import CommandView

EXCERPT_BYTES = 4096
_DOWNLOADS_AT_ONCE = 8
_DOWNLOAD_ATTEMPTS = 3
# The list is read again after this long, or after a second for every 200 commands in it.
_LEAST_PAUSE_SECONDS = 1.0
_COMMANDS_A_SECOND = 200


@dataclass(frozen=True)
class Output:
    """One install's verified output."""

    integrity: OutputIntegrity
    payloads: Payloads
    excerpts: dict[Stream, bytes]
    """The start of each stream."""
    folder: Path | None
    """Where it was saved."""


@dataclass(frozen=True)
class Gathered:
    """Where one install's command stands. With no `output` and no `problem`, it still waits."""

    command: CommandView
    output: Output | None = None
    problem: str | None = None
    """Why there is no output, if waiting would not help."""

    @property
    def is_waiting(self) -> bool:
        """Whether output may yet come."""
        return self.output is None and self.problem is None


def commands_named(
    client: VendorClient, app_name: str | None, customers: Collection[str], name: str
) -> list[CommandView]:
    """Return the commands of this name: these customers', or else everyone's. Raises BadInput."""
    found = client.commands(app_name, None, name)
    commands = [each for each in found if not customers or each.customer_name in customers]
    if not commands:
        raise BadInput(f"no command {name} was found. See `keyturn ops command list`.")
    if missing := sorted(set(customers) - {each.customer_name for each in commands}):
        raise BadInput(f"{missing[0]} has no command {name}. See `keyturn ops command list`.")
    return sorted(commands, key=lambda command: command.install_id)


class Gathering:
    """Follows the commands, and downloads each one's output as soon as it is released."""

    def __init__(
        self,
        client: VendorClient,
        list_commands: Callable[[], list[CommandView]],
        wanted: Wanted,
        folder: Path | None,
    ) -> None:
        self._client = client
        self._list_commands = list_commands
        self._wanted = wanted
        self._folder = folder
        self._commands = list_commands()
        self._downloads: dict[str, Future[Output]] = {}
        self._attempts: Counter[str] = Counter()
        """The downloads that did not begin with a wait for the agent."""
        self._is_following = False

    def results(self) -> list[Gathered]:
        """Return where each command stands now."""
        return [self._result(command) for command in self._commands]

    def run_once(self) -> None:
        """Download what is released now."""
        with ThreadPoolExecutor(_DOWNLOADS_AT_ONCE) as pool:
            self._start_downloads(pool)

    def run_to_the_end(
        self, show: Callable[[Sequence[Gathered]], None], tell: Callable[[str], None]
    ) -> None:
        """Go on until no command waits. `show` gets the results at each round on the way."""
        pool = ThreadPoolExecutor(_DOWNLOADS_AT_ONCE)
        self._is_following = True
        is_reachable = True
        try:
            while True:
                pause = max(_LEAST_PAUSE_SECONDS, len(self._commands) / _COMMANDS_A_SECOND)
                next_round_at = time.monotonic() + pause
                self._start_downloads(pool)
                wait_for_all(self._downloads.values(), timeout=pause)
                results = self.results()
                if not any(each.is_waiting for each in results):
                    return
                show(results)
                time.sleep(max(0, next_round_at - time.monotonic()))
                try:
                    self._commands = self._list_commands()
                    is_reachable = True
                except Unavailable as error:
                    if is_reachable:
                        tell(f"Still waiting: {error}")
                    is_reachable = False
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _start_downloads(self, pool: ThreadPoolExecutor) -> None:
        for command in self._commands:
            download = self._downloads.get(command.cmd_id)
            is_due = download is None or self._may_try_again(command, download)
            # A silent agent hands nothing over, and each download would wait 30 s for it.
            is_held_up = command.wait and command.wait.silent_since
            if command.state == "Completed" and is_due and not is_held_up:
                self._attempts[command.cmd_id] += not command.want_output
                self._downloads[command.cmd_id] = pool.submit(self._download, command)

    def _may_try_again(self, command: CommandView, download: Future[Output]) -> bool:
        has_failed = _has_ended(download) and isinstance(download.exception(), Unavailable)
        return has_failed and self._attempts[command.cmd_id] < _DOWNLOAD_ATTEMPTS

    def _download(self, command: CommandView) -> Output:
        with retrieve(self._client, command, self._wanted, wait=False, tell=_ignore) as retrieved:
            if retrieved.integrity.install_id != command.install_id:
                raise Refused("its record is another install's. Treat it as tampered with.")
            excerpts = {name: file.read(EXCERPT_BYTES) for name, file in retrieved.streams.items()}
            for file in retrieved.streams.values():
                file.seek(0)
            folder = saving.save(retrieved, self._folder) if self._folder else None
            return Output(retrieved.integrity, retrieved.payloads, excerpts, folder)

    def _result(self, command: CommandView) -> Gathered:
        download = self._downloads.get(command.cmd_id)
        if download is None or not _has_ended(download):
            return Gathered(command, problem=_why_no_output_will_come(command))
        try:
            return Gathered(command, download.result())
        except KeyturnError as error:
            will_try_again = self._is_following and self._may_try_again(command, download)
            return Gathered(command, problem=None if will_try_again else str(error))


def _has_ended(download: Future[Output]) -> bool:
    return download.done() and not download.cancelled()


def _why_no_output_will_come(command: CommandView) -> str | None:
    if command.state == "Completed":
        return None
    if waiting.can_never_be_released(command):
        return " ".join(waiting.describe(command))
    if command.closed and waiting.is_pending(command):
        return "it has run, and the wait for its output was cancelled."
    return waiting.why_it_ended(command)


def _ignore(_: str) -> None:
    pass
