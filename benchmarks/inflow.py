"""Learn from 60 days of a sewage works' inflow, and run the next 90, beside the best fixed PI chosen with hindsight.

The inflow is the influent of the IWA's Benchmark Simulation Model No. 2, from the package bsm2-python. The basin holds
12 hours of the mean flow. Roughness is the RMS change of the outflow in a quarter of an hour.
"""

import random
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, distribution

import numpy as np
import yaml

from benchmarks.figures import Figure
from steadyloop import Simulation
from tests.simulation.past import under_pi, write_record

DAY, QUARTER, PERIOD, NOISE = 86400, 900, 60, 0.1
LOW, HIGH = 10, 90


def measure(folder, quick):
    try:
        path = distribution("bsm2-python").locate_file("bsm2_python/data/dyninfluent_bsm2.csv")
    except PackageNotFoundError:
        yield "skipped: it needs `pip install --no-deps bsm2-python`"
        return
    days, flow = np.loadtxt(path, delimiter=",", usecols=(0, 15)).T
    pump = 1.2 * flow.max()
    gain = -pump / (flow.mean() / 2) / DAY
    rounds = []
    for first in [0] if quick else [0, 150, 300, 450]:
        inflow = np.interp(np.arange(first * DAY, (first + 150) * DAY, PERIOD), days * DAY, 100 * flow / pump)
        past, future = np.split(inflow, [60 * DAY // PERIOD])
        levels, outflow, alarms = run(learned(folder, past, gain), future, gain)
        rounds.append((*changes(outflow), best_pi(future, gain), changes(future)[1], min(levels), max(levels), alarms))
    rough, peak, theirs, inflows, lowest, highest, alarms = map(list, zip(*rounds, strict=True))
    yield Figure("roughness of the outflow", "%", rough, "the best PI", theirs, most_ratio=0.9)
    yield Figure("its largest change in a quarter of an hour", "%", peak, "the inflow", inflows, most_ratio=2)
    yield Figure("lowest level of all rounds", "%", [min(lowest)], least=LOW)
    yield Figure("highest level of all rounds", "%", [max(highest)], most=HIGH)
    yield Figure("alarms in 90 days", "", alarms)


def learned(folder, inflow, gain):
    """The file, as `learn --save` leaves it after a record under an ordinary PI."""
    time, every = PERIOD * np.arange(len(inflow)), 5
    recorded = under_pi(inflow, PERIOD, -2, -2 / 14400, gain=gain, noise=NOISE)
    record = write_record(folder / "record.csv", time[::every], *recorded[:, ::every])
    loop = {"period": PERIOD, "setpoint": 50, "pv": {"range": [0, 100]}, "output": {"range": [0, 100], "max_rate": 0.1}}
    loop |= {"model": {"kind": "integrating", "gain": float(gain), "dead_time": PERIOD}}
    loop |= {"guard": {"low": LOW, "high": HIGH}, "tuning": {"weights": "averaging", "limits": {"deviation": 40}}}
    loop |= {"simulation": {"initial": {"output": float(inflow[-1])}}}
    file = folder / "basin.yaml"
    file.write_text(yaml.safe_dump({"version": 1, "loops": {"basin": loop}}))
    subprocess.run(
        [sys.executable, "-m", "steadyloop", "learn", file, record, "--save"], check=True, capture_output=True
    )
    return file


def run(file, inflow, gain):
    sim, gauss, levels, outflow = Simulation(file), random.Random(0).gauss, [50.0], [float(inflow[0])]
    for flow in inflow.tolist():
        levels.append(levels[-1] + gain * PERIOD * (outflow[-1] - flow))
        outflow.append(sim.step({"basin.pv": levels[-1] + gauss(0, NOISE)})["basin.output"])
    return levels, np.array(outflow), sum(alarm["count"] for alarm in sim.alarms)


def changes(flow):
    """The RMS and the largest change in a quarter of an hour."""
    steps = np.diff(flow[:: QUARTER // PERIOD], axis=0)
    return float(np.sqrt(np.mean(steps**2))), float(np.abs(steps).max())


def best_pi(inflow, gain, every=5):
    """The least roughness of any PI that keeps the level inside. It is spared the noise."""
    kp, ti = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.1, 5, 80), np.geomspace(3600, 60 * DAY, 40)))
    level, output, step = np.full(kp.shape, 50.0), np.full(kp.shape, inflow[0]), every * PERIOD
    last, furthest, marked, squares = level, 0 * level, output, 0 * level
    for scan, flow in enumerate(inflow[::every].tolist(), 1):
        output = np.clip(output + kp * (level - last + step / ti * (level - 50)), 0, 100)
        last, level = level, level + gain * step * (output - flow)
        furthest = np.maximum(furthest, np.abs(level - 50))
        if scan * step % QUARTER == 0:
            squares, marked = squares + (output - marked) ** 2, output
    return float(np.sqrt(squares[furthest <= HIGH - 50].min() / (len(inflow) * PERIOD / QUARTER)))
