"""The watch on tuning limits, with the real tuner and controllers on a plant that is integrated here."""

import math
import random
from collections import deque
from dataclasses import replace
from functools import cache

import pytest

from steadyloop.alarms.limits import response_time
from steadyloop.control.build import build_controller
from steadyloop.records.alarms import Alarms
from steadyloop.tuning.tune import solve
from tests.records.bench import T0, make_station, sample

STEPS = {"load_step": 10, "setpoint_step": 2}
DESIGNS = {
    "tank": {
        "model": {"kind": "integrating", "gain": -0.02, "dead_time": 0.3},
        "tuning": STEPS | {"limits": {"deviation": 2, "output": 14, "output_rate": 2, "overshoot": 0.2}},
        "period": 0.25,
    },
    "heater": {
        "model": {"kind": "first_order", "gain": 2, "time_constant": 20, "dead_time": 2},
        "tuning": STEPS | {"limits": {"deviation": 6, "output": 13, "output_rate": 3, "overshoot": 0}},
        "pv": {"range": [0, 100], "filter": 1},
        "period": 0.5,
    },
    "pipe": {
        "model": {"kind": "first_order", "gain": 1, "time_constant": 5, "dead_time": 10},
        "tuning": STEPS | {"limits": {"deviation": 9.8, "output": 12, "output_rate": 1, "overshoot": 0.1}},
        "controller": "smith",
        "period": 0.5,
    },
}
tuned = cache(solve)


class Plant:
    """Its limits are set to the very peaks that the tuner predicts, so that the watch has no slack."""

    def __init__(self, folder, design, *, gain=1.0, delay=1.0, noise=0.0, damping=0.0, start=50.0):
        self.station, changes = make_station(folder, loop=DESIGNS[design] | {"gains": None})
        self.loop = self.station.loops["level"]
        self.alarms, self.raised = Alarms(self.station, changes, lambda entry: None), {}
        self.alarms.listeners.append(lambda alarm: self.raised.setdefault(alarm.name, alarm.message))
        tuning = tuned(self.loop.settings.problem)
        problem, peaks = tuning.problem, tuning.peaks
        limits = replace(problem.limits, deviation=peaks.deviation, output=peaks.output, output_rate=peaks.output_rate)
        self.loop.settings = replace(self.loop.settings, problem=replace(problem, limits=limits), law=tuning.law)
        self.station.updated(self.loop)
        self.model, self.period, self.pace = problem.model, problem.period, response_time(problem, tuning.law)
        self.controller = build_controller(tuning.law, self.period, (0, 100))
        self.controller.reset(start, 50.0)
        self.gain, self.noise, self.random = gain * self.model.gain, noise, random.Random(1)
        self.damping, self.error = damping, 0.0
        self.pipe = deque([0.0] * round(delay * self.model.dead_time / self.period))
        self.time, self.pv, self.output, self.setpoint, self.load = T0, start, 50.0, 50.0, 0.0

    def run(self, response_times=15, held=None, **keys):
        """The alarms raised so far. With `held`, the output stays there."""
        for _ in range(round(response_times * self.pace / self.period)):
            self.error = self.damping * self.error + self.random.gauss(0, self.noise)
            pv = self.pv + self.error
            if held is not None:
                self.controller.reset(pv, held)
            self.output = self.controller.step(self.setpoint, pv) if held is None else held
            values = {"setpoint": self.setpoint, "output": self.output, "saturated": self.output in (0, 100)}
            self.station.take_samples([sample(self.time, pv, **values, **keys)])
            self.pipe.append(self.output - 50 - self.load)
            push = self.gain * self.pipe.popleft()
            if self.model.kind == "integrating":
                self.pv += push * self.period
            else:
                self.pv += (50 + push - self.pv) * -math.expm1(-self.period / self.model.time_constant)
            self.time += self.period
        return set(self.raised)


@pytest.mark.parametrize(("noise", "damping"), [(0, 0), (0.05, 0), (1, 0), (0.1, 0.9)])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_true_model_raises_nothing(tmp_path, design, noise, damping):
    plant = Plant(tmp_path, design, noise=noise, damping=damping, start=30.0)
    assert not plant.run(25), "start-up"
    for plant.load in (10, 20, 10, 0):
        assert not plant.run(9.3), "design steps, one on another"
    for plant.setpoint in (52, 50, 70, 50):
        assert not plant.run(14), "setpoint steps, designed for or not"
    for plant.setpoint in (52, 54, 56, 50):
        assert not plant.run(0.5), "setpoint steps in quick succession"
    for keys in ({"mode": "manual"}, {"state": "test"}, {"state": "follow"}):
        plant.run(14)
        plant.run(2, held=70.0, **keys)
        assert not plant.run(3), keys
    plant.run(12)
    for _ in range(60):
        plant.load += 0.5
        assert not plant.run(1), "a drift to three times the design step"
    plant.load += 20  # and the watch is awake after all that
    assert plant.run(5) or noise == 1


@pytest.mark.parametrize("design", DESIGNS)
def test_an_upset_past_the_design_step_is_reported_and_clears(tmp_path, design):
    plant = Plant(tmp_path, design, noise=0.005)
    plant.run(10)
    plant.load = 18
    assert plant.run() == {"limit_deviation", "limit_output", "limit_output_rate"}
    assert "model is wrong, or the upset was larger than the load_step of 10 %" in plant.raised["limit_deviation"]
    assert {alarm.state for alarm in plant.alarms.of("level")} == {"cleared, unacknowledged"}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_wrong_gain_is_reported_at_the_design_step(tmp_path, design):
    plant = Plant(tmp_path, design, gain=2, noise=0.002)
    assert not plant.run(3)
    plant.load = -10
    assert "limit_output_rate" in plant.run()


@pytest.mark.parametrize("direction", [1, -1])
def test_overshoot_from_a_wrong_dead_time(tmp_path, direction):
    plant = Plant(tmp_path, "heater", delay=6)
    plant.run(3)
    plant.setpoint += 2 * direction
    assert "limit_overshoot" in plant.run() and "limit_deviation" not in plant.raised


def test_a_load_soon_after_a_setpoint_step_is_no_overshoot(tmp_path):
    plant = Plant(tmp_path, "heater")
    plant.run(3)
    plant.setpoint = 52
    plant.run(4)
    plant.load = -10
    assert not plant.run()


def test_a_loop_that_never_settles_is_reported(tmp_path):
    plant = Plant(tmp_path, "heater", gain=3, delay=4, start=49.0)
    assert "limit_deviation" in plant.run(40)


def test_a_loop_that_starts_at_rest_is_judged_early(tmp_path):
    plant = Plant(tmp_path, "tank", noise=0.005)
    plant.run(0.4)
    plant.load = 18
    assert plant.run() >= {"limit_deviation", "limit_output"}


@pytest.mark.parametrize("imbalance", [0, 0.5, 1, 2, 5, 25])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_start_out_of_balance_and_an_early_design_step_raise_nothing(tmp_path, design, imbalance):
    plant = Plant(tmp_path, design)
    plant.load = imbalance
    plant.run(0.4)
    plant.load += 10
    assert not plant.run()
