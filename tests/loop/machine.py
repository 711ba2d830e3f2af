"""A closed loop under random sequences of faults, commands, edits and restarts, held to the invariants in `oracle.py`.

`python -m tests.loop.machine SECONDS` searches for that long, with fresh seeds. `--seed N` shows one run scan by scan.
"""

import functools
import json
import logging
import math
import random
import sys
import tempfile
import time
from dataclasses import replace

import numpy as np

from steadyloop.alarms.summary import AlarmSummary
from steadyloop.config.load import load_config
from steadyloop.control.bump import BumpTest
from steadyloop.loop.loop import Refused
from steadyloop.loop.wiring import build_loops
from steadyloop.terms.messages import Operating, Sample
from tests.loop.hand import REFUSED, SILENT, Hand, fixed, law_of
from tests.loop.oracle import LEAST, NOISE, RATE, SAFE, TRACKED, Oracle
from tests.rig import merged, write_config

CURVE = [[0, 0], [30, 45], [100, 100]]
SLOW = {"kind": "first_order", "gain": 1, "time_constant": 200, "dead_time": 2}
POINT = {"device": "plc", "type": "float32", "range": [0, 100]}
STEAM = {"output": POINT | {"table": "holding", "address": 4, "safe": 0}, "rest": 0, "model": SLOW}
CONTROLLERS = {
    "ip": {"gains": {"kp": 5, "ki": 0.05}},
    "pid": {"gains": {"kp": 5, "ki": 0.05, "kd": 2}},
    "smith": {"gains": {"kp": 5, "ki": 0.05}, "model": SLOW},
    "flexible": {"gains": None, "tuning": {"lambda": 50}, "auxiliary": {"high": STEAM}, "model": SLOW},
}
EXTRAS = {
    "plain": {},
    "model": {"model": SLOW},
    "rate": {"output": {"max_rate": RATE}},
    "manual after a fault": {"after_fault": "manual"},
    "track": {"track": {"when": {"device": "plc", "table": "coil", "address": 0}, "value": TRACKED}},
    "checks": {"pv": {"max_rate": 2, "noise": NOISE, "backup": POINT | {"table": "input", "address": 6}}},
    "counts": {"output": {"type": "int16", "raw": [0, 100]}},
    "least move": {"output": {"min_move": 1, "max_rate": RATE, "limits": [15, 95]}},
    "guard": {"model": SLOW, "output": {"max_rate": RATE}, "guard": {"low": 47, "high": 53}},
    "curve": {"output": {"curve": CURVE, "max_rate": RATE}, "pv": {"frozen_after": 20, "valid": [-1.25, 103.125]}},
    "remote": {"mode": "cascade", "remote_setpoint": POINT | {"table": "input", "address": 10}},
    "ratio": {"mode": "cascade", "remote_setpoint": POINT | {"table": "input", "address": 10, "ratio": 1}},
    "pulse": {
        "output": {"table": "coil", "type": None, "safe": 0, "pulse": {"cycle": 10, "min_on": LEAST, "min_off": LEAST}}
    },
}
SCANS = [1, 1, 2, 3, 5, 12, 35]
FAILURE_CURRENT = -2.5  # 3.6 mA
RULES = []


@functools.cache
def station(controller, period, cascade, extra, *, edited=False):
    loop = merged(fixed(period=period, controller=controller, output={"safe": SAFE}), CONTROLLERS[controller])
    loop = merged(loop, {} if (controller, extra) == ("flexible", "guard") else EXTRAS[extra])
    loops = {"level": merged(loop, {"output": {"unit": "% open"}} if edited else {})}
    if cascade and "remote_setpoint" not in loop and "guard" not in loop:
        loops["level"]["mode"] = "cascade"
        loops["outer"] = fixed(8, period=period, gains={"kp": 0.5, "ki": 0.001}) | {"output": {"loop": "level"}}
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(write_config(folder, loops)).config
    return config, {name: law_of(each) for name, each in config.loops.items()}


class CurvedHand(Hand):
    """The device gets positions, and the test sees the demands that they stand for."""

    def read(self, outputs_too):
        demand = self.output
        self.registers[0] = float(np.interp(demand, *np.transpose(CURVE)))
        results = super().read(outputs_too)
        self.registers[0] = demand
        return results

    def write(self, values):
        demand = values[0] and round(float(np.interp(values[0], *np.transpose(CURVE)[::-1])), 9)
        return super().write([demand, *values[1:]])


class Tank:
    """It drains through a hole, so it is not linear. Near a level of 50 it is about `SLOW`."""

    def __init__(self, period):
        self.level, self.load, self._period = 50.0, 0.0, period
        self._pipe = [40.0] * round(SLOW["dead_time"] / period)

    def advance(self, inflow, scans=1):
        for _ in range(scans):
            self._pipe.append(inflow)
            outflow = 100 * math.sqrt(max(self.level, 0) / 50) - 60
            self.level += (self._pipe.pop(0) + self.load - outflow) * self._period / SLOW["time_constant"]


