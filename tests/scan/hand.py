"""Loops driven by hand in virtual time, on registers that the test owns."""

import itertools

from steadyloop.config.load import load_config
from steadyloop.loop.wiring import build_loops
from steadyloop.terms.driver import Fault
from steadyloop.terms.messages import Operating, Sample
from steadyloop.tuning.tune import solve
from tests.rig import merged, tank, write_config

SILENT = Fault("no answer")
REFUSED = Fault("exception 4", answered=True)
PERIOD = 0.1


def fixed(address=0, **changes):
    """A tank of gain -0.1 under known gains."""
    return merged(tank(address, period=PERIOD, tuning=None, gains={"kp": -8, "ki": -2}), changes)


class Hand:
    """One loop's device. `pv` and `registers` are raw, and either may be set to a Fault."""

    def __init__(self, loop, pv=50.0, output=40.0):
        self.loop, self.pv = loop, pv
        self.registers = [output, *(a.rest for a in loop.config.auxiliaries.values())]
        self.signal = 50.0
        self.write_fault = None
        self.writes = []
        self.sample = None
        self._scans = itertools.count()

    @property
    def output(self):
        return self.registers[0]

    def scan(self, count=1, missed=0):
        loop = self.loop
        wired = [(i, a) for i, a in enumerate(loop.actuators) if a.point.device]
        for _ in range(count):
            for sensor, raw in zip(loop.sensors, (self.pv, self.signal), strict=False):
                sensor.take(raw)
            for index, actuator in wired:
                if not actuator.ready or isinstance(self.registers[index], Fault):
                    actuator.read_back(self.registers[index])
            loop.compute(next(self._scans) * loop.config.period, missed)
            for index, actuator in wired:
                if actuator.pending is not None:
                    if self.write_fault is None:
                        self.writes += [] if index else [actuator.pending]
                        if not isinstance(self.registers[index], Fault):
                            self.registers[index] = actuator.pending
                    actuator.written(self.write_fault)
            self.sample = Sample(*loop.finish(0.0))
        return self.sample

    def control(self, seconds, load=0.0):
        """Scan with the level following the valve."""
        for _ in range(round(seconds / PERIOD)):
            self.scan()
            self.pv += -0.1 * (self.output - 40 - load) * PERIOD


def hands(folder, loops, operating=None):
    config = load_config(write_config(folder, loops)).config
    told = []
    starts = {
        name: (operating or Operating(c.mode, c.setpoint), solve(c.problem()).law if c.problem() else c.fixed_law())
        for name, c in config.loops.items()
    }
    result = {name: Hand(loop) for name, loop in build_loops(config, starts, told.append).items()}
    for each in result.values():
        each.told = told
    return result


def hand(folder, operating=None, **changes):
    return hands(folder, {"level": fixed(**changes)}, operating)["level"]


def largest_move(values):
    return max(abs(b - a) for a, b in itertools.pairwise(values))
