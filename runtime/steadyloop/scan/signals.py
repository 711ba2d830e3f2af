"""The signals that ask a long-running command to stop."""

import asyncio
import signal
from collections.abc import Callable

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")


def on_stop_signals(stop: Callable[[], object]) -> None:
    """Call `stop` on the running event loop for each of them, until the process ends.

    The handlers outlast the loop, so that a second Ctrl-C cannot turn a clean stop into a failure.
    """
    loop = asyncio.get_running_loop()

    def handle(*_: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(stop)

    for name in _NAMES:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), handle)
