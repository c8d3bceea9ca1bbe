"""The broker: answers one command's `socket` and `connect`, for as long as the command lives.

For `socket` the command gets one end of a loopback connection, and the broker keeps the other. The
kernel never carries out a `connect` of the command's, so that socket can lead nowhere else.

The broker is threads of the command's supervisor, beside the supervisor's own loop. It has to be:
where Yama is on, only a process's ancestors may read the address from its memory.
"""

import errno
import os
import select
import signal
import socket
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from keyturn.errors import Refused
from keyturn.runner.messages import ConnectionRecord, readable
from keyturn.runner.network import parsers, streams
from keyturn.runner.network.calls import Call, Listener
from keyturn.runner.network.parsers import Target
from keyturn.runner.network.record import Recorder
from keyturn.runner.network.sessions import Sessions
from keyturn.runner.sandbox import users

# Each takes a thread, two descriptors, and up to half a MiB while its bytes wait.
MOST_SOCKETS = 128
# For what a command sent just before it ended to be passed on.
_LAST_SECONDS = 2


class _Socket:
    """The broker's end of one of the command's sockets.

    It is idle with no `target`, being dialled with a `target` and a `caller`, and connected with a
    `target` alone.
    """

    def __init__(self, name: str, end: socket.socket) -> None:
        self.name = name
        self.end = end
        self.target: Target | None = None
        self.caller: Call | None = None  # The connect() that waits for its answer.


class Broker:
    """Starts to serve a filter's listener, which it now owns. Call `finish` once."""

    def __init__(
        self,
        listener: int,
        entries: Sequence[str],
        proxy_env: Mapping[str, str],
        stderr: int,
        uid: int | None,
    ) -> None:
        self._listener = Listener(listener)
        self._uid = uid
        self._recorder = Recorder(stderr)
        self._command_ended = os.eventfd(0)
        self._sessions = Sessions(entries, proxy_env, self._recorder, self._command_ended)
        self._lock = threading.Lock()  # For the listener's answers, and the sockets' fields.
        self._sockets: dict[str, _Socket] = {}  # By name.
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def close_stderr(self) -> None:
        """Write no more to the command's stderr."""
        self._recorder.close_stderr()

    def cut_off(self) -> None:
        """End the command's network now. Killing a large tree of processes can take a while."""
        os.eventfd_write(self._command_ended, 1)
        with self._lock:
            for known in self._sockets.values():
                with suppress(OSError):
                    known.end.shutdown(socket.SHUT_RDWR)

    def finish(self) -> ConnectionRecord:
        """Stop, once nothing of the command is left, and return its record.

        If `is_gone` is then false, a thread is stuck on a slow host, and the process must exit.
        """
        os.eventfd_write(self._command_ended, 1)
        deadline = time.monotonic() + _LAST_SECONDS
        self._thread.join(_LAST_SECONDS)
        for thread in threading.enumerate():
            if thread is not threading.current_thread() and thread.is_alive():
                thread.join(deadline - time.monotonic())
        self.close_stderr()
        if self.is_gone():
            os.close(self._command_ended)
        return self._recorder.record()

    def is_gone(self) -> bool:
        """Say whether all its threads have ended. A supervisor starts no thread of its own."""
        return threading.active_count() == 1

    def _run(self) -> None:
        # The threads that this one starts inherit both its blocked signals and its identity. So a
        # firewall that goes by uid judges the broker's connections as the command's.
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            with users.acting_as(self._uid):
                while self._serve_next():
                    pass
        finally:
            with self._lock:
                self._listener.close()
                for idle in self._idle_sockets().values():
                    self._drop(idle)

    def _serve_next(self) -> bool:
        """Wait for something to do, and do it. Return False once the command has ended."""
        with self._lock:
            idle = self._idle_sockets()
        poll = select.poll()
        for descriptor in (self._listener.fileno(), self._command_ended, *idle):
            poll.register(descriptor, select.POLLIN)
        events = dict(poll.poll())
        listener_events = events.get(self._listener.fileno(), 0)
        if self._command_ended in events or listener_events & select.POLLHUP:
            return False
        with self._lock:
            idle = self._idle_sockets()
            # The command has closed these, or has written to them without connecting.
            for descriptor in readable(idle, deadline=0):
                self._drop(idle[descriptor])
            if listener_events & select.POLLIN and (call := self._listener.receive()):
                self._answer(call)
        return True

    def _answer(self, call: Call) -> None:
        try:
            if call.is_connect:
                self._connect(call)
            else:
                self._make_socket(call)
        except OSError as error:
            self._listener.answer(call, error=error.errno or errno.ETIMEDOUT)

    def _make_socket(self, call: Call) -> None:
        if len(self._sockets) >= MOST_SOCKETS:
            self._recorder.explain(f"refused a socket, because {MOST_SOCKETS} are open already")
            raise OSError(errno.EMFILE, "too many sockets")
        name, end = self._listener.answer_with_socket(call)
        self._sockets[name] = _Socket(name, end)

    def _connect(self, call: Call) -> None:
        try:
            name, address = self._listener.read_connect(call)
            target = parsers.read_socket_address(address)
        except PermissionError:
            self._recorder.explain("refused a program that lets nobody read where it connects")
            raise
        except ValueError:
            raise OSError(errno.EAFNOSUPPORT, "no internet address") from None
        known = self._sockets.get(name)
        if known is None:
            raise OSError(errno.EACCES, "not a socket of the broker's, or one that has ended")
        if known.target is None:
            self._start_session(known, target, call)
        elif known.target != target:
            raise OSError(errno.EISCONN, "connected elsewhere")
        # Otherwise a signal has interrupted the first call, and this one takes its place.
        elif known.caller:
            self._listener.answer(known.caller, error=errno.EALREADY)
            known.caller = call
        else:
            self._listener.answer(call)

    def _start_session(self, known: _Socket, target: Target, call: Call) -> None:
        try:
            threading.Thread(target=self._run_session, args=(known, target)).start()
        except RuntimeError:
            raise OSError(errno.ENOBUFS, "no thread can be started") from None
        # The caller holds the lock, so the new thread cannot read these two before they are set.
        known.target = target
        known.caller = call

    def _run_session(self, known: _Socket, target: Target) -> None:
        code = errno.ECONNABORTED
        try:
            self._sessions.serve(known.end, target, accept=lambda: self._accept(known))
        except Refused:
            code = errno.EACCES
        except OSError as error:
            code = error.errno or code
        finally:
            self._end_session(known, code)

    def _accept(self, known: _Socket) -> None:
        with self._lock:
            if known.caller:
                self._listener.answer(known.caller)
            known.caller = None

    def _end_session(self, known: _Socket, code: int) -> None:
        """Close a socket that was connected. Fail the connect() of one that was not."""
        with self._lock:
            if not known.caller:
                self._drop(known)
            elif self._listener.answer(known.caller, error=code):
                known.target = None  # The command may try again with it.
                known.caller = None
            else:  # A signal interrupted the call, and the command may think that it connected.
                streams.reset_on_close(known.end)
                self._drop(known)

    def _idle_sockets(self) -> dict[int, _Socket]:
        """Return those that no thread serves, by descriptor."""
        return {each.end.fileno(): each for each in self._sockets.values() if each.target is None}

    def _drop(self, known: _Socket) -> None:
        self._sockets.pop(known.name, None)
        known.end.close()
