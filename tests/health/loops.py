"""Random loops under a plain PI, with or without a fault. Nothing here comes from steadyloop."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

TYPES = ("flow", "pressure", "temperature", "level")
FAULTS = ("stiction", "tuning", "disturbance", "quantisation", "sensor", "saturation")
#: Ranges of the lag and the dead time, in samples.
_PROCESSES = {"flow": (2, 6, 1, 3), "pressure": (6, 25, 1, 5), "temperature": (25, 80, 4, 15), "level": (0, 0, 1, 6)}


@dataclass
class Run:
    time: np.ndarray
    setpoint: np.ndarray
    pv: np.ndarray
    output: np.ndarray
    period: float | None  # s, of the cycle
    band: float
    process: tuple[float, float, float]  # gain (each second on a tank), lag and dead time

    @property
    def columns(self):
        return self.time, self.setpoint, self.pv, self.output


class Valve:
    """A stem that a spring drives against static and sliding friction. It takes a few samples to slip."""

    def __init__(self, band=0.0, jump=0.0, position=50.0):
        self.static, self.sliding = (band + jump) / 2, (band - jump) / 2
        self.position, self.speed = position, 0.0

    def move(self, demand):
        force = demand - self.position
        if force * self.speed <= 0 or abs(self.speed) < 0.02 * self.static:
            self.speed = 0.0
        if self.speed or abs(force) > self.static:
            self.speed = 0.85 * math.copysign(max(abs(force) - self.sliding, 0), force)
            self.position += self.speed
        return self.position


def wander(random, count, lag):
    """Coloured noise with a standard deviation of 1."""
    kept, value, values = math.exp(-1 / lag), 0.0, []
    for kick in random.normal(0, math.sqrt(1 - kept**2), count).tolist():
        value = kept * value + kick
        values.append(value)
    return np.array(values)


def simulate(loop_type, fault=None, seed=0, *, count=None, wave=None, rough=False):
    """A load drifts in every loop. A healthy one may also get steps of its load and its setpoint.

    A `rough` record is more like a plant's: short, with coloured noise, a setpoint that an outer loop moves, and a
    cycling load that keeps no exact time.
    """
    random = np.random.default_rng([seed, TYPES.index(loop_type), FAULTS.index(fault) + 1 if fault else 0])
    uniform, tank = random.uniform, loop_type == "level"
    low_lag, high_lag, low_delay, high_delay = _PROCESSES[loop_type]
    lag, delay = uniform(low_lag, high_lag), int(random.integers(low_delay, high_delay + 1))
    gain = (uniform(0.005, 0.03) if tank else uniform(0.6, 2.5)) * random.choice([-1, 1])
    kept = 1.0 if tank else math.exp(-1 / lag)
    push = gain if tank else gain * (1 - kept)
    reach = (delay + 1) * uniform(2.2, 5) + (uniform(0, 15) if tank else 0)  # SIMC's, from brisk to calm
    kp, ti = 1 / (push * reach), (4 * reach * uniform(0.6, 1.5) if tank else min(lag, 4 * reach))
    natural = 2 * math.pi * math.sqrt(reach * ti) if tank else 8 * reach
    count = count or int(natural * (uniform(6, 20) if rough else uniform(12, 30)))
    steps = np.arange(count)
    noise, step = uniform(0.02, 0.15) / max(1, abs(kp) / 2), 100 / 4096
    load = uniform(0.1, 0.6) * wander(random, count, natural * uniform(0.3, 10)) + uniform(-1, 1) * steps / count
    setpoint, valve, period, band, frozen = np.full(count, 50.0), Valve(), None, 0.0, count

    errors = random.normal(0, noise, count)
    if rough:
        errors += 1.5 * noise * wander(random, count, uniform(1, 6))
        load += 0.15 * wander(random, count, natural / 5)
        setpoint += random.choice([0, 0.3, 1]) * np.convolve(wander(random, count, natural), np.ones(9) / 9, "same")

    if fault is None:
        load *= random.choice([0, 1, 3, 6])
        for signal in (load, setpoint):
            for at in random.integers(0, count, random.choice([0, 0, 1, 3])):
                signal[at:] += uniform(-4, 4)
    elif fault == "stiction":
        band = uniform(1.5, 6)
        valve = Valve(band, band * uniform(0.3, 1))
        load = 0.15 * band * load + 0.8 * band
    elif fault == "tuning":
        z = np.exp(1j * np.linspace(0.01, 3, 6000))
        around = push / (z - kept) * z**-delay * 0.85 / (1 - 0.15 / z) * kp * (1 + 1 / ti / (1 - 1 / z))
        critical = np.flatnonzero((around.imag[:-1] < 0) & (around.imag[1:] >= 0) & (around.real[1:] < 0))[0]
        kp *= uniform(0.95, 1.08) / abs(around[critical])
        period = 2 * math.pi / np.angle(z[critical])
    elif fault == "disturbance":
        period = natural * uniform(0.4, 1.6)
        turns = 2 * math.pi * steps / period + uniform(0, 6) + rough * wander(random, count, 4 * period)
        waves = {"sine": np.sin(turns), "square": np.sign(np.sin(turns)), "triangle": np.arcsin(np.sin(turns))}
        load += uniform(2, 6) * waves[wave or random.choice(["sine", "sine", "square", "triangle"])]
    elif fault == "quantisation":
        step, load = uniform(0.5, 2), 0.1 * load
        setpoint += step * (round(50 / step) + uniform(0.3, 0.7)) - 50
        errors *= 0.02 * step / noise
    elif fault == "sensor":
        frozen = int(count * uniform(0.4, 0.8))
    elif fault == "saturation":
        load[int(count * uniform(0.3, 0.6)) :] -= 50 + (uniform(0.3, 1) if tank else uniform(3, 10))

    state, integral, reading, line = 0.0, 50.0, 50.0, deque([0.0] * delay)
    pv, output, moved = [], [], []
    for at, (target, upset, error) in enumerate(zip(setpoint, load, errors, strict=True)):
        if at < frozen:
            reading = step * round((50 + state + error) / step)
        demand = integral + kp * (1 + 1 / ti) * (target - reading)
        if 0 < demand < 100:
            integral += kp / ti * (target - reading)
        demand = min(max(demand, 0.0), 100.0)
        line.append(valve.move(demand) - 50 + upset)
        state = kept * state + push * line.popleft()
        pv.append(reading)
        output.append(demand)
        moved.append(valve.position)
    interval = float(random.choice([0.5, 1, 5, 10]))
    if fault == "stiction":
        period = _between_turns(np.array(moved), 0.25 * (valve.static - valve.sliding))
    process = (gain / interval if tank else gain, lag * interval, (delay + 0.7) * interval)
    return Run(steps * interval, setpoint, np.array(pv), np.array(output), period and period * interval, band, process)


def _between_turns(position, least):
    """The mean time in which the valve goes there and back, or None if it does so less than three times."""
    turns, direction, extreme = [], 1, position[0]
    for at, value in enumerate(position):
        if (value - extreme) * direction > 0:
            extreme = value
        elif (extreme - value) * direction > least:
            turns.append(at)
            direction, extreme = -direction, value
    return float(np.median(np.subtract(turns[2:], turns[:-2]))) if len(turns) > 6 else None
