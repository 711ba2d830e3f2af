"""The scan's cheaper stand-ins for Python's own sleep and garbage collection."""

import asyncio
import gc
import time
import weakref

from steadyloop.scan.timer import Timer
from tests.scan.test_scanner import scanning
from tests.support import until


async def test_an_exact_wait_is_never_early():
    timer, woken = Timer(), asyncio.Queue()
    for _ in range(50):
        deadline = time.monotonic() + 0.002
        timer.at(deadline, lambda: woken.put_nowait(time.monotonic()), exactly=True)
        assert await woken.get() >= deadline
    timer.close()
    timer.at(deadline + 1000, lambda: woken.put_nowait(timer.closed), exactly=True)
    assert await woken.get() is True


async def test_the_scan_collects_garbage_by_itself(tmp_path):
    class Ring:
        def __init__(self):
            self.next = self

    gc.disable()
    try:
        async with scanning(tmp_path):
            rings = [weakref.ref(Ring()) for _ in range(5000)]
            await until(lambda: not any(ring() for ring in rings))
    finally:
        gc.enable()
