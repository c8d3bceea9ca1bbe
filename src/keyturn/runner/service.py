"""The runner's one loop: answer agents, fork a supervisor for each command, clear up after it."""

import os
import signal
import socket
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import NoReturn

from keyturn.runner import messages, processes, users, workspace
from keyturn.runner.command import Command
from keyturn.runner.host import Host
from keyturn.runner.listener import Listener
from keyturn.runner.log import log
from keyturn.runner.supervisor import supervise

_AGENTS = 64


class Service:
    def __init__(self, host: Host, listener: Listener | None) -> None:
        """Without a listener, it serves the one agent on its standard input, and ends with it."""
        self._host = host
        self._listener = listener
        self._agents = {} if listener else {0: socket.socket(fileno=0)}
        self._supervisors: dict[int, ExitStack] = {}  # By pid, what to free when each has ended.
        self._lifeline, self._alive = os.pipe()
        self._signals = processes.watch_signals()
        self._closing = False
        signal.signal(signal.SIGTERM, self._close_soon)
        signal.signal(signal.SIGINT, self._close_soon)

    def serve(self) -> None:
        while self._supervisors or not self._closing:
            listening = [self._listener.fileno()] if self._listener else []
            ready = messages.readable([self._signals, *listening, *self._agents])
            for descriptor in ready & self._agents.keys():
                self._answer(self._agents[descriptor])
            if self._listener and self._listener.fileno() in ready:
                self._admit(self._listener)
            if self._signals in ready:
                os.read(self._signals, 4096)
                self._reap()

    def _close_soon(self, *_: object) -> None:
        self._closing = True

    def _admit(self, listener: Listener) -> None:
        try:
            agent = listener.accept()
        except OSError as error:
            return log("warning", "connection refused", reason=str(error))
        if len(self._agents) >= _AGENTS:
            agent.close()
            return log("warning", "connection refused", reason=f"{_AGENTS} agents are connected")
        self._agents[agent.fileno()] = agent
        return None

    def _answer(self, agent: socket.socket) -> None:
        try:
            request, descriptors, _, _ = socket.recv_fds(agent, 1, 3)
        except OSError:
            request, descriptors = b"", []
        try:
            if (request, len(descriptors)) in ((messages.DESCRIBE, 1), (messages.RUN, 3)):
                with suppress(OSError), socket.socket(fileno=os.dup(descriptors[0])) as channel:
                    channel.settimeout(messages.ANSWER_SECONDS)
                    messages.send(channel, self._reply(channel, descriptors[1:]))
            else:
                self._drop(agent)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _drop(self, agent: socket.socket) -> None:
        del self._agents[agent.fileno()]
        agent.close()
        if not self._listener:
            self._closing = True
            os.close(self._alive)

    def _reply(self, channel: socket.socket, streams: Sequence[int]) -> messages.Message:
        confinement = self._host.confinement
        if self._closing:
            return {"refusal": "it is shutting down"}
        if streams and len(self._supervisors) == confinement.slots:
            return {"refusal": "it runs one command at a time on this host, and one is running"}
        try:
            if streams:
                self._fork_supervisor(channel, streams)
        except OSError as error:
            return {"refusal": str(error)}
        return {"confinement": vars(confinement)}

    def _fork_supervisor(self, channel: socket.socket, streams: Sequence[int]) -> None:
        with ExitStack() as held:
            # Closed last: the agent takes that to mean that the slot is free.
            held.enter_context(channel.dup())
            place = workspace.Workspace(self._host.base)
            held.callback(os.close, place.lock)
            held.callback(workspace.remove, place.path)
            uid, locks = None, [place.lock]
            if self._host.uids:
                lease = users.Lease(self._host.uids)
                held.callback(lease.close)
                uid, locks = lease.uid, [*locks, lease.fileno()]
            if (pid := os.fork()) == 0:
                self._become_supervisor(Command(self._host, place, uid, streams), channel, locks)
            self._supervisors[pid] = held.pop_all()

    def _become_supervisor(
        self, command: Command, channel: socket.socket, locks: list[int]
    ) -> NoReturn:
        try:
            processes.close_all_but({channel.fileno(), self._lifeline, *command.streams, *locks})
            os.dup2(self._lifeline, 0)  # Lets go of the agent's connection.
            supervise(command, channel, self._lifeline)
            os._exit(0)
        except Exception as error:  # noqa: BLE001
            # Not its message, which could quote the job.
            log("error", "supervisor failed", error=type(error).__name__)
        finally:
            os._exit(1)

    def _reap(self) -> None:
        for pid, status in processes.reap(os.WUNTRACED):
            if pid not in self._supervisors:
                continue
            if os.WIFSTOPPED(status):  # It would never time its command out.
                processes.send_signal(pid, signal.SIGKILL)
                continue
            try:
                with self._supervisors.pop(pid):
                    self._clear_up(status)
            except OSError as error:
                log("error", "cannot clear up after a command", reason=error.strerror)

    def _clear_up(self, status: int) -> None:
        if status:
            log("warning", "supervisor lost", status=os.waitstatus_to_exitcode(status))
            processes.kill_descendants(spared=self._supervisors)  # Its orphans have come to us.
        try:
            if self._listener and self._listener.restore():
                log("warning", "socket restored")
        except OSError:
            self._closing = True  # No agent could find us again.
            raise
