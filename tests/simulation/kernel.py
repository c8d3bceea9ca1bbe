"""Threads and time, simulated. Only one thread runs at once, and the seed decides which."""

import heapq
import itertools
from contextlib import nullcontext
from types import SimpleNamespace

from greenlet import GreenletExit, getcurrent, greenlet


class Process:
    alive = True


class Kernel:
    def __init__(self):
        self.time, self.steps, self.failure = 0.0, 0, None
        self._queue, self._order = [], itertools.count()
        self._threads, self._scheduler = [], getcurrent()

    @property
    def process(self):
        return getcurrent().process

    def spawn(self, work, process=None):
        thread = greenlet(work, self._scheduler)
        thread.process, thread.ticket = process or self.process, None
        self._threads.append(thread)
        self._schedule(thread, 0)

    def sleep(self, seconds):
        """Let others run. A thread whose process has been killed gets no further."""
        thread = getcurrent()
        if not thread.process.alive:
            raise GreenletExit
        self._schedule(thread, seconds)
        self._scheduler.switch()

    def wake(self, thread):
        self._schedule(thread, 0)

    def fail(self, why):
        self.failure = self.failure or f"at {self.time:.3f} s, step {self.steps}: {why}"

    def run(self, done):
        try:
            while not (self.failure or done()):
                time, ticket, thread = heapq.heappop(self._queue)
                if ticket == thread.ticket and thread.process.alive:
                    self.time, self.steps = time, self.steps + 1
                    thread.switch()
        finally:
            for thread in self._threads:
                thread.process.alive = False
            for thread in filter(None, self._threads):
                thread.throw()

    def _schedule(self, thread, seconds):
        thread.ticket = next(self._order)
        if seconds is not None:
            heapq.heappush(self._queue, (self.time + max(seconds, 0), thread.ticket, thread))

    def time_module(self):
        return SimpleNamespace(monotonic=lambda: self.time, sleep=self.sleep)

    def threading_module(self):
        def thread(target, **_):
            ended = []

            def work():
                target()
                ended.append(True)

            return SimpleNamespace(start=lambda: self.spawn(work), is_alive=lambda: not ended)

        # No lock of the agent's is held across a call to the outside, where threads change.
        return SimpleNamespace(
            Event=lambda: Event(self),
            Condition=lambda: Condition(self),
            Lock=nullcontext,
            Thread=thread,
        )


class Condition(nullcontext):
    def __init__(self, kernel):
        super().__init__()
        self._kernel, self._waiting = kernel, []

    def notify_all(self):
        for thread in self._waiting:
            self._kernel.wake(thread)

    def wait_for(self, ready, seconds=None):
        kernel = self._kernel
        end = None if seconds is None else kernel.time + seconds
        self._waiting.append(thread := getcurrent())
        try:
            while not ready() and (end is None or end - kernel.time > 1e-9):
                kernel.sleep(end and end - kernel.time)
        finally:
            self._waiting.remove(thread)
        return ready()


class Event:
    def __init__(self, kernel):
        self._set, self._changed = False, Condition(kernel)

    def is_set(self):
        return self._set

    def set(self):
        self._set = True
        self._changed.notify_all()

    def clear(self):
        self._set = False

    def wait(self, seconds=None):
        return self._changed.wait_for(self.is_set, seconds)
