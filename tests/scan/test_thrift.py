"""The scan's cheaper stand-ins for Python's own time-out, sleep and garbage collection."""

import asyncio
import gc
import time
import weakref

import pytest

from steadyloop.scan.patience import Patience
from steadyloop.scan.timer import Timer
from tests.scan.test_scanner import scanning
from tests.support import until


async def test_patience_is_for_each_call_and_not_for_their_sum():
    patience, start = Patience(0.2), time.monotonic()
    while time.monotonic() < start + 0.5:
        with patience:
            await asyncio.sleep(0)
    for pause in (0, 0.3):  # with its timer still set, and after that has fired on no call
        await asyncio.sleep(pause)
        with patience:
            pass
        start = time.monotonic()
        with pytest.raises(TimeoutError), patience:
            await asyncio.Future()
        assert time.monotonic() - start >= 0.2
        assert not asyncio.current_task().cancelling()


async def test_patience_lets_a_cancellation_through_even_as_it_runs_out():
    async def call():
        with Patience(0.01):
            try:
                await asyncio.Future()
            finally:
                task.cancel()

    task = asyncio.create_task(call())
    await asyncio.wait([task])
    assert task.cancelled()


async def test_an_exact_wait_is_never_early():
    timer = Timer()
    for _ in range(50):
        deadline = time.monotonic() + 0.002
        assert await timer.exactly(deadline)
        assert time.monotonic() >= deadline
    timer.close()
    assert not await timer.exactly(deadline + 1000)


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
