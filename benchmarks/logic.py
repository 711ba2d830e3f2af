"""CPU time of one loop's logic in a scan, without its I/O, beside a call of simple-pid."""

import random
from functools import partial

from simple_pid import PID

from benchmarks.figures import Figure, alternate, cpu_seconds
from benchmarks.rig.files import tank, write
from steadyloop.config.load import load_config
from steadyloop.loop.wiring import build_loops
from steadyloop.settings.design import with_guard
from steadyloop.terms.messages import Operating
from steadyloop.tuning.tune import solve

PERIOD = 0.1


def measure(folder, quick):
    rounds, scans = (1, 5_000) if quick else (7, 50_000)
    noise = random.Random(0)
    readings = [round(50 + noise.gauss(0, 0.005), 3) for _ in range(scans)]
    plain, full = tank(PERIOD), tank(PERIOD) | {"guard": {"low": 10, "high": 90}}
    full["pv"] |= {"noise": 0.005, "max_rate": 5, "frozen_after": 60}
    full["output"] |= {"max_rate": 2}
    config = load_config(write(folder, {"a plain loop": plain, "with noise, guard and checks on the PV": full})).config
    starts = {
        name: (Operating("auto", 50), with_guard(loop, solve(loop.problem()).law))
        for name, loop in config.loops.items()
    }
    runs = {
        name: partial(cpu_seconds, scan, loop, readings) for name, loop in build_loops(config, starts, print).items()
    }
    results = alternate(rounds, pid=partial(cpu_seconds, bare, readings), **runs)
    times = {name: [1e6 * each / scans for each in seconds] for name, seconds in results.items()}
    for name in runs:
        yield Figure(name, "µs", times[name], "simple-pid", times["pid"])


def scan(loop, readings):
    [sensor], [actuator] = loop.inputs, loop.actuators
    if not actuator.ready:
        actuator.read_back(40.0)
    for index, reading in enumerate(readings):
        sensor.take(reading)
        loop.compute(index * PERIOD)
        actuator.written(None)
        loop.finish(0.0)
    assert loop.state == "control"


def bare(readings):
    pid = PID(-7, -0.7, 0, setpoint=50, sample_time=None, output_limits=(0, 100), starting_output=40)
    for reading in readings:
        pid(reading, dt=PERIOD)
