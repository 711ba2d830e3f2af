"""A station that is handed the scans of a simulated plant, in virtual time."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from steadyloop.control.build import build_controller
from steadyloop.control.controller import OTHER
from steadyloop.settings.design import design_problem
from steadyloop.station.health import Health
from steadyloop.terms.messages import Sample
from steadyloop.tuning.tune import solve
from tests.health.loops import Valve
from tests.records.bench import T0, make_station

HEATER = {
    "period": 0.5,
    "pv": {"range": [0, 100], "unit": "°C", "noise": 0.1},
    "gains": None,
    "model": {"kind": "first_order", "gain": 1.5, "time_constant": 30, "dead_time": 3},
    "tuning": {"load_step": 10, "limits": {"deviation": 7, "output_rate": 4}, "uncertainty": 0.15},
}
TANK = HEATER | {
    "pv": {"range": [0, 100], "unit": "%", "noise": 0.1},
    "model": {"kind": "integrating", "gain": -0.02, "dead_time": 1},
    "tuning": {"load_step": 10, "limits": {"deviation": 5, "output_rate": 2}, "uncertainty": 0.15},
}
FLOW = {
    "period": 0.1,
    "model": {"kind": "first_order", "gain": 1.2, "time_constant": 1, "dead_time": 0.3},
    "gains": {"kp": 0.6, "ki": 0.6},
}


def catch_up(health):
    """In virtual time, in place of its thread."""
    while not health._jobs.empty():
        job = health._jobs.get_nowait()
        job.finish(job.work())


class Board:
    """In place of the alarm list."""

    def __init__(self):
        self.active, self.raised = {}, []

    def report(self, loop, name, message, when=None):
        if message is None:
            self.active.pop(name, None)
        elif name not in self.active:
            self.active[name] = message
            self.raised.append((name, when - T0))


class Watched:
    """One loop. Change the plant through the attributes between two calls of `run`."""

    def __init__(self, folder, loop, seed=0):
        self.station, _ = make_station(folder, loop=loop)
        self.loop = self.station.loops["level"]
        self.period = self.loop.config.period
        self.controller = None
        self.retune({})
        self.alarms = Board()
        self.health = Health(self.station, self.alarms)
        model = loop["model"]
        self.gain, self.lag, self.dead_time = model["gain"], model.get("time_constant", math.inf), model["dead_time"]
        self.valve, self.noise, self.drift = Valve(), 0.1, 0.0
        self.load = lambda time: 0.0
        self.setpoint, self.manual, self.time, self.clock = 50.0, None, 0.0, T0
        self._random = np.random.default_rng(seed)
        self._pv, self._drifted, self._line = 50.0, 0.0, deque([0.0] * 1000, 1000)

    def retune(self, drafts):
        settings = self.loop.settings
        if settings.problem:
            design = settings.applied | drafts
            problem = design_problem(self.loop.config, design)
            self.loop.settings = replace(
                settings, applied=design, draft=design, problem=problem, law=solve(problem).law
            )
            self.station.updated(self.loop)
        previous, self.controller = self.controller, build_controller(self.loop.settings.law, self.period, (0, 100))
        self.controller.take_over(previous) if previous else self.controller.reset(50.0, 50.0)

    @property
    def found(self):
        return self.health.of("level")

    def run(self, seconds, *, until=None):
        """Returns the time that it took for the alarm `until` to come."""
        began = self.time
        while self.time - began < seconds and until not in self.alarms.active:
            self.station.take_samples(self.scans(10))
            catch_up(self.health)
        return self.time - began

    def scans(self, count):
        period, line, step, samples = self.period, self._line, 100 / 4096, []
        kept = math.exp(-period / self.lag)
        push, delay = self.gain * (period if kept == 1 else 1 - kept), round(self.dead_time / period)
        mode, state = ("auto", "control") if self.manual is None else ("manual", "manual")
        for error, kick in self._random.normal(0, 1, (count, 2)).tolist():
            pv = step * round((self._pv + self.noise * error) / step)
            if self.manual is None:
                output = self.controller.step(self.setpoint, pv)
            else:
                self.controller.step(self.setpoint, pv)
                self.controller.feed_back(output := self.manual, owner=OTHER)
            self._drifted += self.drift * math.sqrt(period) * kick - self._drifted * period / 3600
            line.append(self.valve.move(output) - 50 + self._drifted + self.load(self.time))
            self._pv = 50 + kept * (self._pv - 50) + push * line[-1 - delay]
            when = self.clock + self.time
            samples.append(Sample("level", when, self.setpoint, pv, output, mode, "ok", False, (), None, state))
            self.time += period
        return samples
