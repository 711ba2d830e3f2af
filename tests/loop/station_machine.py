"""Pumps, a motor valve, an override and `watch` under random faults, commands, edits and restarts, in closed loop.

`python -m tests.loop.station_machine RUNS` searches with fresh seeds.
"""

import contextlib
import functools
import json
import math
import random
import sys
import tempfile
from dataclasses import replace

from steadyloop.config.load import load_config
from steadyloop.control.bump import BumpTest
from steadyloop.loop.loop import Refused
from steadyloop.loop.terminal import Terminal, scan
from steadyloop.loop.wiring import build_loops, join
from steadyloop.terms.messages import Operating, Sample
from tests.loop.hand import REFUSED, SILENT, fixed, law_of
from tests.rig import merged, write_config

MIN_ON, MIN_OFF, TRAVEL, BAND = 12, 20, 40, 8


def point(table, address, **keys):
    return {"device": "plc", "table": table, "address": address} | keys


PUMPS = [
    {
        "run": point("coil", n),
        "speed": point("holding", 2 * n, type="float32", range=[0, 100]),
        "fault": point("discrete", n),
    }
    for n in range(3)
]
STAGING = {"speed": [80, 100], "flow": [[30, 65], [45, 100]], "band": BAND, "min_on": MIN_ON, "min_off": MIN_OFF}
MOTOR = {"raise": point("coil", 0), "lower": point("coil", 1), "travel_time": TRAVEL}
OUTPUTS = {
    "pumps": {"pumps": PUMPS, "staging": STAGING},
    "fixed speed": {"pumps": [merged(pump, {"speed": None}) for pump in PUMPS], "staging": STAGING},
    "motor": {"motor": MOTOR},
    "motor with position": {"motor": MOTOR | {"position": point("input", 8, type="float32", range=[0, 100])}},
}
EXTRAS = {
    "plain": {},
    "guard": {"guard": {"low": 25, "high": 75}},
    "track": {"track": {"when": point("discrete", 7), "value": 0}},
    "eeprom": {"output": {"refresh": "never"}},
    "manual after a fault": {"after_fault": "manual"},
}


@functools.cache
def station(output, extra, limited, watch, unit):
    level = fixed(period=1, gains={"kp": -4, "ki": -0.03}, model={"kind": "integrating", "gain": -0.01, "dead_time": 1})
    level |= {"watch": watch, "output": {"range": [0, 100], "safe": 0, "max_rate": 5, "unit": unit} | OUTPUTS[output]}
    loops = {"level": merged(level, EXTRAS[extra])}
    if limited:
        loops["pressure"] = fixed(4, period=1, setpoint=70, gains={"kp": 0.3, "ki": 0.1})
        loops["pressure"]["output"] = {"overrides": "level", "select": "low"}
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(write_config(folder, loops)).config
    return config, {name: law_of(each) for name, each in config.loops.items()}


class Plc:
    """One loop's part of the device."""

    def __init__(self, machine, loop):
        self.machine, self.loop = machine, loop
        self.terminal = Terminal(loop.inputs, loop.actuators, 1)

    def read(self, outputs_too):
        machine, parts = self.machine, [*self.loop.inputs, *(self.loop.actuators if outputs_too else ())]
        return [SILENT if machine.silent else machine.cells[_cell(each)] for each in parts]

    def write(self, values):
        machine, faults = self.machine, []
        for channel, value in zip(self.loop.actuators, values, strict=True):
            cell = _cell(channel)
            faults.append(
                None if value is None else SILENT if machine.silent else REFUSED if cell == machine.refusing else None
            )
            if value is not None:
                assert not machine.watch
            if value is not None and not faults[-1]:
                machine.written(cell, value)
        return faults


def _cell(part):
    return part.point.location.table, part.point.location.address


