"""With no key for them, the faults of the field are caught, and a healthy loop is left in peace."""

import math
import random

import pytest

from benchmarks import calm
from steadyloop import Simulation
from tests.cli.files import PERCENT, write
from tests.rig import merged

TANK = {
    "period": 1,
    "setpoint": 50,
    "pv": PERCENT | {"noise": 0.02},
    "output": PERCENT | {"safe": 100},
    "model": {"kind": "integrating", "gain": -0.005, "dead_time": 2},
    "tuning": {"load_step": 10, "limits": {"deviation": 3, "sensitivity": 1.5}},
    "simulation": {"initial": {"output": 40}},
}
NO_MODEL = {"model": None, "tuning": None, "gains": {"kp": -3, "ti": 300}}


class Tank:
    """Its outlet gives more from a fuller tank."""

    def __init__(self, folder, **changes):
        self.sim, self._gauss = Simulation(write(folder, level=merged(TANK, changes))), random.Random(1).gauss
        self.level, self.inflow, self.outlet, self.readings = 50.0, 40.0, lambda valve: valve, {}
        self._backup = "backup" in changes.get("pv", {})
        self.run(100)

    def run(self, seconds, until=None):
        valves = []
        for _ in range(seconds):
            points = ["level.pv", *["level.pv.backup"] * self._backup]
            valves += self.sim.step({key: self.level + self._gauss(0, 0.02) for key in points} | self.readings).values()
            outflow = self.outlet(valves[-1]) * (0.8 + 0.004 * self.level)
            self.level = min(max(self.level + 0.005 * (self.inflow - outflow), 0), 100)
            if until in self.active():
                break
        return valves

    def active(self):
        return {alarm["alarm"] for alarm in self.sim.alarms if alarm["active"] and alarm["priority"] != "low"}


@pytest.mark.parametrize("reading", [-2.5, 106.25], ids=["3.6 mA", "21 mA"])
def test_a_failure_current_is_no_level(tmp_path, reading):
    alone, backed = Tank(tmp_path), Tank(tmp_path, pv={"backup": PERCENT})
    alone.readings = backed.readings = {"level.pv": reading}
    assert alone.run(10)[-1] == 100 and alone.active() == {"bad_pv"}
    assert backed.run(300)[-1] == pytest.approx(40, abs=1) and backed.active() == {"backup"}


@pytest.mark.parametrize("damping", [1, 3, 8, None], ids=["1 s", "3 s", "8 s", "boots at 0"])
def test_the_loop_goes_back_to_a_mended_transmitter_only_once_that_has_settled(tmp_path, damping):
    tank, noise, valves = Tank(tmp_path, pv={"backup": PERCENT}), random.Random(2), []
    tank.readings = {"level.pv": -25}
    tank.run(1000)
    for time in range(80):
        short = 75 * math.exp(-time / damping) if damping else tank.level * (time < 8)
        tank.readings = {"level.pv": tank.level - short + noise.gauss(0, 0.02)}
        valves += tank.run(1)
    assert valves == pytest.approx([40] * 80, abs=2) and tank.sim.loops["level"]["status"] == "ok"


def test_a_backup_that_has_long_disagreed_stands_in_only_for_a_lasting_fault(tmp_path):
    tank, valves = Tank(tmp_path, pv={"backup": PERCENT}), []
    blocked = tank.readings = {"level.pv.backup": 0}
    tank.run(30)
    for wrong in ([None], [90], [None, None]):
        for reading in wrong:
            tank.readings = blocked | {"level.pv": reading}
            valves += tank.run(1)
        tank.readings = blocked
        valves += tank.run(10)
    assert valves == pytest.approx([40] * 34, abs=0.5) and tank.active() == {"disagree"}
    tank.readings = blocked | {"level.pv": None}
    tank.run(5)
    assert (tank.sim.loops["level"]["pv"], tank.sim.loops["level"]["state"]) == (0, "control")
    tank.readings = blocked
    tank.run(3)
    assert tank.sim.loops["level"]["pv"] == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize(("blocked_for", "lost", "back_in"), [(0, 1, 3), (5, 1, 3), (5, 20, 3), (-5, 20, 10)])
def test_a_wrong_backup_does_not_keep_the_loop(tmp_path, blocked_for, lost, back_in):
    """It goes wrong before the first is lost, in the same scan, or meanwhile."""
    tank = Tank(tmp_path, pv={"backup": PERCENT})
    for time in range(-10, lost + 10):
        tank.readings = {"level.pv.backup": 30} if time >= -blocked_for else {}
        tank.readings |= {"level.pv": None} if 0 <= time < lost else {}
        tank.run(1)
        if time >= lost + back_in - 1:
            assert tank.sim.loops["level"]["pv"] == pytest.approx(tank.level, abs=0.5)


