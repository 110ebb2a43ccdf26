"""Worker processes that can be ended at any moment.

multiprocessing does not fit: forking copies a process that holds threads and models, spawning imports the user's
`__main__` again, and its pools cannot end one job.
"""

import asyncio
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import weakref
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cascade.common import timing
from cascade.errors import DecoderKilledError, UnavailableError, VideoError

LENGTH = struct.Struct("<Q")
"""The length in bytes that precedes each pickled message."""

Answer = Callable[[Any], Awaitable[Any]]

_START_SECONDS = 120


class WorkerPool:
    def __init__(self, size: int | None, timeout: float) -> None:
        self._slots = asyncio.Semaphore(size or min(8, max(2, os.cpu_count() or 1)))
        self._timeout = timeout
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()
        self._closed = False

    async def run(self, job: str, *arguments: object, answer: Answer | None = None, file: object = None) -> Any:
        """Runs a job in a worker. `answer` replies to the job's questions, in time that the timeout does not count.

        Jobs that name the same `file` go to the same worker while that is free, since it has the file open.
        """
        async with timing.holding(self._slots, "decoder queue"):
            worker = self._take(file)
            try:
                with timing.span(f"decoder {job}", "decoding"):
                    kind, value = await worker.run((job, arguments), answer, self._timeout)
            except BaseException:
                worker.end()
                raise
            finally:
                self._busy.discard(worker)
            self._idle.append(worker)
        if kind == "error":
            raise value
        return value

    def close(self) -> None:
        self._closed = True
        for worker in self._busy:
            worker.interrupt()
        while self._idle:
            self._idle.pop().end()

    def _take(self, file: object) -> "_Worker":
        if self._closed:
            raise UnavailableError("the decoder is closed")
        if file is not None:
            self._idle.sort(key=lambda worker: file in worker.files)
        while self._idle and not self._idle[-1].alive:
            self._idle.pop().end()
        worker = self._idle.pop() if self._idle else _Worker()
        worker.files.append(file)
        self._busy.add(worker)
        return worker


class _Worker:
    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        self._socket.setblocking(False)
        imports = os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path)
        environment = {"PYTHONPATH": imports, "OPENBLAS_NUM_THREADS": "1"}
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "cascade.video.workers.worker", str(theirs.fileno())],
                stdin=subprocess.PIPE,  # Never written to: the worker dies when this closes.
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | environment,
                start_new_session=True,  # Ctrl-C is the parent's to handle.
            )
        self._started = self._interrupted = False
        self.files: deque[object] = deque(maxlen=16)  # The files of its latest jobs.
        self.end = weakref.finalize(self, _end, self._process, self._socket)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def interrupt(self) -> None:
        """Ends the process, and leaves the socket to the task that is waiting on it."""
        self._interrupted = True
        _kill(self._process)

    async def run(self, request: object, answer: Answer | None, timeout: float) -> tuple[str, Any]:
        if not self._started:
            await self._exchange(None, _START_SECONDS)
            self._started = True
        kind, value = await self._exchange(request, timeout)
        while kind == "question" and answer:
            kind, value = await self._exchange(await answer(value), timeout)
        return kind, value

    async def _exchange(self, message: object, timeout: float) -> tuple[str, Any]:
        loop = asyncio.get_running_loop()
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        try:
            async with asyncio.timeout(timeout) as deadline:
                await loop.sock_sendall(self._socket, LENGTH.pack(len(data)) + data)
                while True:
                    (length,) = LENGTH.unpack(await self._read(LENGTH.size))
                    kind, value = pickle.loads(await self._read(length))
                    if kind != "progress":
                        return kind, value
                    deadline.reschedule(loop.time() + timeout)
        except (TimeoutError, EOFError, ConnectionError) as error:
            raise self._failure(isinstance(error, TimeoutError), timeout) from None

    async def _read(self, length: int) -> bytearray:
        data = bytearray(length)
        rest = memoryview(data)
        while rest:
            count = await asyncio.get_running_loop().sock_recv_into(self._socket, rest)
            if not count:
                raise EOFError
            rest = rest[count:]
        return data

    def _failure(self, timed_out: bool, timeout: float) -> Exception:
        self.end()
        if self._interrupted:
            return UnavailableError("the decoder is closed")
        if not self._started:
            return UnavailableError("a decoding process did not start; its error is on standard error")
        if timed_out:
            return VideoError(f"decoding hung, and was ended after {timeout:g} s (decoding.timeout_seconds)")
        if self._process.returncode in (-signal.SIGKILL, -signal.SIGTERM):
            return DecoderKilledError("the decoding process was killed, perhaps for lack of memory")
        return VideoError(f"the video crashed the decoder (exit status {self._process.returncode})")


def _kill(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with suppress(subprocess.TimeoutExpired):  # A read from a dead disk cannot be interrupted.
        process.wait(5)


def _end(process: "subprocess.Popen[bytes]", connection: socket.socket) -> None:
    _kill(process)
    connection.close()
    if process.stdin:
        process.stdin.close()
