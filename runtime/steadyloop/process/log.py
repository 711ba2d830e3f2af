"""Writing to standard error and output without ever waiting for whoever reads them."""

import contextlib
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator

_BACKLOG = 2000  # lines; past that they are dropped, and counted
_LAST_WORDS = 1.0  # s to wait at the end for what is left


class Pipe:
    """Lines for a file descriptor, written by a thread. It takes no lock that the rest of the process could need."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._lines: queue.SimpleQueue[str | logging.LogRecord | None] = queue.SimpleQueue()
        self._dropped = 0
        self._thread = threading.Thread(target=self._drain, name="log", daemon=True)
        self._thread.start()

    def write(self, line: str | logging.LogRecord) -> None:
        if self._lines.qsize() >= _BACKLOG:
            self._dropped += 1
            return
        if self._dropped:
            self._lines.put(f"({self._dropped} lines were dropped, as nobody read them in time)")
            self._dropped = 0
        self._lines.put(line)

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join(_LAST_WORDS)

    def _drain(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(Exception):  # a closed pipe or a full disk must not end the thread
                data = f"{line if isinstance(line, str) else _format(line)}\n".encode(errors="backslashreplace")
                while data:
                    data = data[os.write(self._fd, data) :]


def _format(record: logging.LogRecord) -> str:
    # A line break or an escape in someone's text must not forge an entry or drive the terminal.
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in record.getMessage())
    if record.exc_info:
        text += "\n" + logging.Formatter().formatException(record.exc_info)
    return f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(record.created))} {record.levelname} {text}"


class _Handler(logging.Handler):
    def __init__(self, pipe: Pipe) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self._pipe.write(record)  # formatted in the thread, as a traceback reads source files from the disk


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[None]:
    pipe = Pipe(sys.stderr.fileno())
    handler = _Handler(pipe)
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    for package in ("steadyloop", "steadyloop_drivers"):
        logging.getLogger(package).setLevel(logging.INFO)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        pipe.close()
