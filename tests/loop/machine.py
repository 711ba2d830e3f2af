"""A loop under any sequence of faults and commands, with the real alarms attached, held to its invariants.

`python -m tests.loop.machine SECONDS` searches for that long, with fresh random seeds.
"""

import functools
import logging
import math
import random
import sys
import tempfile
import time
from dataclasses import replace

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from steadyloop.config.load import load_config
from steadyloop.control.bump import BumpTest
from steadyloop.loop.pipeline import Refused
from steadyloop.loop.wiring import build_loops
from steadyloop.records.alarms import Alarms
from steadyloop.settings.design import with_guard
from steadyloop.settings.settings import restore
from steadyloop.station.station import Station
from steadyloop.terms.messages import Operating
from steadyloop.tuning.tune import solve
from tests.loop.hand import REFUSED, SILENT, Hand, fixed
from tests.rig import merged, write_config

SAFE, TRACKED, RATE, LEAST = 10.0, 70.0, 20.0, 2.0
CURVE = [[0, 0], [30, 45], [100, 100]]
SLOW = {"kind": "first_order", "gain": 1, "time_constant": 200, "dead_time": 2}
POINT = {"device": "plc", "type": "float32", "range": [0, 100]}
STEAM = {"output": POINT | {"table": "holding", "address": 4, "safe": 0}, "rest": 0, "model": SLOW}
CONTROLLERS = {
    "ip": {"gains": {"kp": 5, "ki": 0.05}},
    "pid": {"gains": {"kp": 5, "ki": 0.05, "kd": 2}},
    "smith": {"gains": {"kp": 5, "ki": 0.05}},
    "flexible": {"gains": None, "tuning": {"lambda": 50}, "auxiliary": {"high": STEAM}},
}
EXTRAS = {
    "plain": {},
    "rate": {"output": {"max_rate": RATE}},
    "manual after a fault": {"after_fault": "manual"},
    "track": {"track": {"when": {"device": "plc", "table": "coil", "address": 0}, "value": TRACKED}},
    "checks": {"pv": {"max_rate": 2, "backup": POINT | {"table": "input", "address": 6}}},
    "counts": {"output": {"type": "int16", "raw": [0, 100]}},
    "least move": {"output": {"min_move": 1, "max_rate": RATE, "limits": [15, 95]}},
    "guard": {"output": {"max_rate": RATE}, "guard": {"low": 10, "high": 90}},
    "curve": {"output": {"curve": CURVE, "max_rate": RATE}, "pv": {"frozen_after": 60, "valid": [-1.25, 103.125]}},
    "remote": {"mode": "cascade", "remote_setpoint": POINT | {"table": "input", "address": 10}},
    "pulse": {
        "output": {"table": "coil", "type": None, "safe": 0, "pulse": {"cycle": 10, "min_on": LEAST, "min_off": LEAST}}
    },
}
KINDS = st.tuples(
    st.sampled_from(list(CONTROLLERS)), st.sampled_from([0.1, 1]), st.booleans(), st.sampled_from(list(EXTRAS))
)
SCANS = st.sampled_from([1, 1, 2, 3, 5, 12, 35])


@functools.cache
def plant(controller, period, cascade, extra):
    loop = fixed(period=period, controller=controller, output={"safe": SAFE}) | {"model": SLOW}
    loop = merged(
        merged(loop, CONTROLLERS[controller]), {} if (controller, extra) == ("flexible", "guard") else EXTRAS[extra]
    )
    loops = {"level": loop}
    if cascade and extra != "remote":
        loop["mode"] = "cascade"
        loops["outer"] = fixed(8, period=period, gains={"kp": -1, "ki": -0.001}) | {"output": {"loop": "level"}}
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(write_config(folder, loops)).config
    laws = {
        name: with_guard(c, solve(c.problem()).law if c.problem() else c.fixed_law())
        for name, c in config.loops.items()
    }
    return config, laws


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


