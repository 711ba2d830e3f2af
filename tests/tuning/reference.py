"""Plain time-stepping simulations and brute-force searches. They share no formula with the tuner."""

from itertools import pairwise, product

import numpy as np
from scipy.linalg import expm

from steadyloop import FirstOrder, Integrating, Limits, SecondOrder, Weights
from steadyloop.tuning.problem import Problem

PEAKS = ("deviation", "overshoot", "output", "output_rate")


def state_space(model, gain=1.0, lag=1.0, other_lag=1.0):
    """The matrix of (first state, pv, input)."""
    matrix = np.zeros((3, 3))
    if isinstance(model, Integrating):
        matrix[1, 2] = model.gain * gain
    elif isinstance(model, FirstOrder):
        matrix[1, 1:] = np.array([-1, model.gain * gain]) / (model.time_constant * lag)
    else:
        first, second = model.time_constants[0] * lag, model.time_constants[1] * other_lag
        matrix[0, [0, 2]] = -1 / first, model.gain * gain / first
        matrix[1, :2] = 1 / second, -1 / second
    return matrix


class Plant:
    """Many copies of one process, each with its own output. A load shows in the PV `phase` of a period after a scan."""

    def __init__(self, matrix, delay, period, copies, load=0.0, phase=0.0, looks=1):
        whole, fraction = divmod(delay / period, 1)
        self.sent = [np.zeros(copies)] * (int(whole) + 1)
        self.state = np.zeros((3, copies))
        self.whole, self.load, self.first = int(whole), load, True
        cuts = sorted({fraction, phase, *np.linspace(0, 1, looks + 1)})
        self.pieces = [
            (expm(matrix * period * (end - start)), start < fraction, start < phase) for start, end in pairwise(cuts)
        ]

    def advance(self, output):
        """Pass a period, and return the PV at several moments in it. The last is the next scan's."""
        self.sent.append(output)
        seen = []
        for transition, old_output, before_load in self.pieces:
            load = 0.0 if self.first and before_load else self.load
            self.state[2] = self.sent[-1 - self.whole - old_output] + load
            self.state = transition @ self.state
            seen.append(self.state[1].copy())
        self.first = False
        return seen


class Textbook:
    """I-P in position form for arrays of gains, behind a textbook Smith predictor if asked."""

    def __init__(self, problem, kp, ki):
        self.kp, self.ki, self.period = kp, ki, problem.period
        self.integral = self.filtered = self.lead = 0 * kp
        self.keep = np.exp(-problem.period / problem.pv_filter) if problem.pv_filter else 0.0
        delays = (0.0, problem.model.dead_time) if problem.controller == "smith" else ()
        self.models = [Plant(state_space(problem.model), delay, problem.period, len(kp)) for delay in delays]

    def step(self, setpoint, pv):
        self.filtered = self.keep * self.filtered + (1 - self.keep) * (pv + self.lead)
        self.integral = self.integral + self.period * (setpoint - self.filtered)
        output = self.ki * self.integral - self.kp * self.filtered
        if self.models:
            self.lead = self.models[0].advance(output)[-1] - self.models[1].advance(output)[-1]
        return output


class Running:
    """The product's own controllers, one for each copy of the plant."""

    def __init__(self, *controllers):
        self.controllers = controllers
        for controller in controllers:
            controller.reset(0.0, 0.0)
            controller.step(0.0, 0.0)

    def step(self, setpoint, pv):
        return np.array([one.step(setpoint, value) for one, value in zip(self.controllers, pv.tolist(), strict=True)])


