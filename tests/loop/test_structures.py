"""Overrides, cascades and feedforward under faults, on a line with a curved valve and noisy sensors."""

import math
import random

import pytest

from steadyloop import Simulation
from tests.cli.files import PERCENT, write
from tests.rig import merged

FLOW = {
    "period": 0.25,
    "setpoint": 30,
    "pv": {"range": [0, 60], "noise": 0.2},
    "output": PERCENT,
    "model": {"kind": "first_order", "gain": 0.6, "time_constant": 2, "dead_time": 0.6},
    "gains": {"kp": 1.5, "ti": 2},
    "simulation": {"initial": {"output": 50}},
}
PRESSURE = {
    "period": 0.25,
    "setpoint": 6,
    "pv": {"range": [0, 10], "noise": 0.02},
    "output": {"overrides": "flow", "select": "low"},
    "model": {"kind": "first_order", "gain": 0.06, "time_constant": 5, "dead_time": 0.5},
    "gains": {"kp": 15, "ti": 5},
}
LEVEL = {
    "period": 0.25,
    "setpoint": 50,
    "pv": PERCENT | {"noise": 0.05},
    "output": PERCENT,
    "model": {"kind": "integrating", "gain": -0.005, "dead_time": 2},
    "gains": {"kp": -2, "ti": 400},
    "simulation": {"initial": {"output": 50}},
}


class Line:
    """A tank drains through the valve into a main, whose pressure rises with the flow. `wrong` replaces readings."""

    def __init__(self, folder, **loops):
        self.sim, self._gauss = Simulation(write(folder, **loops)), random.Random(1).gauss
        self.level, self.inflow, self.flow, self.pressure, self.back_pressure = 50.0, 30.0, 30.0, 5.0, 2.0
        self._loops = loops

    def run(self, seconds, wrong=None):
        """Gives the valve's positions."""
        positions, noises = [], {"level": 0.05, "flow": 0.2, "pressure": 0.02}
        for _ in range(round(seconds / 0.25)):
            readings = {f"{name}.pv": getattr(self, name) + self._gauss(0, noises[name]) for name in self._loops}
            for name, loop in self._loops.items():
                readings |= {f"{name}.feedforward": self.inflow + self._gauss(0, 0.1)} if "feedforward" in loop else {}
                readings |= {f"{name}.track.when": False} if "track" in loop else {}
            [valve] = self.sim.step(readings | (wrong or {})).values()
            self.flow += (30 * (valve / 50) ** 0.85 * math.sqrt((self.level + 450) / 500) - self.flow) * 0.25 / 2
            self.pressure += (self.back_pressure + 0.1 * self.flow - self.pressure) * 0.25 / 4
            self.level += (self.inflow - self.flow) * 0.25 / 100
            positions.append(valve)
        return positions

    def shows(self, name):
        return self.sim.loops[name]["state"], self.sim.loops[name]["status"]


BLIND = {"pressure.pv": None}


@pytest.mark.parametrize("period", [0.25, 2])
@pytest.mark.parametrize(("interlock", "entry"), [(False, 70), (True, 50)])
def test_a_blind_override_does_not_take_back_an_operators_move(tmp_path, interlock, entry, period):
    flow = FLOW | {"track": {"when": {}, "value": 0}}
    line = Line(tmp_path, flow=flow, pressure=PRESSURE | {"period": period, "gains": {"kp": 5, "ti": 6}})
    line.run(10, {"flow.track.when": interlock})
    line.run(20, BLIND | {"flow.track.when": interlock})
    line.run(1.25, BLIND)
    line.sim.set("flow", mode="manual", output=entry)
    line.run(0.25, BLIND)
    line.sim.set("flow", mode="auto", setpoint=55)
    positions = line.run(60, BLIND)
    assert max(positions) <= entry and positions[0] > entry - 1 and positions[-1] > entry - 1


