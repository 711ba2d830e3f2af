"""Loops driven by hand in virtual time, on registers that the test owns."""

import itertools

from steadyloop.config.load import load_config
from steadyloop.loop.terminal import Terminal, scan
from steadyloop.loop.wiring import build_loops
from steadyloop.scan.status_log import StatusLog
from steadyloop.settings.design import with_guard
from steadyloop.terms.driver import Fault
from steadyloop.terms.messages import Operating, Sample
from steadyloop.tuning.tune import solve
from tests.rig import merged, tank, write_config

SILENT = Fault("no answer")
REFUSED = Fault("exception 4", answered=True)
PERIOD = 0.1
TANK = {"kind": "integrating", "gain": -0.1, "dead_time": 0.1}


def fixed(address=0, **changes):
    """A tank of gain -0.1 under known gains. It has no model, so that every wild reading reaches the controller."""
    return merged(tank(address, period=PERIOD, model=None, tuning=None, gains={"kp": -8, "ki": -2}), changes)


class Hand:
    """One loop's device. `pv`, `registers` and the other `signals` are raw, and any may be set to a Fault."""

    def __init__(self, loop, pv=50.0, output=40.0):
        self.pv = pv
        self.registers = [output, *(a.rest for a in loop.config.auxiliaries.values())]
        self.signals = {
            "feedforward": 50.0,
            "pv.backup": pv,
            "remote_setpoint": 50.0,
            "track.when": 0,
            "track.value": 0,
        }
        self.write_fault = None
        self.held = False  # whether it takes writes and ignores them
        self.replies = []  # what the next read-backs give in place of the primary's register
        self.writes = []
        self.sample = None
        self.now = 0.0
        self.listener = lambda sample: None
        self._log = StatusLog()
        self.connect(loop)

    def connect(self, loop, like=None):
        """After a reload, `like` is the loop that `loop` has taken parts from."""
        self.loop, self._terminal = loop, Terminal(loop.inputs, loop.actuators, loop.config.period)
        if not like:
            keys = {id(point): ".".join(keys) for keys, point in loop.config.points()}
            self._inputs = [keys[id(each.point)] for each in loop.inputs]

    @property
    def output(self):
        return self.registers[0]

    def read(self, outputs_too):
        results = [self.pv if key == "pv" else self.signals[key] for key in self._inputs]
        if outputs_too and self.loop.actuators:
            results += [self.replies.pop(0) if self.replies else self.output, *self.registers[1:]]
        return results

    def write(self, values):
        for index, value in enumerate(values):
            if value is not None and self.write_fault is None:
                self.writes += [] if index else [value]
                if not (isinstance(self.registers[index], Fault) or (self.held and not index)):
                    self.registers[index] = value
        return [self.write_fault] * len(values)

    def scan(self, count=1, missed=0):
        for _ in range(count):
            self.now += (1 + missed) * self.loop.config.period
            scan(self.loop, self._terminal, self, self.now, missed)
            self.sample = Sample(*self.loop.finish(self.now))
            self._log.note(self.loop, self.now)
            self.listener(self.sample)
        return self.sample

    def stop(self, hold=False):
        for actuator in self.loop.actuators:
            actuator.stop(hold=hold)
        values = [actuator.pending for actuator in self.loop.actuators]
        self._terminal.written(values, self.write(values), self.now)

    def control(self, seconds, load=0.0):
        """Scan with the level following the valve."""
        for _ in range(round(seconds / self.loop.config.period)):
            self.scan()
            self.pv += -0.1 * (self.output - 40 - load) * self.loop.config.period


def law_of(loop):
    return with_guard(loop, solve(loop.problem()).law if loop.problem() else loop.fixed_law())


def hands(folder, loops, operating=None, **keys):
    config = load_config(write_config(folder, loops, **keys)).config
    told = []
    starts = {name: (operating or Operating(c.mode, c.setpoint), law_of(c)) for name, c in config.loops.items()}
    result = {name: Hand(loop) for name, loop in build_loops(config, starts, told.append).items()}
    for each in result.values():
        each.told, each.config = told, config
    return result


def hand(folder, operating=None, **changes):
    return hands(folder, {"level": fixed(**changes)}, operating)["level"]


def largest_move(values):
    return max(abs(b - a) for a, b in itertools.pairwise(values))
