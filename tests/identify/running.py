"""Records of loops in auto under a wandering load, as plants and historians make them. No code of steadyloop runs."""

import math
from collections import deque

import numpy as np
from scipy.signal import lfilter

from steadyloop.control.models import FirstOrder, Integrating

TROUBLES = (
    *("manual stretches", "shutdowns", "saturation", "dead band", "swinging door", "slow log", "damped sensor"),
    *("load steps", "smooth load", "strong load", "no setpoint column", "ramps"),
)


def running(seed, trouble=None, *, changes=5, rows=10_000, band=0.0):
    """The true model, and the arguments of `fit`. Every third loop is a tank, and every other one has no kick."""
    random = np.random.default_rng(seed)
    uniform, tank = random.uniform, seed % 3 == 0
    lag, sign = 10 ** uniform(1, 1.9), random.choice([-1, 1])
    delay = max(round(lag * uniform(0.1, 0.5)), 3)
    gain = sign * (uniform(0.5, 2) / lag / 2 if tank else uniform(0.6, 2.5))
    kept = 1.0 if tank else math.exp(-1 / lag)
    push, reach = gain * (1 if tank else 1 - kept), delay * uniform(2.2, 4)
    kp, ti = 1 / (push * reach), 4 * reach if tank else min(lag, 4 * reach)  # SIMC
    kick = seed % 2 or trouble == "no setpoint column"

    time = np.arange(rows, dtype=float)
    noise = random.normal(0, uniform(0.03, 0.15), rows)
    load = lfilter([1], [1, -0.9995], random.normal(0, uniform(0.01, 0.04), rows))
    setpoint = np.full(rows, 50.0)
    for change, at in enumerate(
        ((np.arange(changes) + uniform(0.2, 0.8, changes)) * rows / max(changes, 1)).astype(int)
    ):
        ramp = np.minimum(np.arange(1, rows - at + 1) / (2 * reach if trouble == "ramps" else 1), 1)
        setpoint[at:] += (-1) ** change * uniform(3, 7) * ramp
    manual, stopped, limits = np.zeros(rows, bool), np.zeros(rows, bool), (0, 100)
    if trouble in ("manual stretches", "shutdowns"):
        for at in random.integers(0, rows, 2):
            (stopped if trouble == "shutdowns" else manual)[at : at + rows // 16] = True
    elif trouble == "saturation":
        limits = (44, 56)
    elif trouble == "damped sensor":
        noise = lfilter([0.6], [1, -0.8], noise)
    elif trouble == "load steps":
        load += np.cumsum(random.normal(0, 3, rows) * (random.random(rows) < 15 / rows))
    elif trouble == "smooth load":
        load = lfilter([0.03], [1, -0.97], 2 * load) + 5 * np.sin(time / uniform(100, 500))
    elif trouble == "strong load":
        load *= 5

    state, output, valve, line = 0.0, 50.0, 50.0, deque([0.0] * delay)
    pv, outputs, before = [], [], 50.0 * kick - 50.0
    for at, (target, upset, error) in enumerate(zip(setpoint.tolist(), load.tolist(), noise.tolist(), strict=True)):
        reading = 50 + state + error
        weighted = kick * target - reading
        if stopped[at] or stopped[at - 1]:
            output = 0.0 if stopped[at] else 50.0
        elif manual[at]:
            output += uniform(-2, 2) * (at % 200 == 0)
        else:
            output = min(max(output + kp * (weighted - before + (target - reading) / ti), limits[0]), limits[1])
        before, valve = weighted, output if abs(output - valve) >= band else valve
        line.append(valve - 50 + upset)
        state = kept * state + push * line.popleft()
        if stopped[at]:  # a tank keeps its level, and anything else falls away
            state, line[-1] = (state, 0.0) if tank else (0.95 * state - 2.5, 0.0)
        pv.append(reading)
        outputs.append(output)

    pv, output = np.array(pv), np.array(outputs)
    if trouble in ("dead band", "swinging door"):
        squeeze = dead_band if trouble == "dead band" else swinging_door
        pv, output = squeeze(pv, uniform(0.1, 0.3)), squeeze(output, uniform(0.1, 0.5))
    every = slice(None, None, min(delay // 3 + 1, 5) if trouble == "slow log" else 1)
    columns = {"time": time[every], "output": output[every], "pv": pv[every]}
    model = Integrating(gain, delay) if tank else FirstOrder(gain, lag, delay)
    return model, columns | ({} if trouble == "no setpoint column" else {"setpoint": setpoint[every]})


def dead_band(values, width):
    stored, last = np.full(len(values), np.nan), math.inf
    for at, value in enumerate(values.tolist()):
        if abs(value - last) > width:
            stored[at] = last = value
    return stored


def swinging_door(values, width):
    stored, first, low, high = np.full(len(values), np.nan), 0, -math.inf, math.inf
    stored[0] = values[0]
    for at in range(1, len(values)):
        if not low <= (values[at] - values[first]) / (at - first) <= high:
            first, low, high = at - 1, -math.inf, math.inf
            stored[first] = values[first]
        low = max(low, (values[at] - width - values[first]) / (at - first))
        high = min(high, (values[at] + width - values[first]) / (at - first))
    return stored