def test_a_blind_override_still_allows_what_it_did_before_an_operator_closed_the_valve(tmp_path):
    line = Line(tmp_path, flow=FLOW, pressure=PRESSURE)
    line.run(10)
    line.run(5, BLIND)
    line.sim.set("flow", mode="manual", output=20)
    line.run(20, BLIND)
    line.sim.set("flow", mode="auto", setpoint=55)
    assert line.run(60, BLIND)[-1] == pytest.approx(50, abs=1.5)


def test_an_interlock_does_not_take_a_blind_overrides_bound_away(tmp_path):
    line = Line(tmp_path, flow=FLOW | {"track": {"when": {}, "value": 90}}, pressure=PRESSURE)
    line.back_pressure = 3.5
    line.run(60)
    line.run(5, BLIND)
    line.run(2, BLIND | {"flow.track.when": True})
    line.run(40, BLIND)
    assert line.pressure == pytest.approx(6, abs=0.1)


def test_an_override_that_sees_again_goes_on_from_where_the_operator_has_put_the_output(tmp_path):
    line = Line(tmp_path, flow=FLOW, pressure=PRESSURE)
    line.back_pressure = 4.5
    line.run(60)
    line.back_pressure = 0.5
    line.run(5, BLIND)
    line.sim.set("flow", mode="manual", output=85, setpoint=47)
    line.run(30, BLIND)
    line.sim.set("flow", mode="auto")
    assert min(line.run(10, BLIND) + line.run(10)) > 80


def test_a_blind_override_that_is_put_in_manual_keeps_its_bound_until_another_is_entered(tmp_path):
    line = Line(tmp_path, flow=FLOW, pressure=PRESSURE)
    line.run(10)
    line.run(5, BLIND)
    line.sim.set("flow", setpoint=25)
    line.run(20, BLIND)
    line.sim.set("pressure", mode="manual")
    line.sim.set("flow", setpoint=50)
    assert max(line.run(40, BLIND)) == pytest.approx(50, abs=1.5)
    line.sim.set("pressure", output=60)
    assert line.run(40, BLIND)[-1] == 60


def test_one_lost_reading_does_not_turn_an_idle_override_into_a_fixed_limit(tmp_path):
    line = Line(tmp_path, flow=FLOW, pressure=PRESSURE)
    line.run(10)
    line.sim.set("flow", setpoint=28)
    line.run(0.25, BLIND)
    line.sim.set("pressure", mode="manual")
    line.sim.set("flow", setpoint=38)
    line.run(30)
    assert line.flow == pytest.approx(38, abs=0.5)


def test_an_overrides_remote_limit_holds_at_once_when_it_leaves_manual(tmp_path):
    keys = {"mode": "manual", "setpoint": 9, "setpoint_ramp": 0.005, "remote_setpoint": {"range": [0, 10]}}
    line, remote = Line(tmp_path, flow=FLOW, pressure=PRESSURE | keys), {"pressure.remote_setpoint": 6}
    line.back_pressure = 4
    line.run(5, remote)
    line.sim.set("pressure", mode="cascade")
    line.run(60, remote)
    assert line.pressure == pytest.approx(6, abs=0.1)


def test_an_overrides_ramp_never_moves_its_limit_to_the_pv(tmp_path):
    line = Line(tmp_path, flow=FLOW, pressure=PRESSURE | {"setpoint_ramp": 0.005})
    line.pressure, line.back_pressure = 7.5, 4.5
    line.run(60)
    assert line.pressure == pytest.approx(6, abs=0.05)
    line.back_pressure = 2
    line.run(60)
    line.run(5, BLIND)
    line.run(10)
    line.sim.set("pressure", mode="manual")
    line.run(1)
    line.sim.set("pressure", mode="auto")
    line.sim.set("flow", setpoint=36)
    line.run(30)
    assert line.flow == pytest.approx(36, abs=0.5)
    line.sim.set("pressure", setpoint=5)
    line.run(20)
    assert line.flow == pytest.approx(36, abs=0.5)
    line.run(220)
    assert line.pressure == pytest.approx(5, abs=0.05)


OUTER = merged(LEVEL, {"model": {"gain": -0.01}, "simulation": None}) | {"output": {"loop": "flow"}}


