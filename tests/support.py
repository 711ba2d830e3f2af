"""Helpers that tests of every part share."""

import asyncio
import inspect
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
STEADYLOOP = [sys.executable, "-m", "steadyloop"]
# Flags for Chromium.
OFF_THE_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def needs(*tools):
    """Skip a test, with the reason, on a machine without these programs."""
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


async def until(condition, timeout=30):
    """Wait for a plain or async callable to give something true, and return that."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        assert time.monotonic() < deadline, f"still false after {timeout} s: {inspect.getsource(condition).strip()}"
        await asyncio.sleep(0.01)


def cli(*arguments, **options):
    """Run the command line to its end, as a user would."""
    return subprocess.run([*STEADYLOOP, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)