def run(problem, new_controller, copies, scans, *, factors=(1, 1, 1), delay=None, phase=0.0, looks=1):
    """Peaks by name over the problem's steps, with `error` and `rate` integrals and what is `left` of the error."""
    period = problem.period
    result = {name: np.zeros(copies) for name in (*PEAKS, "error", "rate", "left")}
    for load, setpoint in ((problem.load_step, 0.0), (0.0, problem.setpoint_step)):
        if not (load or setpoint):
            continue
        delay = problem.model.dead_time if delay is None else delay
        plant = Plant(state_space(problem.model, *factors), delay, period, copies, load, phase, looks)
        controller, outputs, seen = new_controller(), [np.zeros(copies)], [[np.zeros(copies)] * len(plant.pieces)]
        with np.errstate(all="ignore"):
            for _ in range(scans):
                outputs.append(controller.step(setpoint, seen[-1][-1]))
                seen.append(plant.advance(outputs[-1]))
            errors, rates = np.array(seen) - setpoint, np.diff(outputs, axis=0) / period
            found = {
                "deviation" if load else "overshoot": (abs(errors) if load else np.sign(setpoint) * errors).max((0, 1)),
                "output": abs(np.array(outputs)).max(0),
                "output_rate": abs(rates).max(0),
                "left": abs(errors[-scans // 10 :]).max((0, 1)) / abs(errors).max((0, 1)),
            }
            for name, value in found.items():
                result[name] = np.maximum(result[name], np.nan_to_num(value, nan=np.inf, posinf=np.inf))
            result["error"] += np.trapezoid(errors[:, -1] ** 2, dx=period, axis=0)
            result["rate"] += (rates**2).sum(0) * period
    return result


def box(problem, points=3, delays=3):
    """Arguments of `run` for a grid over the uncertainty and the latency."""
    spread, dead_time = problem.uncertainty, problem.model.dead_time
    factors = np.linspace(1 - spread, 1 + spread, points) if spread else [1.0]
    lags = {Integrating: 0, FirstOrder: 1, SecondOrder: 2}[type(problem.model)]
    times = np.linspace(dead_time * (1 - spread), dead_time * (1 + spread) + problem.period, delays)
    axes = [factors if index <= lags else [1.0] for index in range(3)]
    return [{"factors": each, "delay": delay} for each in product(*axes) for delay in times]


def worst(problem, new_controller, copies, scans, plants):
    runs = [run(problem, new_controller, copies, scans, **plant) for plant in plants]
    return {name: np.max([each[name] for each in runs], axis=0) for name in (*PEAKS, "left")}


def figures(problem, kp, ki, scans):
    """Worst peaks of the textbook loop, and its cost at no latency, for arrays of gains."""

    def controller():
        return Textbook(problem, kp, ki)

    nominal = run(problem, controller, len(kp), scans)
    with np.errstate(all="ignore"):
        cost = problem.weights.error * nominal["error"] + problem.weights.output_rate * nominal["rate"]
    return worst(problem, controller, len(kp), scans, box(problem, 2, 3)), cost


def continuous(model, load, setpoint, weights, kp, ki):
    """Peaks and cost of the continuous loop for arrays of gains, from the modes of its states (pv, output)."""
    _, lag, gain = state_space(model)[1]
    matrix = np.zeros((len(kp), 2, 2))
    matrix[:, 0] = lag, gain
    matrix[:, 1] = np.stack([-ki - kp * lag, -kp * gain], axis=1)
    poles, modes = np.linalg.eig(matrix * [[1, 1], [1 + 1e-9, 1]])  # parts a double pole
    time = np.geomspace(1e-4 / abs(poles).max(1), 16 / abs(poles.real).min(1), 800, axis=1)
    time[:, 0] = 0
    decays = np.exp(poles[:, :, None] * time[:, None])
    peaks, cost = {name: np.zeros(len(kp)) for name in (*PEAKS, "left")}, 0
    for name, step, final in (("deviation", load, (0, -1)), ("overshoot", setpoint, (1, -lag / gain))):
        if step:
            parts = modes * np.linalg.solve(modes, -np.array(final, float))[:, None]
            error, output = (parts @ decays).real.transpose(1, 0, 2)
            rate = ((parts * poles[:, None]) @ decays).real[:, 1]
            found = {name: abs(error) if name == "deviation" else error, "output": abs(output + final[1])}
            for key, values in (found | {"output_rate": abs(rate)}).items():
                peaks[key] = np.maximum(peaks[key], abs(step) * values.max(1))
            cost += step**2 * np.trapezoid(weights.error * error**2 + weights.output_rate * rate**2, time)
    return peaks, cost


def zoom(score, kp, ki, rounds, size=15, width=1.5):
    """The least score on a grid of gains around these, refined around its best point."""
    least = np.inf
    for _ in range(rounds):
        factors = np.exp(np.linspace(-width, width, size))
        kps, kis = (grid.ravel() for grid in np.meshgrid(kp * factors, ki * factors))
        scores = score(kps, kis)
        if scores.min() < least:
            least, kp, ki = scores.min(), kps[scores.argmin()], kis[scores.argmin()]
        width /= 3
    return least


def keeps(peaks, limits, slack=1.0):
    kept = peaks["left"] < 0.05
    for name, limit in limits.given().items():
        kept &= peaks[name] <= limit * slack
    return kept


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def random_loop(random, kind, controller="ip", uncertainty=0.0):
    """Arguments of `tune` whose limits lie close around the peaks of some fair gains, and those gains.

    The loop settles within 600 scans.
    """

    period, gain = between(random, 1e-2, 1e2), between(random, 1e-3, 1e3) * random.choice([-1, 1])
    dead_time, lag = period * between(random, 0.3, 20 if controller == "smith" else 6), period * between(random, 4, 40)
    model = {
        "integrating": Integrating(gain / lag, dead_time),
        "first_order": FirstOrder(gain, lag, dead_time),
        "second_order": SecondOrder(gain, (lag, period * between(random, 0.5, 4)), dead_time),
    }[kind]
    pv_filter = period * between(random, 0.5, 2) * (random.random() < 0.3)
    delay = dead_time / (3 if controller == "smith" else 1) + 2 * period + pv_filter
    delay += model.time_constants[1] if kind == "second_order" else 0
    kp = lag / gain / delay * between(random, 0.25, 0.5)
    ki = kp / min(delay * between(random, 5, 9), np.inf if kind == "integrating" else 1.2 * lag)
    steps = random.choice(["load", "setpoint", "both"])
    load = None if steps == "setpoint" else between(random, 0.1, 10) * random.choice([-1, 1])
    setpoint = None if steps == "load" else abs(gain * (load or 1)) * between(random, 0.1, 1) * random.choice([-1, 1])
    arguments = {"model": model, "controller": controller, "period": period, "pv_filter": pv_filter}
    arguments |= {"load_step": load, "setpoint_step": setpoint, "uncertainty": uncertainty}
    arguments["weights"] = Weights(1.0, between(random, 0.03, 30) / ki**2)
    peaks, _ = figures(Problem(**arguments), np.array([kp]), np.array([ki]), 600)
    peaks["overshoot"] += 0.002 * abs(setpoint or 0)
    chosen = [name for name in PEAKS if peaks[name][0] > 0 and random.random() < 0.8]
    return (
        arguments | {"limits": Limits(**{name: peaks[name][0] * between(random, 1.02, 1.3) for name in chosen})},
        kp,
        ki,
    )