def test_an_outer_loop_says_that_its_inner_loop_is_overridden_and_winds_nothing_up(tmp_path):
    line = Line(tmp_path, level=OUTER, flow=FLOW, pressure=PRESSURE)
    line.run(20)
    assert line.shows("level") == ("control", "ok")
    line.back_pressure = 3.5
    line.run(200)
    assert line.shows("level") == ("override", "override: the output of flow is limited") and line.level > 58
    line.back_pressure, proportional = 0, 2 * (line.level - 50)
    line.run(15)
    assert 30 < line.flow < 30 + proportional and line.shows("level") == ("control", "ok")


def test_an_inner_loop_in_cascade_is_not_ok_while_its_outer_loop_only_watches(tmp_path):
    line = Line(tmp_path, level=OUTER | {"watch": True}, flow=FLOW)
    line.run(10)
    assert "level only watches" in line.shows("flow")[1]
    assert [(alarm["loop"], alarm["alarm"]) for alarm in line.sim.alarms] == [("flow", "fault")]
    line.sim.set("flow", mode="auto")
    line.run(1)
    assert line.shows("flow") == ("control", "ok")


@pytest.mark.parametrize("seconds", [0.25, 0.5, 1, 3])
@pytest.mark.parametrize("alone", [True, False])
def test_a_transmitter_that_boots_at_zero_does_not_shut_the_valve_with_its_first_true_reading(tmp_path, alone, seconds):
    calm = PRESSURE | {"gains": {"kp": 15, "ti": 30}}
    loops = {"pressure": calm | {"output": PERCENT, "simulation": FLOW["simulation"]}}
    line = Line(tmp_path, **loops if alone else {"flow": FLOW, "pressure": calm})
    line.back_pressure = 3.5
    before = line.run(200)[-1]
    line.run(5, BLIND)
    line.run(seconds, {"pressure.pv": 0.0})
    assert before == pytest.approx(40, abs=2) and min(line.run(30)) > before - 3


FED = LEVEL | {"feedforward": {"range": [0, 60], "gain": 1.9}}


@pytest.mark.parametrize("lag", [0, 4])
@pytest.mark.parametrize(
    "story",
    [[(20, None), (0.25, 0)], [(5, None), (3, 0)], [(0.25, 10), (1.5, None)], [(0.25, 20), (0.25, None), (0.25, 5)]],
    ids=["boots", "boots slowly", "slides out", "loose wire"],
)
def test_wrong_feedforward_readings_beside_a_fault_leave_the_valve_where_it_was(tmp_path, story, lag):
    line = Line(tmp_path, level=merged(FED, {"feedforward": {"lag": lag}}))
    line.run(20)
    for seconds, reading in story:
        line.run(seconds, {"level.feedforward": reading})
    assert line.run(25)[-1] == pytest.approx(50, abs=2)


def test_feedforward_does_not_undo_a_last_wrong_reading_that_the_feedback_has_long_answered(tmp_path):
    line = Line(tmp_path, level=FED)
    line.run(20)
    line.run(0.25, {"level.feedforward": 20})
    before = line.run(300, {"level.feedforward": None})[-1]
    assert line.run(5)[-1] == pytest.approx(before, abs=1.5)


@pytest.mark.parametrize(("lost", "move"), [(0, 19), (0.25, 19), (0.5, 19), (5, 19), (12, 0)])
def test_a_feedforward_move_outlasts_a_brief_gap_in_the_pv_and_is_no_kick_after_a_long_one(tmp_path, lost, move):
    line = Line(tmp_path, level=FED)
    line.run(20)
    line.inflow = 40
    line.run(lost, {"level.pv": None})
    assert line.run(1)[-1] == pytest.approx(50 + move, abs=1.5)


