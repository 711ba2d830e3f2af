"""Priority, affinity and overload. The kernel's calls are stood in for, except where a test needs the real right."""

import contextlib
import logging
import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from steadyloop.config.schema import Realtime
from steadyloop.process import realtime
from tests.rig import running, write_config
from tests.support import until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

WITH_PRIORITY = "import os; os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))"


class Computer:
    def __init__(self):
        self.now = self.used = 0.0
        self.priority = 0

    def set_scheduler(self, thread, policy, parameters):
        self.priority = parameters.sched_priority if policy & os.SCHED_FIFO else 0

    def work(self, scheduling, seconds, load):
        for _ in range(round(seconds / 0.25)):
            self.now, self.used = self.now + 0.25, self.used + 0.25 * load
            scheduling.check_load()


@pytest.fixture
def computer(monkeypatch, caplog):
    computer = Computer()
    caplog.set_level(logging.INFO, realtime.__name__)
    clocks = SimpleNamespace(monotonic=lambda: computer.now, thread_time=lambda: computer.used)
    monkeypatch.setattr(realtime, "time", clocks)
    monkeypatch.setattr(realtime, "_lock_memory", lambda: True)
    monkeypatch.setattr(realtime, "_ask_for_short_slices", lambda: None)
    monkeypatch.setattr(os, "sched_setscheduler", computer.set_scheduler)
    return computer


def test_an_overloaded_scan_gives_up_its_priority_and_says_so_once(computer, caplog):
    scheduling = realtime.Scheduling(Realtime(priority=50))
    computer.work(scheduling, 5, load=0.8)
    assert (computer.priority, caplog.messages) == (50, [])
    computer.work(scheduling, 0.5, load=0.95)
    assert computer.priority == 0
    for _ in range(10):  # other programs now take their share of the core
        computer.work(scheduling, 10, load=0.5)
        computer.work(scheduling, 1, load=0.9)
        assert computer.priority == 0
    [message] = caplog.messages
    assert "overloaded (95% of a core)" in message and "gives up real-time priority" in message
    computer.work(scheduling, 31, load=0.3)
    assert (computer.priority, caplog.messages[1:]) == (50, ["the scan is no longer overloaded"])


def test_overload_is_told_without_realtime_too(computer, caplog):
    scheduling = realtime.Scheduling(None)
    computer.work(scheduling, 5, load=1)
    computer.work(scheduling, 31, load=0)
    assert "overloaded" in caplog.messages[0] and "priority" not in caplog.messages[0]
    assert computer.priority == 0


def test_without_the_rights_there_is_one_warning(computer, caplog, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    monkeypatch.setattr(os, "sched_setaffinity", refuse)
    monkeypatch.setattr(realtime, "_lock_memory", lambda: False)
    computer.work(realtime.Scheduling(Realtime(priority=50, cpu=1)), 60, load=0.1)
    [record] = caplog.records
    assert record.levelno == logging.WARNING
    assert all(words in record.message for words in ("cpu 1", "LimitRTPRIO", "LimitMEMLOCK"))


def test_short_slices_leave_the_nice_value_alone():
    code = "import os; from steadyloop.process.realtime import Scheduling; n = os.nice(1); Scheduling(None); "
    assert subprocess.run([sys.executable, "-c", code + "assert os.nice(0) == n"]).returncode == 0


async def test_the_service_inherits_neither_priority_nor_core(tmp_path):
    if subprocess.run([sys.executable, "-c", WITH_PRIORITY], capture_output=True).returncode:
        pytest.skip("needs the right to real-time priority")
    cores = os.sched_getaffinity(0)
    path = write_config(tmp_path, realtime={"priority": 1, "cpu": max(cores)}, opcua=False)

    def scheduling(process):
        return os.sched_getscheduler(process.pid) & ~os.SCHED_RESET_ON_FORK, os.sched_getaffinity(process.pid)

    async with running("run", path, "--simulate", "--duration", 120, servers=["web"]) as run:
        scan = psutil.Process(run.process.pid)
        assert scheduling(scan) == (os.SCHED_FIFO, {max(cores)})
        [first] = [child for child in scan.children() if "steadyloop.service" in child.cmdline()]
        first.kill()  # the next one is started by a scan that already has its priority
        await until(lambda: run.log().count("web: listening") == 2, 90)
        assert [scheduling(child) for child in scan.children()] == [(os.SCHED_OTHER, cores)] * 2


@pytest.mark.parametrize("pinned", [True, False])
async def test_keep_awake_spins_at_the_lowest_priority_and_never_outlives_the_scan(tmp_path, pinned):
    cores = {max(os.sched_getaffinity(0))} if pinned else os.sched_getaffinity(0)
    path = write_config(tmp_path, realtime={"keep_awake": True} | ({"cpu": max(cores)} if pinned else {}), opcua=False)
    async with running("run", path, "--simulate", "--duration", 120, servers=["web"]) as run:
        scan = psutil.Process(run.process.pid)
        spinners = [child for child in scan.children() if "-S" in child.cmdline()]
        await until(lambda: all(os.sched_getscheduler(each.pid) == os.SCHED_IDLE for each in spinners), 60)
        assert sorted(core for each in spinners for core in each.cpu_affinity()) == sorted(cores)
        assert {each.status() for each in spinners} == {psutil.STATUS_RUNNING}
        scan.kill()
        await until(lambda: not any(map(is_alive, spinners)), 60)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


BUSY_PARENT = """
import os, time
from steadyloop.process.workers import workers
pool = workers()
pool.submit(print, "chatter", flush=True).result()
print(pool.submit(os.getpid).result(), flush=True)
pool.submit(time.sleep, 120).result()
"""


async def test_a_worker_prints_no_result_and_never_outlives_its_parent():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", BUSY_PARENT], **pipes) as parent:
        try:
            worker = psutil.Process(int(parent.stdout.readline()))
            assert worker.nice() == psutil.Process().nice()  # or a start would wait for every other program
        finally:
            parent.kill()
    await until(lambda: not is_alive(worker), 60)