class Machine:
    def __init__(self, seed):
        self.draw = draw = random.Random(seed)
        self.kind = draw.choice(list(OUTPUTS)), draw.choice(list(EXTRAS)), draw.random() < 0.5
        self.motor, self.story, self.states = "motor" in self.kind[0], [self.kind], set()
        self.watch, self.unit, self.silent, self.refusing = False, "%", False, None
        self.cells = {(table, n): 0 for table in ("coil", "discrete", "holding", "input") for n in range(9)}
        self.level, self.inflow, self.blockage, self.stem, self.pressure, self.now = 50.0, 40.0, 0.0, 40.0, 40.0, 0.0
        self.bad, self.switched, self.forced, self.meddled, self.out_of_service = set(), {}, -math.inf, -math.inf, set()
        self.config, self.laws = station(*self.kind, False, "%")
        self.begin({name: Operating("auto", loop.setpoint) for name, loop in self.config.loops.items()})

    def begin(self, operating, running=None):
        self.loops = build_loops(
            self.config, {name: (operating[name], self.laws[name]) for name in operating}, lambda _: None, running
        )
        for name in running or ():
            self.loops[name].take_over(running[name])
        join(self.loops)
        self.loop, self.plcs, self.quiet = self.loops["level"], [Plc(self, loop) for loop in self.loops.values()], 0
        self.scan()

    def run(self, steps=25):
        rules = [getattr(self, name) for name in dir(self) if name.startswith("do_")]
        for _ in range(steps):
            rule = self.draw.choice([*rules, self.do_all_is_well, self.do_load])
            self.story.append(rule.__name__)
            rule()
            self.scan(self.draw.choice([1, 2, 5, 30, 60]))
        self.recover()
        return self.states

    def recover(self):
        """Whatever went before, it controls again."""
        self.watch and self.do_watch()
        self.do_all_is_well()
        self.inflow, self.level = 40.0, min(max(self.level, 30), 70)
        self.scan(10)
        for number in self.out_of_service.copy():
            self.service(number, True)
        for loop in self.loops.values():
            loop.set_mode("auto")
        self.scan(700)
        assert abs(self.level - 50) < BAND + 4 and (self.sample.state, self.sample.status) == ("control", "ok"), (
            self.sample
        )

    # The plant

    def flow(self):
        if self.motor:
            return self.stem**1.2 / 100**0.2
        running = [n for n in range(3) if self.cells["coil", n] and not self.cells["discrete", n]]
        running = [n for n in running if not self.churns(n)]
        speed = min((self.cells["holding", 2 * n] for n in running), default=0) if self.kind[0] == "pumps" else 100
        return [0, 65, 100, 118][len(running)] * math.sqrt(max(speed**2 - 74**2, 0) / (100**2 - 74**2))

    def churns(self, number):
        """Its check valve stays shut, so it neither adds to the others' flow nor takes from it."""
        return self.kind[0] == "pumps" and self.cells["holding", 2 * number] < 74

    def scan(self, count=1):
        cells = self.cells
        for _ in range(count):
            self.pass_time(1)
            gauss = self.draw.gauss
            cells["input", 0] = math.nan if "level" in self.bad else self.level + gauss(0, 0.05)
            cells["input", 4] = math.nan if "pressure" in self.bad else self.pressure + gauss(0, 0.2)
            cells["input", 8] = math.nan if "position" in self.bad else self.stem
            before = self.loop.output.applied
            for plc in self.plcs:
                scan(plc.loop, plc.terminal, plc, self.now)
            samples = {name: Sample(*loop.finish(self.now)) for name, loop in self.loops.items()}
            self.sample, self.quiet = samples["level"], 0 if self.silent or self.refusing else self.quiet + 1
            self.check(samples, before)

    def pass_time(self, seconds):
        for _ in range(seconds):
            self.now += 1
            moved = self.stem + (self.cells["coil", 0] - self.cells["coil", 1]) * 110 / TRAVEL
            self.stem, flow = min(max(moved, 0), 100), self.flow()
            self.level = min(max(self.level + 0.01 * (self.inflow - flow), 0), 100)
            self.pressure += (min(20 + 0.5 * flow + self.blockage, 100) - self.pressure) * 0.4

    # What must hold

    def written(self, cell, value):
        table, number = cell
        if table == "coil" and value != self.cells[cell]:
            if self.motor:
                assert not (value and self.cells["coil", 1 - number] and self.now > self.meddled + 3)
            else:
                since, excused = (
                    self.now - self.switched.get(number, -math.inf),
                    self.cells["discrete", number] or number in self.out_of_service,
                )
                if value:
                    assert since >= MIN_OFF and not excused
                else:
                    self.early = since < MIN_ON and not excused and self.quiet > 0
                self.switched[number] = self.now
        self.cells[cell] = value

    early, rested_at = False, None

    def check(self, samples, before):
        sample = samples["level"]
        for each in samples.values():
            self.states.add(each.state)
            assert each.status != "ok" or each.state == ("manual" if each.mode == "manual" else "control"), each
            assert self.loops[each.loop].regulator.error is None
        assert (sample.state == "watch") == self.watch
        early, self.early = self.early, False
        assert not early or sample.state in ("safe", "track"), sample
        if self.quiet > 8 and self.now > self.meddled + 8 and not self.watch:
            on = [n for n in range(3) if self.cells["coil", n]]
            if sample.state in ("safe", "track"):
                assert on == [] or (self.motor and on == [1]), sample
            if not self.motor:
                assert not any(self.cells["discrete", n] or n in self.out_of_service for n in on), sample
                assert (
                    len(on) <= 2 or sample.mode == "manual" or min(self.now - self.meddled, self.quiet) < MIN_ON + 8
                ), sample
                assert abs(sample.output - self.flow()) < 4 or len(on) > 2, sample
                assert sample.status != "ok" or not any(map(self.churns, on)), sample
        # A motor valve is where the operator wants it, within what its speed of 1.1 explains, or an alarm says not.
        entry, resting = self.loop.operating.manual_output, not (self.cells["coil", 0] or self.cells["coil", 1])
        if (
            self.motor
            and sample.status == "ok"
            and entry is not None
            and resting
            and self.rested_at == entry
            and self.quiet > 3
        ):
            assert abs(sample.output - entry) < 3, sample
        self.rested_at = entry if resting else None
        if pressure := samples.get("pressure"):
            assert (sample.state == "override") <= (pressure.state != "standby"), samples
            if (
                pressure.state == "safe"
                and sample.state in ("control", "guard", "override")
                and before is not None
                and self.quiet > 1
            ):
                assert self.loop.output.applied <= max(self.loops["pressure"].output.drive.bound, before - 1) + 1e-9

    # What happens

    def do_load(self):
        self.inflow = self.draw.choice([5.0, 20.0, 40.0, 60.0, 90.0])

    def do_blockage(self):
        self.blockage = self.draw.choice([0.0, 25.0, 45.0])

    def do_bad_reading(self):
        self.bad ^= {self.draw.choice(["level", "pressure", "position"])}

    def do_silence(self):
        self.silent = not self.silent

    def do_refuse_writes(self):
        self.refusing = self.draw.choice([("coil", 0), ("coil", 1), ("holding", 0)])

    def do_trip(self):
        self.cells["discrete", self.draw.choice([0, 1, 2, 7])] ^= 1

    def do_plc_stops_one(self):
        number = self.draw.randrange(2)
        if self.cells["coil", number]:
            self.cells["coil", number], self.meddled, self.switched[number] = 0, self.now, -math.inf

    def do_all_is_well(self):
        self.silent, self.refusing, self.bad, self.blockage = False, None, set(), 0.0
        self.cells |= {("discrete", n): 0 for n in range(8)}

    def do_command(self):
        loop = self.draw.choice([self.loop, *self.loops.values()])
        test = BumpTest(step=5, band=5, time_limit=50, period=1, output_range=(0, 100))
        action, values = self.draw.choice(
            [
                ("set_mode", ["manual", "auto", "auto"]),
                ("set_output", [0.0, 20.0, 55.0, 100.0]),
                ("start_bump_test", [test]),
            ]
        )
        with contextlib.suppress(Refused):
            getattr(loop, action)(self.draw.choice(values))

    def do_service(self):
        if not self.motor:
            self.service(self.draw.randrange(3), self.draw.random() < 0.5)

    def service(self, number, in_service):
        self.loop.set_pump((number + 1, in_service))
        (self.out_of_service.discard if in_service else self.out_of_service.add)(number)

    def stored(self):
        stored = {name: loop.operating for name, loop in self.loops.items()}
        return {name: replace(each, memory=json.loads(json.dumps(each.memory))) for name, each in stored.items()}

    def do_restart(self):
        if (how := self.draw.choice(["kill", "stop", "stop --hold"])) != "kill":
            again = True
            while again and not self.silent:
                again = any([channel.stop(hold=how != "stop") for channel in self.loop.actuators])  # noqa: C419
                plc, values = self.plcs[-1], [channel.pending for channel in self.loop.actuators]
                again &= plc.terminal.written(values, plc.write(values), self.now) and set(values) != {None}
            if self.quiet > 2 and not self.watch and (how == "stop" or (self.motor and self.sample.state != "test")):
                assert [n for n in range(3) if self.cells["coil", n]] == [1] * (self.motor and how == "stop")
            self.loop.stop()
            self.states.add(Sample(*self.loop.finish(self.now)).state)
            self.early = False
        self.pass_time(self.draw.choice([1, 5, 50]))
        self.meddled = self.now if self.motor else self.meddled
        self.begin(self.stored())

    def do_edit(self):
        self.unit, before, quiet = self.draw.choice(["%", "m³/h"]), self.sample, self.quiet
        self.config, self.laws = station(*self.kind, self.watch, self.unit)
        self.begin(self.stored(), self.loops)
        if self.motor and quiet > 2 and self.quiet and before.status == self.sample.status == "ok":
            assert abs(self.sample.output - before.output) < 6

    def do_watch(self):
        self.watch, stored = not self.watch, self.stored()
        stored["level"] = replace(stored["level"], mode="manual", manual_output=None)
        self.config, self.laws = station(*self.kind, self.watch, self.unit)
        before = {cell: value for cell, value in self.cells.items() if cell[0] == "holding"}
        self.begin(stored, self.loops)
        if self.quiet and self.sample.status == "ok" and not self.out_of_service:
            assert all(self.cells[cell] == value for cell, value in before.items())


def run(seed):
    """The states that were reached."""
    machine = Machine(seed)
    try:
        return machine.run()
    except Exception as error:
        error.add_note(f"seed {seed}: {machine.story}")
        raise


if __name__ == "__main__":
    first = random.randrange(10**9)
    for number in range(int(sys.argv[1])):
        run(first + number)
    print("every invariant held")
