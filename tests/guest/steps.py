"""The steps, in their order. Each goes on from the disk that the one before has left."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.guest import media
from tests.guest.plant import FILE, FIRST_EDIT, PYTHON, UNIT

STEPS = {}
STATE = "/var/lib/steadyloop/tank/surge-tank"
RETUNE = """
import asyncio, json, sys
from asyncua import Client

async def main():
    async with Client("opc.tcp://127.0.0.1:4840", timeout=60) as client:
        node = lambda name: client.get_node("ns=2;s=level" + name)
        before = await node(".Gains.Kp").read_value()
        await node(".Limits.Deviation").write_value(float(sys.argv[1]))
        answer = await node("").call_method("2:Retune")
        print(json.dumps([*answer, before, await node(".Gains.Kp").read_value()]))

asyncio.run(main())
"""


def step(function):
    STEPS[function.__name__.replace("_", "-")] = function
    return function


def _install(plant, version):
    plant.bring(version)
    assert plant.sh("ls /sys/class/net") == "lo"
    assert "Installed." in plant.type(*media.commands("Install")[1:], folder=f"/media/{version}")


def _retune(plant, deviation):
    said = plant.sh(f"{PYTHON} - {deviation}", RETUNE.encode())
    accepted, message, before, after = json.loads(said.splitlines()[-1])
    assert accepted and abs(after) > abs(before), message
    plant.sh(f"echo {after} >/root/kp")


def _assert_kept(plant, setpoint):
    """This setpoint, and the gains of the last retune."""
    loop = plant.status()
    assert loop["setpoint"] == setpoint and loop["gains"]["kp"] == pytest.approx(float(plant.sh("cat /root/kp"))), loop


def _change_setpoint(plant):
    setpoint = 51 if plant.loop()["setpoint"] == 50.5 else 50.5
    assert plant.set_setpoint(setpoint)[0] == 200
    return setpoint


@step
def install(plant):
    """The last release, with no network."""
    _install(plant, "first")


@step
def control(plant):
    """A loop against `steadyloop plant`, whose inflow rises after 10 s."""
    plant.start_plc("/media/first/config/surge-tank.yaml")
    said = plant.follow("Add a controller", folder="/media/first", edit=FIRST_EDIT)
    assert "every point reads well" in said, said
    plant.wait_until_served("/api/loops", r'"output": ?4[1-9]')
    assert plant.sh(f"stat -c %U /proc/{plant.show('MainPID')}") == "steadyloop"
    _retune(plant, 4)


@step
def upgrade(plant):
    """To the working tree, with the state and without a bump."""
    plant.bring("new")
    setpoint = _change_setpoint(plant)
    oldest = plant.http("/api/history.csv?start=0")[1].splitlines()[1]
    with plant.without_a_bump():
        print(plant.follow("Upgrade", folder="/media/new"))
    assert plant.sh("readlink -f /opt/steadyloop/current") in plant.sh(f"cat /proc/{plant.show('MainPID')}/cmdline")
    _assert_kept(plant, setpoint)
    assert plant.http("/api/history.csv?start=0")[1].splitlines()[1].split(",")[:5] == oldest.split(",")[:5]


@step
def retune(plant):
    """Over OPC UA."""
    with plant.without_a_bump():
        _retune(plant, 3.5)


@step
def reload(plant):
    """A wrong file changes nothing, and a good one is taken up by the running process."""
    scan = plant.show("MainPID")
    with plant.without_a_bump():
        assert "failed" in plant.follow("Change the file", edit="s/setpoint: .*/setpiont: 49/", check=False)
        assert "setpiont" in plant.sh(f"journalctl -u {UNIT} -n 20")
        plant.follow("Change the file", edit="s/setpiont/setpoint/")
    assert plant.show("MainPID") == scan and plant.loop()["setpoint"] == 49


@step
def realtime(plant):
    """Priority, locked memory and a core that stays awake, without root. It is turned on by a restart with a hold."""
    line = re.search(r"^realtime: .*", media.section("Real time"), re.M)[0].replace("cpu: 3", "cpu: 0")  # one core
    plant.type(f"sudoedit {FILE}", edit=f"/^realtime/d\n/^version/a {line}")
    with plant.without_a_bump():
        plant.follow("Restart without moving a valve")
    scan = plant.show("MainPID")
    assert re.search(r"SCHED_FIFO.*\n.*priority: 40", plant.sh(f"chrt -p {scan}")), plant.journal()
    status = plant.sh(f"cat /proc/{scan}/status")
    assert re.search(r"CapEff:\s+0+\n", status) and re.search(r"VmLck:\s+[1-9]", status), status
    members = f"/sys/fs/cgroup{plant.show('ControlGroup')}/cgroup.procs"
    policies = re.findall(r"policy: (SCHED_[A-Z]+)", plant.sh(f"xargs -n1 chrt -p <{members}"))
    assert sorted(policies) == ["SCHED_FIFO", "SCHED_IDLE", "SCHED_OTHER"], policies
    before, after = plant.sh("head -1 /proc/stat; sleep 2; head -1 /proc/stat").splitlines()
    assert before.split()[4] == after.split()[4], "the core was idle"
    assert "running without" not in plant.journal()
    # An emulated core that never sleeps would slow all later steps. This takes effect at the next start.
    plant.type(f"sudoedit {FILE}", edit="s/keep_awake: true/keep_awake: false/")


@step
def watchdog(plant):
    """systemd replaces a frozen controller."""
    setpoint, scan = _change_setpoint(plant), plant.show("MainPID")
    with plant.without_a_bump():
        plant.follow("What has been tried")
        plant.wait_for(f"! test -d /proc/{scan}", 30)
    assert "Watchdog timeout" in plant.sh(f"journalctl -u {UNIT} -n 100")
    _assert_kept(plant, setpoint)


@step
def full_disk(plant):
    """The loop runs on, also through a restart, and storing resumes when there is room."""
    setpoint = _change_setpoint(plant)
    try:
        with plant.without_a_bump():
            plant.sh("fallocate -l 4G /full; for n in 1 2 3; do sync; cat /dev/zero >>/full; done", check=False)
            plant.wait_until_served("/metrics", r"^steadyloop_storage_failing.* 1")
            status, text = plant.set_setpoint(48)
            print(f"  a change on the full disk: {status} {text}")
            assert status in (200, 503)  # a file may have room left inside it
            setpoint = 48 if status == 200 else setpoint
            plant.follow("Restart without moving a valve")
            _assert_kept(plant, setpoint)
    finally:
        plant.sh("rm /full; sync")
    _change_setpoint(plant)
    plant.wait_until_served("/metrics", r'^steadyloop_storage_failing.*"history".* 0')


@step
def power_cut(plant):
    """Straight after a change was accepted."""
    setpoint = _change_setpoint(plant)
    plant.guest.cut_power()
    plant.guest.boot()
    _assert_kept(plant, setpoint)
    for name in plant.sh(f"ls {STATE}/*.db").split():
        assert plant.sh(f"sqlite3 -readonly {name} 'pragma integrity_check'") == "ok", name
    assert "damaged" not in plant.sh(f"ls {STATE}")


@step
def replace(plant):
    """Back up, remove everything, install the working tree afresh, and restore."""
    setpoint = _change_setpoint(plant)
    stopped, running = media.commands("Back up")
    stop, uninstall = media.commands("Uninstall")
    plant.type(running, stop, stopped)
    assert plant.sh("sqlite3 /home/technician/state.db 'select name from loops'") == "level"
    plant.sh("systemctl stop plc")
    plant.guest.plug_in(plant.media)
    plant.type(f"{uninstall} --purge", folder="/media/new")
    plant.sh("for top in /opt /etc /var/lib; do test ! -e $top/steadyloop; done")
    _install(plant, "new")
    plant.start_plc("/media/new/config/surge-tank.yaml")
    plant.follow("Replace the computer")
    _assert_kept(plant, setpoint)


@step
def tuner(plant):
    """The tuner's tests, against the installed version. PYTEST_ADDOPTS chooses among them."""
    folder = plant.media / "tests"
    shutil.rmtree(folder, ignore_errors=True)
    for part in ("tests", "config"):
        shutil.copytree(media.ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__", "node*"))
    (folder / "tests/conftest.py").unlink()  # it needs a browser
    tools = ["install", "--quiet", f"--target={folder}", f"--constraint={media.ROOT}/constraints.txt", "pytest"]
    subprocess.run([sys.executable, "-m", "pip", *tools], check=True)
    plant.guest.plug_in(plant.media)
    plant.sh(f"systemctl stop {UNIT} plc")
    options = f"-q -W error -p no:cacheprovider --import-mode=importlib {os.environ.get('PYTEST_ADDOPTS', '')}"
    print(plant.sh(f"cd /media/tests; {PYTHON} -m pytest {options} tests/tuning"))