@pytest.mark.parametrize("max_rate", [None, 5])
@pytest.mark.parametrize("limited_before", [False, True])
def test_the_end_of_a_surge_takes_back_no_more_than_an_override_let_through(tmp_path, max_rate, limited_before):
    pressure = merged(PRESSURE, {"output": {"overrides": "level"}})
    line = Line(tmp_path, level=merged(FED, {"output": {"max_rate": max_rate}}), pressure=pressure)
    line.back_pressure = 3.1 if limited_before else 2
    before = line.run(40)[-1]
    line.inflow = 54
    line.run(30)
    assert line.shows("level")[0] == "override" and line.pressure == pytest.approx(6, abs=0.1)
    line.inflow = 30
    assert min(line.run(30)) > before - 3


@pytest.mark.parametrize("guard", [None, {"low": 20, "high": 80}])
@pytest.mark.parametrize("lag", [0.5, 1, 3])
def test_a_wire_that_breaks_behind_a_filter_leaves_the_valve_held_where_it_was(tmp_path, lag, guard):
    line = Line(tmp_path, level=merged(LEVEL, {"guard": guard, "output": {"max_rate": 20}}))
    positions = line.run(20)
    for scan in range(1, 80):
        positions += line.run(0.25, {"level.pv": -25 + 75 * math.exp(-0.25 * scan / lag)})
    assert line.shows("level")[0] == "safe" and positions == pytest.approx([50] * len(positions), abs=1)


@pytest.mark.parametrize(
    "surge",
    [lambda t: 50 + 11 * t, lambda t: 50 - 11 * t, lambda t: 125 - 75 * math.exp(-t / 4), lambda t: 50 * math.exp(-t)],
    ids=["up", "down", "towards the top", "down to zero"],
)
def test_a_real_surge_that_the_model_rules_out_is_still_answered_and_trips_nothing(tmp_path, surge):
    line, states = Line(tmp_path, level=LEVEL), []
    line.run(20)
    for scan in range(1, 16):
        [valve] = line.run(0.25, {"level.pv": surge(0.25 * scan)})
        states.append(line.shows("level")[0])
    assert set(states[2:]) == {"control"} and abs(valve - 50) > 40


@pytest.mark.parametrize("lag", [1, 3])
def test_a_mended_wire_behind_a_filter_does_not_kick_the_valve(tmp_path, lag):
    line = Line(tmp_path, level=LEVEL)
    positions = line.run(20) + line.run(60, {"level.pv": -25})
    for scan in range(1, 100):
        positions += line.run(0.25, {"level.pv": 50 - 75 * math.exp(-0.25 * scan / lag)})
    assert positions == pytest.approx([50] * len(positions), abs=2)


def test_a_wrong_feedforward_reading_is_undone_though_the_pv_was_lost_with_it(tmp_path):
    line = Line(tmp_path, level=merged(FED, {"output": {"max_rate": 2}}))
    line.run(20)
    line.run(0.25, {"level.feedforward": 0})
    line.run(5, {"level.feedforward": None, "level.pv": None})
    assert line.run(40)[-1] == pytest.approx(50, abs=2)


def test_one_feedforward_reading_between_bad_ones_moves_nothing(tmp_path):
    line = Line(tmp_path, level=FED)
    positions = line.run(20)
    for seconds, reading in ((0.25, None), (0.25, 0), (30, None)):
        positions += line.run(seconds, {"level.feedforward": reading})
    assert positions + line.run(10) == pytest.approx([50] * (len(positions) + 40), abs=2)


@pytest.mark.parametrize("point", ["level.pv", "level.feedforward"])
def test_a_loose_wire_does_not_rob_a_cycling_inflow_of_its_feedforward(tmp_path, point):
    line, draw, levels = Line(tmp_path, level=FED), random.Random(2), []
    for scan in range(800):
        line.inflow = 30 + 12 * math.sin(scan / 32)
        line.run(0.25, {point: None} if draw.random() < 0.15 else {})
        levels.append(line.level)
    assert levels == pytest.approx([50] * 800, abs=1)


def test_feedforward_takes_its_last_move_back_after_a_long_gap_in_the_pv(tmp_path):
    line = Line(tmp_path, level=FED)
    line.run(20)
    line.run(0.25, {"level.feedforward": 20})
    line.run(15, {"level.pv": None})
    assert line.run(1)[-1] == pytest.approx(50, abs=2)