def rule(weight=1, when=lambda self: True):
    def listed(method):
        RULES.append((method, weight, when))
        return method

    return listed


class Machine:
    def __init__(self, seed, show=False):
        self.draw, self.show = random.Random(seed), show
        pick = self.draw.choice
        self.kind = pick(list(CONTROLLERS)), pick([0.1, 1]), self.draw.random() < 0.25, pick(list(EXTRAS))
        self.config, self.laws = station(*self.kind)
        self.loop_config = config = self.config.loops["level"]
        self.period, self.pulsed = config.period, bool(config.output.pulse)
        self.alarms = AlarmSummary()
        for name, each in self.config.loops.items():
            self.alarms.watch(name, each, None, self.laws[name])
        self.tank, self.story = Tank(self.period), [self.kind]
        self.hand = self.outer = None
        self.pv_fault = self.wild = self.frozen = None
        self.oracle = Oracle(self)
        self.begin({name: Operating(each.mode, each.setpoint) for name, each in self.config.loops.items()})
        self.scan(pick([3, 60]))

    def run(self, steps=30):
        for _ in range(steps):
            rules = [(method, weight) for method, weight, when in RULES if when(self)]
            [method] = self.draw.choices(*zip(*rules, strict=True))
            self.story.append(method.__name__)
            if self.show:
                print(method.__name__)
            method(self)
        self.all_is_well(45)
        return self.oracle.states

    def begin(self, operating):
        starts = {name: (operating[name], self.laws[name]) for name in operating}
        loops = build_loops(self.config, starts, lambda _: None)
        kind = CurvedHand if self.loop_config.output.curve else Hand
        self.hand = self.hand or kind(loops["level"], output=0 if self.pulsed else 40.0)
        self.hand.connect(loops["level"])
        self.loop, self.hand.sample = loops["level"], None
        if "outer" in loops:
            self.outer = self.outer or Hand(loops["outer"])
            self.outer.connect(loops["outer"])
        self.oracle.started()

    def scans(self):
        self.scan(self.draw.choice(SCANS))

    # What happens to the plant

    @rule(2)
    def load(self):
        self.tank.load = self.draw.choice([-35, -10, 0, 0, 10, 35, 60])
        self.scans()

    @rule(2)
    def pv(self):
        self.pv_fault, self.frozen = self.draw.choice([None, math.nan, 250.0, FAILURE_CURRENT, REFUSED]), None
        self.scans()

    @rule(2)
    def wild_pv(self):
        self.wild = self.draw.choice([0.0, self.tank.level - 5, 100.0])
        self.scan()

    @rule(0.5, when=lambda self: self.oracle.true_readings > 3 and self.oracle.turns > 30)
    def freeze(self):
        self.frozen = self.hand.pv
        self.scan(self.draw.choice([5, 40, 250]))

    @rule(2)
    def writes(self):
        self.hand.write_fault = self.draw.choice([None, REFUSED, SILENT])
        self.scans()

    @rule()
    def plc_holds(self):
        value = self.draw.choice([None, None, 20.0, 80.0])
        if self.hand.held or value is not None:
            self.oracle.plc_acted()
        self.hand.held = value is not None
        if value is not None:
            self.hand.registers[0] = int(value > 50) if self.pulsed else value
        self.scans()

    @rule(0.5, when=lambda self: self.oracle.clean > 2)
    def device_restarts(self):
        self.oracle.device_restarted()
        pv_fault, self.pv_fault = self.pv_fault, SILENT
        self.hand.replies, self.hand.registers[0] = [SILENT], 0
        self.scan()
        self.pv_fault = pv_fault
        self.scan(3)

    @rule(when=lambda self: self.oracle.clean > 2 and not self.hand.replies)
    def one_wrong_read_back(self):
        self.hand.replies = [1 - self.hand.output if self.pulsed else self.draw.choice([0.0, 99.0, math.nan, 3e4])]
        while self.hand.replies:
            self.scan()
        self.scan(round(1 / self.period) if self.pulsed else 1)  # a coil's two wrong reads in a row would agree

    @rule(2, when=lambda self: self.loop_config.track)
    def interlock(self):
        self.hand.signals["track.when"] = self.draw.choice([0, 1])
        self.scans()

    @rule(2, when=lambda self: self.loop_config.remote_setpoint)
    def remote_signal(self):
        self.hand.signals["remote_setpoint"] = self.draw.choice([50.0, 52.0, math.nan, REFUSED])
        self.scans()

    @rule()
    def missed(self):
        self.scan(missed=self.draw.choice([1, 4, 60]))

    @rule(5)
    def all_is_well(self, scans=None):
        self.pv_fault = self.frozen = self.hand.write_fault = None
        if self.hand.held:
            self.oracle.plc_acted()
        self.hand.held, self.hand.signals["remote_setpoint"] = False, 50.0
        self.scan(scans or self.draw.choice([*SCANS, 60, 60]))

    # What people do

    def command(self, action, value):
        before = self.loop.operating, self.loop.regulator.law
        try:
            getattr(self.loop, action)(value)
        except Refused:
            assert (self.loop.operating, self.loop.regulator.law) == before
        else:
            self.oracle.commanded(action, value)

    @rule(2)
    def mode(self):
        was_blind_in_manual = self.loop.mode == "manual" and self.hand.sample.pv is None
        self.command("set_mode", "manual" if self.draw.random() < 0.3 else self.loop_config.mode)
        assert self.loop.mode == "manual" or not was_blind_in_manual
        self.scan()

    @rule()
    def output(self):
        self.command("set_output", self.draw.choice([25.0, 60.0]))
        self.scans()

    @rule()
    def setpoint(self):
        self.command("set_setpoint", self.draw.choice([48.0, 50.0, 52.0]))

    @rule()
    def retune(self):
        law, factor = self.laws["level"], self.draw.choice([0.5, 1, 1.5])
        self.command("set_law", replace(law, kp=law.kp * factor, kd=law.kd * factor**3))
        self.scan()

    @rule(when=lambda self: self.hand.sample.state != "test")
    def bump_test(self):
        test = BumpTest(step=5, band=5, time_limit=50 * self.period, period=self.period, output_range=(0, 100))
        self.command("start_bump_test", test)
        self.scans()

    @rule()
    def restart(self):
        hands = list(filter(None, [self.outer, self.hand]))
        if (how := self.draw.choice(["kill", "stop", "stop --hold"])) != "kill":
            before = self.hand.output
            for each in hands:
                each.stop(hold=how != "stop")
                each.loop.stop()
                sample = Sample(*each.loop.finish(each.now))
            self.oracle.stopped(sample, before, hold=how != "stop")
        stored = {each.loop.name: each.loop.operating for each in hands}
        self.begin({name: replace(each, memory=json.loads(json.dumps(each.memory))) for name, each in stored.items()})
        self.scan()

    @rule()
    def reload(self):
        old = {each.loop.name: each.loop for each in filter(None, [self.hand, self.outer])}
        if edited := self.draw.random() < 0.3:
            self.config = station(*self.kind, edited=not self.config.loops["level"].output.unit.endswith("open"))[0]
        starts = {"level": (self.loop.operating, self.loop.regulator.law)}
        self.loop = build_loops(self.config, starts, lambda _: None, old)["level"]
        self.loop.take_over(old["level"])
        self.hand.connect(self.loop, like=old["level"])
        if self.outer:
            self.outer.loop.cascade.inner = self.loop
        self.oracle.reloaded(new_output=edited)
        self.scan()

    def scan(self, count=1, missed=0):
        hand, tank = self.hand, self.tank
        for _ in range(count):
            tank.advance(hand.output * (100 if self.pulsed else 1) + sum(hand.registers[1:]), 1 + missed)
            good = round(tank.level + self.draw.gauss(0, NOISE), 3)
            hand.pv = next(pv for pv in (self.pv_fault, self.wild, self.frozen, good) if pv is not None)
            hand.signals["pv.backup"] = self.pv_fault if self.pv_fault in (REFUSED, SILENT) else good + 0.01
            self.oracle.before_scan()
            if self.outer:
                self.outer.pv += (tank.level - self.outer.pv) * self.period / 100
                self.outer.scan(missed=missed)
            self.alarms.check([sample := hand.scan(missed=missed)])
            if self.show:
                print(
                    f"  {tank.level:.3f} {hand.pv} {hand.registers} {sample[2:6]} {sample.state} {sample.status[:60]}"
                )
            self.oracle.check(sample, missed)
            self.wild = None


def run(seed):
    """The states that were reached."""
    machine = Machine(seed)
    try:
        return machine.run()
    except AssertionError as error:
        error.add_note(f"python -m tests.loop.machine --seed {seed}: {machine.story}")
        raise


if __name__ == "__main__":
    logging.disable()
    if sys.argv[1] == "--seed":
        Machine(int(sys.argv[2]), show=True).run()
        sys.exit()
    end, first, runs = time.process_time() + float(sys.argv[1]), random.randrange(10**9), 0
    while time.process_time() < end:
        run(first + runs)
        runs += 1
    print(f"{runs} sequences, and every invariant held")
