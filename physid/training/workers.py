"""Forked worker processes, for many small starts that threads would only queue at the GIL for."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Generic, TypeVar

from physid.errors import ignoring

# Elsewhere a fork is missing or unsafe, and threads do the work.
CAN_FORK = sys.platform == "linux"
_NUMBER_BYTES = 2
_MOST_JOBS = 4096 // _NUMBER_BYTES  # What any pipe holds without blocking.

Message = TypeVar("Message")
Work = Callable[[int], Iterator[Message]]


class Workers(Generic[Message]):
    """Processes that each take the next job number and send back what `work(number)` yields.

    The caller is one of the `workers`. Its job is `own`, which is 0 until it calls `take`.
    A job that no worker finishes, for whatever reason, is left to it too.
    """

    def __init__(self, work: Work[Message], jobs: int, workers: int) -> None:
        self._workers: dict[Connection, int] = {}
        self._queue, inlet = Pipe(duplex=False)
        numbers = range(1, min(jobs, _MOST_JOBS))
        os.write(inlet.fileno(), b"".join(i.to_bytes(_NUMBER_BYTES) for i in numbers))
        inlet.close()
        self.own: int | None = 0
        # The other threads are idle or only write logs, and a child needs none of them.
        with suppress(OSError), ignoring():
            for _ in range(min(workers, jobs) - 1):
                ours, theirs = Pipe(duplex=False)
                if not (process := os.fork()):
                    _serve(work, self._queue, theirs, [ours, *self._workers])
                theirs.close()
                self._workers[ours] = process

    def take(self) -> None:
        self.own = _next_job(self._queue)

    @property
    def busy(self) -> bool:
        return bool(self._workers)

    def collect(self, seconds: float) -> list[tuple[int, Message]]:
        """Job numbers and messages, as soon as there are any or the time is up."""
        messages = []
        for pipe in wait(list(self._workers), seconds):
            assert isinstance(pipe, Connection)
            try:
                messages.append(pipe.recv())
            except (EOFError, OSError):
                self._dismiss(pipe)
        return messages

    def close(self) -> None:
        for pipe in list(self._workers):
            self._dismiss(pipe)

    def _dismiss(self, pipe: Connection) -> None:
        process = self._workers.pop(pipe)
        pipe.close()
        # Neither is left to do where the host program reaps its children itself.
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)


def _next_job(queue: Connection) -> int | None:
    taken = os.read(queue.fileno(), _NUMBER_BYTES)
    return int.from_bytes(taken) if taken else None


def _serve(
    work: Work[Message], queue: Connection, pipe: Connection, others: list[Connection]
) -> None:
    """A worker's whole life. If the parent dies, the pipe breaks and ends it."""
    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        for other in others:
            other.close()
        while (job := _next_job(queue)) is not None:
            for message in work(job):
                pipe.send((job, message))
    finally:
        os._exit(0)
