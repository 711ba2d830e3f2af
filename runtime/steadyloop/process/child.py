"""A helper process on a socket pair, which never outlives its parent. Both ends are here."""

import asyncio
import ctypes
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from steadyloop.process.link import Link
from steadyloop.process.log import logging_to_stderr

_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG


class Child:
    """The parent's end. `module` is run with `python -m`, and calls `run_child`."""

    def __init__(self, module: str) -> None:
        self._module = module
        # Starting a process waits for the disk, so a thread does it. On Linux the child dies with that very thread,
        # and inherits its scheduling: it must last, and exist before the scan takes real-time priority.
        self._thread = ThreadPoolExecutor(1, "child")
        self._thread.submit(int)
        self._process: subprocess.Popen[bytes] | None = None
        self.link: Link | None = None

    async def start(self, receive: Callable[[Any], None]) -> Link:
        loop = asyncio.get_running_loop()
        ours = await loop.run_in_executor(self._thread, self._spawn)
        _, self.link = await loop.create_connection(lambda: Link(receive), sock=ours)
        return self.link

    def _spawn(self) -> socket.socket:
        ours, theirs = socket.socketpair()
        # -P keeps files of the working directory from standing in for modules.
        command = [sys.executable, "-P", "-m", self._module]
        # The tuner's matrices are tiny, and idle BLAS threads would spin on the scan's core.
        environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
        try:
            with theirs:
                if sys.platform == "win32":
                    group = subprocess.CREATE_NEW_PROCESS_GROUP
                    self._process = subprocess.Popen(
                        command, stdin=subprocess.PIPE, env=environment, creationflags=group
                    )
                    assert self._process.stdin
                    with self._process.stdin as pipe:
                        pipe.write(theirs.share(self._process.pid))
                else:
                    # In a session of its own, so that Ctrl-C reaches only the parent, which stops things in order.
                    self._process = subprocess.Popen(
                        command, stdin=theirs.fileno(), env=environment, start_new_session=True
                    )
        except OSError:
            ours.close()
            raise
        return ours

    async def end(self, patience: float) -> None:
        """Close the link, which asks the child to leave, and kill it after `patience` seconds."""
        link, self.link = self.link, None
        if link:
            link.close()
        await asyncio.get_running_loop().run_in_executor(self._thread, self._reap, patience)
        if link:
            link.abort()

    def _reap(self, patience: float) -> None:
        process, self._process = self._process, None
        if process:
            try:
                process.wait(patience)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def run_child(main: Callable[[Link, asyncio.Queue[Any]], Coroutine[Any, Any, None]]) -> None:
    """The child's end. `main` gets the link and its messages, and is cancelled when the link closes."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)  # also when it is frozen or busy
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    if sys.platform == "win32":
        channel = socket.fromshare(sys.stdin.buffer.read())
    else:
        channel = socket.socket(fileno=os.dup(0))

    async def attend() -> None:
        inbox: asyncio.Queue[Any] = asyncio.Queue()
        loop = asyncio.get_running_loop()
        _, link = await loop.create_connection(lambda: Link(inbox.put_nowait), sock=channel)
        if sys.platform != "win32":
            loop.add_signal_handler(signal.SIGTERM, link.close)
        work = asyncio.create_task(main(link, inbox))
        work.add_done_callback(lambda _: link.close())
        await link.closed.wait()
        work.cancel()
        await asyncio.wait([work])
        if not work.cancelled():
            work.result()

    with logging_to_stderr():
        asyncio.run(attend())
    os._exit(0)  # a tuner's thread that is still at work has nobody to answer to