def test_a_reading_that_is_lost_now_and_then_does_not_leave_the_loop_on_a_stuck_backup(tmp_path):
    tank, noise = Tank(tmp_path, pv={"backup": PERCENT}), random.Random(1)
    for time in range(60):
        stuck = {"level.pv.backup": 50 - min(time, 15) + noise.gauss(0, 0.02)}
        tank.readings = stuck | ({"level.pv": None} if time < 20 or time % 8 == 0 else {})
        tank.run(1)
    assert tank.sim.loops["level"]["pv"] == pytest.approx(tank.level, abs=0.5)


@pytest.mark.parametrize("share", [0.5, 0.7, 1])
def test_a_backup_that_disagrees_stands_in_before_the_loop_trips(tmp_path, share):
    tank, wire = Tank(tmp_path, pv={"backup": PERCENT}, after_fault="manual"), random.Random(1)
    for time in range(300):
        lost = {"level.pv": None} if time > 30 and wire.random() < share else {}
        tank.readings = {"level.pv.backup": tank.level + 8 + wire.gauss(0, 0.02)} | lost
        tank.run(1)
    assert tank.sim.loops["level"]["mode"] == "auto"


def test_a_noisy_reading_that_stands_still_is_frozen(tmp_path):
    tank = Tank(tmp_path)
    tank.readings, tank.inflow = {"level.pv": 50.0}, 60
    tank.run(1000, until="bad_pv")
    assert tank.level < 55 and "frozen" in tank.sim.loops["level"]["status"]


def test_a_frozen_reading_that_changes_once_is_soon_frozen_again(tmp_path):
    tank = Tank(tmp_path, pv={"backup": PERCENT})
    tank.readings = {"level.pv": 50.02}
    tank.run(3600)
    tank.readings = {"level.pv": 49.8}
    tank.run(60)  # twice as long as at first, in case it has only become slower
    assert "frozen" in tank.sim.loops["level"]["status"]


def test_so_is_one_that_should_be_noisy_and_has_never_moved(tmp_path):
    """At the setpoint the output rests, so a healthy level may well stay on one count of a coarse converter."""
    for changes, reading, frozen in (({}, 55, True), ({"pv": {"noise": None}}, 55, False), ({}, 50, False)):
        sim = Simulation(write(tmp_path, level=merged(TANK, changes)))
        while sim.time < 610:
            sim.step({"level.pv": reading})
        assert ("frozen" in sim.loops["level"]["status"]) == frozen


def test_a_spike_does_not_reach_the_valve(tmp_path):
    tank = Tank(tmp_path, pv={"filter": 0})
    tank.readings = {"level.pv": 90.0}
    valves = tank.run(1)
    tank.readings = {}
    assert valves + tank.run(20) == pytest.approx([40] * 21, abs=1) and tank.sim.alarms == []


@pytest.mark.parametrize(
    ("changes", "outlet", "inflow", "by"),
    [
        ({}, lambda valve: 0, 40, 65),
        ({}, lambda valve: 40, 50, 80),
        ({}, lambda valve: 80 - valve, 43, 70),
        ({"tuning": {"weights": "averaging", "limits": {"deviation": 15}}}, lambda valve: 0, 40, 80),
        (NO_MODEL, lambda valve: 0, 40, 92),
        (NO_MODEL | {"gains": {"kp": 3, "ti": 300}}, lambda valve: valve, 43, 92),
    ],
    ids=["a trip", "a stuck valve", "reversed", "a trip under averaging", "a trip with no model", "the wrong sign"],
)
def test_a_pv_that_does_not_answer_gets_a_high_alarm_before_the_tank_is_full(tmp_path, changes, outlet, inflow, by):
    tank = Tank(tmp_path, **changes)
    tank.outlet, tank.inflow = outlet, inflow
    tank.run(3000, until="no_response")
    assert "no_response" in tank.active() and 50 < tank.level < by
    assert "does not answer the output" in tank.sim.loops["level"]["status"]
    if "gains" not in changes:
        tank.outlet = lambda valve: valve
        tank.run(3000)
        assert "no_response" not in tank.active() and tank.sim.loops["level"]["status"] == "ok"


def test_a_load_that_is_too_much_for_a_while_is_no_such_fault(tmp_path):
    tank = Tank(tmp_path)
    tank.inflow = 125
    while tank.level < 85:
        tank.run(1)
    assert "no_response" not in tank.active() and "saturated" in {alarm["alarm"] for alarm in tank.sim.alarms}


def test_random_healthy_loops_raise_nothing(tmp_path):
    """benchmarks/calm.py has a week on each of 100."""
    runs = list(filter(None, (calm.run(seed, tmp_path, 4000) for seed in range(1000, 1016))))
    assert len(runs) > 12 and not any(alarms for alarms, _, _ in runs)
    assert sum(lost for _, lost, _ in runs) <= sum(scans for _, _, scans in runs) / 10_000
