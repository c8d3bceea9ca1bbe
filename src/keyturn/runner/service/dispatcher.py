"""The runner's main loop: answer agents, give each command to a supervisor, clean up after it."""

import os
import signal
import socket
import time
from collections.abc import Sequence
from contextlib import suppress

from keyturn.runner import messages
from keyturn.runner.sandbox import processes
from keyturn.runner.sandbox.config import SandboxConfig
from keyturn.runner.sandbox.room import measure_room
from keyturn.runner.service.agent_socket import AgentSocket
from keyturn.runner.service.json_lines import log
from keyturn.runner.service.network_support import NetworkSupport
from keyturn.runner.service.supervisor import Supervisor

# A supervisor is kept for the next command, since forking a new one adds about 4 ms of CPU to a
# job that takes the runner 8. After this long with nothing to do, all but one are stopped.
_IDLE_SECONDS = 2
_MOST_AGENTS = 64


class Dispatcher:
    """Serves agents' requests. It never reads a job: that goes straight to the command's process.

    Without an `agent_socket`, it serves the one agent on its standard input, and ends with it.
    """

    def __init__(self, config: SandboxConfig, agent_socket: AgentSocket | None) -> None:
        self._config = config
        self._agent_socket = agent_socket
        self._agents = {} if agent_socket else {0: socket.socket(fileno=0)}  # By descriptor.
        self._supervisors: dict[int, Supervisor] = {}  # By pid.
        self._signals, _ = processes.watch_signals(signal.SIGCHLD)
        self._network = NetworkSupport(config)
        self._closing = False
        signal.signal(signal.SIGTERM, self._begin_closing)
        signal.signal(signal.SIGINT, self._begin_closing)

    def serve(self) -> None:
        """Run until told to close, and then until the last command has ended."""
        while self._supervisors or not self._closing:
            if self._closing:
                surplus = self._idle_supervisors()
                deadline = time.monotonic()
            else:
                surplus = self._idle_supervisors()[1:]
                deadline = time.monotonic() + _IDLE_SECONDS
            if not self._handle_events(deadline if surplus else None):
                for supervisor in surplus:
                    supervisor.stop()

    def _handle_events(self, deadline: float | None) -> bool:
        """Deal with whatever happens before the deadline, and say whether anything did."""
        supervisors = {s.fileno(): s for s in self._supervisors.values() if not s.stopping}
        watched = [self._signals, *self._agents, *supervisors]
        if self._agent_socket:
            watched.append(self._agent_socket.fileno())
        ready = messages.readable(watched, deadline)
        for descriptor in ready & supervisors.keys():
            self._read_supervisor(supervisors[descriptor])
        for descriptor in ready & self._agents.keys():
            self._answer(self._agents[descriptor])
        if self._agent_socket and self._agent_socket.fileno() in ready:
            self._accept(self._agent_socket)
        if self._signals in ready:
            os.read(self._signals, 4096)
            self._reap()
        return bool(ready)

    def _idle_supervisors(self) -> list[Supervisor]:
        return [s for s in self._supervisors.values() if not s.busy and not s.stopping]

    def _begin_closing(self, *_: object) -> None:
        self._closing = True

    def _accept(self, agent_socket: AgentSocket) -> None:
        try:
            agent = agent_socket.accept()
        except OSError as error:
            log("warning", "connection refused", reason=str(error))
            return
        if len(self._agents) >= _MOST_AGENTS:
            agent.close()
            log("warning", "connection refused", reason=f"{_MOST_AGENTS} agents are connected")
            return
        self._agents[agent.fileno()] = agent

    def _answer(self, agent: socket.socket) -> None:
        """Answer one request, on the channel that came with it. Anything else disconnects."""
        try:
            request, descriptors, _, _ = socket.recv_fds(agent, 1, 3)
        except OSError:
            request = b""
            descriptors = []
        try:
            if (request, len(descriptors)) in ((messages.DESCRIBE, 1), (messages.RUN, 3)):
                with suppress(OSError), socket.socket(fileno=os.dup(descriptors[0])) as channel:
                    channel.settimeout(messages.ANSWER_SECONDS)
                    messages.send(channel, self._carry_out(channel, descriptors[1:]))
            else:
                self._disconnect(agent)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _disconnect(self, agent: socket.socket) -> None:
        del self._agents[agent.fileno()]
        agent.close()
        if not self._agent_socket:
            self._closing = True
            for supervisor in self._supervisors.values():
                supervisor.stop()

    def _carry_out(self, channel: socket.socket, pipes: Sequence[int]) -> messages.Message:
        """Carry out a request, and return its answer. Only RUN comes with output `pipes`."""
        confinement = self._config.confinement
        if self._closing:
            return {"refusal": "it is shutting down"}
        answer = {"confinement": vars(confinement), "takesInterpreter": True}
        answer |= self._network.describe()
        if not pipes:
            return answer | self._describe_room()
        running = sum(supervisor.busy for supervisor in self._supervisors.values())
        if running == confinement.slots:
            return {"refusal": "it runs one command at a time on this host, and one is running"}
        try:
            self._free_supervisor().assign(channel, pipes)
        except OSError as error:
            return {"refusal": str(error)}
        return answer

    def _describe_room(self) -> messages.Message:
        """Report the room in the work directory. A lack is a refusal, which every agent heeds."""
        room = measure_room(self._config.workspaces)
        if room.problem:
            return {"workSpace": room.space, "noRoom": True, "refusal": room.problem}
        return {"workSpace": room.space}

    def _free_supervisor(self) -> Supervisor:
        """Return an idle supervisor, or else a new one."""
        idle = self._idle_supervisors()
        if idle:
            return idle[0]
        supervisor = Supervisor(self._config)
        self._supervisors[supervisor.pid] = supervisor
        return supervisor

    def _read_supervisor(self, supervisor: Supervisor) -> None:
        if supervisor.reports_done():
            self._clean_up(supervisor)
        else:
            supervisor.stop()  # It is ending, and will be reaped.

    def _reap(self) -> None:
        for pid, status in processes.reap(os.WUNTRACED):
            if pid not in self._supervisors:
                continue
            if os.WIFSTOPPED(status):  # Suspended, it would never time its command out.
                processes.send_signal(pid, signal.SIGKILL)
                continue
            supervisor = self._supervisors.pop(pid)
            supervisor.close()
            if status:
                log("warning", "supervisor lost", status=os.waitstatus_to_exitcode(status))
                processes.kill_descendants(spared=self._supervisors)  # Its orphans are now ours.
            self._clean_up(supervisor)

    def _clean_up(self, supervisor: Supervisor) -> None:
        """Restore the socket, and only then free what the supervisor's command had."""
        try:
            try:
                self._restore_socket()
            finally:
                supervisor.release()
        except OSError as error:
            log("error", "cannot clear up after a command", reason=error.strerror)

    def _restore_socket(self) -> None:
        try:
            if self._agent_socket and self._agent_socket.restore():
                log("warning", "socket restored")
        except OSError:
            self._closing = True  # No agent could find us again.
            raise