class Machine(RuleBasedStateMachine):
    """The PV stays at the setpoint but for its noise, so the controller has no reason to move the output far."""

    @initialize(kind=KINDS)
    def start(self, kind):
        self.config, self.laws = plant(*kind)
        self.loop_config = config = self.config.loops["level"]
        self.period, self.fault_after = config.period, config.fault_time
        self.station = Station(self.config, restore(self.config, {}))
        self.alarms = Alarms(self.station, None, lambda entry: None)
        # An output of coarse counts cannot be tried by a hair, so its release shows only in time.
        self.recovery = 6 + 2 / self.period if config.output.count else 3
        self.pulsed, self.switched_at = bool(config.output.pulse), None
        self.recovery = 30 / self.period if self.pulsed else self.recovery  # and a relay's, only when it switches
        self.noise = random.Random(0)
        self.hand = self.outer = None
        self.pv_fault = self.wild = None
        self.path_since = self.held_since = None
        self.clean = self.since_wild = self.since_start = 0
        self.begin({name: Operating(each.mode, each.setpoint) for name, each in self.config.loops.items()})
        self.scan(3)

    def begin(self, operating):
        loops = build_loops(
            self.config, {name: (operating[name], self.laws[name]) for name in operating}, lambda _: None
        )
        kind = CurvedHand if self.loop_config.output.curve else Hand
        self.hand = self.hand or kind(loops["level"], output=0 if self.pulsed else 40.0)
        self.hand.connect(loops["level"])
        self.hand.sample = None
        self.loop = loops["level"]
        if "outer" in loops:
            self.outer = self.outer or Hand(loops["outer"])
            self.outer.connect(loops["outer"])
        self.blind_since = self.path_since = self.held_since = self.rest = self.switched_at = None
        self.blind_total = self.slack = 0.0
        self.clean = self.since_start = 0
        self.sent, self.shown = [self.hand.output], []

    # What happens to the plant

    @rule(fault=st.sampled_from([None, None, math.nan, 250.0, REFUSED]), scans=SCANS)
    def pv(self, fault, scans):
        self.pv_fault = fault
        self.scan(scans)

    @precondition(lambda self: self.since_wild > 12 and self.since_start > 2)
    @rule(value=st.sampled_from([0.0, 45.0, 100.0]))
    def wild_pv(self, value):
        self.wild = value
        self.scan()

    @rule(fault=st.sampled_from([None, None, REFUSED, SILENT]), scans=SCANS)
    def writes(self, fault, scans):
        self.hand.write_fault = fault
        self.scan(scans)

    @rule(value=st.sampled_from([None, None, 20.0, 80.0]), scans=SCANS)
    def plc_holds(self, value, scans):
        hand = self.hand
        hand.held, self.held_since = value is not None, None
        if value is not None:
            hand.registers[0], self.rest = int(value > 50) if self.pulsed else value, None
        self.scan(scans)

    @precondition(lambda self: self.clean > 2 and not self.hand.replies)
    @rule(value=st.sampled_from([0.0, 99.0, math.nan, 3e4]))
    def one_wrong_read_back(self, value):
        self.hand.replies = [1 - self.hand.output if self.pulsed else value]
        while self.hand.replies:
            self.scan()
        self.scan(round(1 / self.period) if self.pulsed else 1)  # a coil's two wrong reads in a row would agree

    @precondition(lambda self: self.loop_config.track)
    @rule(value=st.sampled_from([0, 1]), scans=SCANS)
    def interlock(self, value, scans):
        self.hand.signals["track.when"] = value
        self.scan(scans)

    @precondition(lambda self: self.loop_config.remote_setpoint)
    @rule(value=st.sampled_from([50.0, 50.0, math.nan, REFUSED]), scans=SCANS)
    def remote_signal(self, value, scans):
        self.hand.signals["remote_setpoint"] = value
        self.scan(scans)

    @precondition(lambda self: self.since_wild > 12)
    @rule(scans=st.sampled_from([1, 4, 600]))
    def missed(self, scans):
        self.since_start = 0
        self.scan(missed=scans)

    @rule(scans=SCANS)
    def all_is_well(self, scans):
        self.pv_fault = self.hand.write_fault = self.held_since = None
        self.hand.held, self.hand.signals["remote_setpoint"] = False, 50.0
        self.scan(scans)

    # What people do

    def command(self, action, value):
        before = self.loop.operating, self.loop.regulator.law
        try:
            getattr(self.loop, action)(value)
        except Refused:
            assert (self.loop.operating, self.loop.regulator.law) == before
        else:
            self.held_since = None  # a new entry has to be seen to fail

    @precondition(lambda self: self.since_wild > 0)  # or else a cascade starts from that reading
    @rule(manual=st.booleans())
    def mode(self, manual):
        was_blind_in_manual = self.loop.mode == "manual" and self.hand.sample.pv is None
        self.command("set_mode", "manual" if manual else self.loop_config.mode)
        assert self.loop.mode == "manual" or not was_blind_in_manual
        self.scan()

    @rule(value=st.sampled_from([25.0, 60.0]))
    def output(self, value):
        self.command("set_output", value)
        self.scan()

    @rule()
    def setpoint(self):
        self.command("set_setpoint", 50.0)

    @precondition(lambda self: self.since_wild > 12)
    @rule(factor=st.sampled_from([0.5, 1, 1.5]))
    def retune(self, factor):
        law = self.laws["level"]
        if self.rest is not None and abs(self.hand.output - self.rest) > 5:
            self.rest = None  # a way back that is still due is made with the new gain
        self.loop.set_law(replace(law, kp=law.kp * factor, kd=law.kd * factor**3))
        self.scan()

    @precondition(lambda self: self.hand.sample.state != "test")
    @rule()
    def bump_test(self):
        test = BumpTest(step=5, band=5, time_limit=50 * self.period, period=self.period, output_range=(0, 100))
        self.command("start_bump_test", test)
        self.scan()

    @precondition(lambda self: self.since_wild > 12)
    @rule()
    def restart(self):
        self.begin({each.loop.name: each.loop.operating for each in filter(None, [self.hand, self.outer])})
        self.scan()

    # A flexible loop takes its auxiliaries over as they are, even where a wild reading has just put them.
    @precondition(lambda self: self.since_wild > 12 or not self.loop_config.auxiliaries)
    @rule()
    def reload(self):
        old = {each.loop.name: each.loop for each in filter(None, [self.hand, self.outer])}
        starts = {"level": (self.loop.operating, self.loop.regulator.law)}
        self.loop = build_loops(self.config, starts, lambda _: None, old)["level"]
        self.loop.take_over(old["level"])
        self.hand.connect(self.loop)
        if self.outer:
            self.outer.loop.cascade.inner = self.loop
        self.scan()

    # A scan, and what must hold in each

    def scan(self, count=1, missed=0):
        for _ in range(count):
            hand = self.hand
            good = round(50 + self.noise.gauss(0, 0.01), 2)
            hand.pv = self.pv_fault or (good if self.wild is None else self.wild)
            hand.signals["pv.backup"] = self.pv_fault if self.pv_fault is REFUSED else good + 0.01
            if self.wild is not None and not self.pv_fault:
                self.slack += abs((50 - self.wild) * self.loop.regulator.law.ki) * self.period + 0.04 * abs(
                    50 - self.wild
                )
            self.since_wild, self.wild = 0 if self.wild is not None else self.since_wild + 1, None
            self.since_start += 1
            self.replies = len(hand.replies)
            mode, before, last, hand.writes = self.loop.mode, hand.output, hand.sample, []
            samples = [self.outer.scan(missed=missed)] if self.outer else []
            self.station.take_samples([*samples, sample := hand.scan(missed=missed)])
            self.keep_time(sample, missed)
            self.check_state(sample, mode)
            self.check_alarms(sample, mode)
            if self.pulsed:
                self.check_relay(sample, last, before)
            else:
                self.check_writes(sample, before)
                self.check_output(sample, last, before)

    def keep_time(self, sample, missed):
        hand, now = self.hand, self.hand.now
        self.blind = self.pv_fault is REFUSED if self.loop_config.pv.backup else self.pv_fault is not None
        self.blind_total += self.blind * self.period * (1 + missed)
        self.blind_since = (self.blind_since or now) if self.blind else None
        self.path_since = (self.path_since or now) if hand.write_fault and sample.state != "test" else None
        self.held_since = (self.held_since or now) if hand.held else None
        troubled = (
            self.pv_fault or hand.write_fault or hand.held or self.replies != len(hand.replies) or self.since_wild < 3
        )
        self.clean = 0 if troubled or hand.signals["remote_setpoint"] != 50 else self.clean + 1

    def lasted(self, since, time=None):
        return since is not None and self.hand.now - since >= (time or self.fault_after) - 1e-6

    def check_writes(self, sample, before):
        for value in self.hand.writes:
            assert 0 <= value <= 100
            if self.loop_config.output.max_rate and sample.state not in ("safe", "track") and value != SAFE:
                assert min(abs(value - start) for start in (before, *self.sent[-2:])) <= RATE * self.period + 0.01
            self.sent.append(value)
        if self.hand.held:
            self.sent[:] = [*self.sent[-1:], before] if not self.hand.writes else self.sent

    def check_relay(self, sample, last, before):
        hand = self.hand
        assert set(hand.writes) <= {0, 1}
        if sample.state == "safe" and self.path_since is None and not hand.held and self.clean_path(last):
            assert hand.output == 0, sample
        # The PLC's own switching keeps no least times, and a wrong read of a coil can look just like it.
        if hand.held or before != self.sent[-1] or self.replies != len(hand.replies):
            self.switched_at = None
        elif hand.output != before:
            assert sample.state == "safe" or self.switched_at is None or self.lasted(self.switched_at, LEAST), sample
            self.switched_at = hand.now
        self.sent += hand.writes

    def check_state(self, sample, mode):
        hand, state = self.hand, sample.state
        if hand.signals["track.when"]:
            possible = {"track"}
        elif self.blind and mode != "manual" and self.lasted(self.blind_since):
            possible = {"safe"}
        else:
            usual = {"manual"} if mode == "manual" else {"hold"} if self.blind else {"control"}
            if self.loop_config.guard and self.since_wild < 40:
                usual.add("guard")
            possible = {"follow"} if self.lasted(self.path_since, self.period) else {"test", *usual}
            if self.clean < self.recovery or sample.mode != mode:
                possible |= {"follow"}
            if (
                self.blind
                and self.blind_total >= self.fault_after
                and (mode != "manual" or hand.output != SAFE or hand.writes == [SAFE])
            ):
                possible |= {"safe"}
        assert state in possible, sample
        assert (sample.status == "ok") == (not sample.causes)
        assert sample.status != "ok" or state == ("manual" if sample.mode == "manual" else "control")
        assert self.clean < self.recovery or state in ("track", "test", "guard") or sample.status == "ok", sample

    def check_alarms(self, sample, mode):
        active = {alarm.name: alarm.priority for alarm in self.alarms.of("level") if alarm.active}
        assert "high" in active.values() or (sample.state != "safe" and sample.mode == mode), sample
        assert "bad_pv" in active or not self.lasted(self.blind_since)
        assert "bad_output" in active or not self.lasted(self.path_since, self.fault_after + 2 * self.period), sample

    def check_output(self, sample, last, before):
        hand, state = self.hand, sample.state
        self.shown += [] if sample.output is None else [sample.output]
        standing = last and last.state == state and last.output is not None and not hand.write_fault
        if standing and (
            state == "hold" or (state == "manual" and self.loop.operating.manual_output in (None, last.output))
        ):
            assert all(abs(value - last.output) <= 0.51 for value in hand.writes), sample
        if state in ("safe", "track") and self.path_since is None and not hand.held and self.clean_path(last):
            assert hand.output == (SAFE if state == "safe" else TRACKED), sample
        if self.lasted(self.held_since, max(3, 3 * self.period)) and self.since_start > 30 and not hand.write_fault:
            near = 1.1 + self.loop_config.output.count
            assert (
                min(self.shown[-20:]) - near <= hand.output <= max(self.shown[-20:]) + near
                or state in ("safe", "track")
                or self.since_wild < 40
            ), sample
        # Whatever has happened to the PV, the writes or the gains, the output comes back to where it was last put.
        if (
            state in ("manual", "safe", "track", "test")
            or self.loop.mode == "manual"
            or hand.held
            or self.since_start < 3
            # An outage in a derivative's tail ends without a bump, from wherever the tail had the valve.
            or (state == "follow" and self.loop.regulator.law.kd and self.since_wild < 30)
            # A predictor expects the PV to answer a valve that was left elsewhere for long, and this PV does not.
            or (
                self.lasted(self.path_since, 10)
                and self.loop.regulator.law.model
                and abs(hand.output - (self.rest or 0)) > 5
            )
        ):
            self.rest = None
        elif self.rest is None and state == "control" and self.since_wild > 40 and self.clean > 12:
            self.rest, self.slack = hand.output, 0.0
        elif self.rest is not None and self.clean > (30 if self.loop.regulator.law.kd else 12):  # a derivative's tail
            noise = 2.5 + 0.3 * self.loop.regulator.law.kd
            assert abs(hand.output - self.rest) <= noise + self.slack, sample

    def clean_path(self, last):
        return not any(cause.point == "output" and cause.kind != "trip" for cause in self.hand.sample.causes)


if __name__ == "__main__":
    logging.disable()
    end, runs = time.process_time() + float(sys.argv[1]), 0
    search = settings(
        max_examples=200, stateful_step_count=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    while time.process_time() < end:
        run_state_machine_as_test(Machine, settings=search)
        runs += search.max_examples
    print(f"{runs} sequences, and every invariant held")
