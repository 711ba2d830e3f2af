"""Random loops with a noisy sensor and a 12-bit converter: who keeps the limits, and how far the valve travels."""

import random
import time
from collections import deque
from math import exp, expm1, log

from benchmarks.baselines.rules_of_thumb import filtered_ip, simc
from benchmarks.figures import Figure, cpu_seconds
from steadyloop import FirstOrder, Infeasible, Integrating, Limits, tune
from steadyloop.control.build import build_controller

COUNT = 100 / 4095  # % of span
RUN = 30  # response times: a third at rest, and the rest after the load
CONTROLLERS = ("ip", "smith", "pid")
BASELINE = "filtered I-P"


def random_loop(seed):
    """Arguments of `tune` in percent of span, and the loop's response time."""
    draw = random.Random(seed)

    def between(low, high):
        return exp(draw.uniform(log(low), log(high)))

    period, load, deviation = draw.choice([0.1, 0.2, 0.5, 1.0]), between(5, 15), between(2, 10)
    response = period * between(40, 400)
    slope, dead_time = deviation / (0.5 * load * response), response * between(0.01, 0.12)
    lag = response * between(2, 10)
    model = FirstOrder(slope * lag, lag, dead_time) if seed % 2 else Integrating(-slope, dead_time)
    limits = Limits(deviation=deviation, output=load * between(1.5, 2), output_rate=load / response * between(2, 5))
    arguments = {"model": model, "load_step": load, "limits": limits, "period": period}
    arguments["weights"] = (None, "averaging", None, "tight")[seed // 2 % 4]
    return arguments | {"pv_noise": between(0.03, 0.2), "pv_step": COUNT}, response


def run(law, loop, response, seed):
    """Whether the limits are kept, and the valve's travel."""
    model, period, limits, draw = loop["model"], loop["period"], loop["limits"], random.Random(seed)
    share = 0.0 if isinstance(model, Integrating) else -expm1(-period / model.time_constant)
    slope = model.gain * (share or period)
    controller = build_controller(law, period)
    controller.reset(0.0, 0.0)
    on_the_way = deque([0.0] * (int(model.dead_time / period) + 1))
    scans, pv, output, travel, kept = round(RUN * response / period), 0.0, 0.0, 0.0, True
    for scan in range(scans):
        last, output = output, controller.step(0.0, COUNT * round(draw.gauss(pv, loop["pv_noise"]) / COUNT))
        on_the_way.append(output)
        pv += slope * (on_the_way.popleft() - loop["load_step"] * (scan > scans / 3)) - share * pv
        travel += abs(output - last)
        kept &= abs(pv) <= limits.deviation and abs(output) <= limits.output
        kept &= abs(output - last) <= limits.output_rate * period
    return kept, travel


def measure(folder, quick):
    runs, times, uncertain = {}, [], []
    for seed in range(4 if quick else 48):
        loop, response = random_loop(seed)
        laws = {}
        for controller in CONTROLLERS:
            began = time.process_time()
            if tuning := _tune_or_refuse(loop | {"controller": controller}):
                times.append(time.process_time() - began)
                uncertain.append(cpu_seconds(_tune_or_refuse, loop | {"controller": controller, "uncertainty": 0.1}))
                laws[controller] = tuning.law
        if not laws:
            continue
        laws["ip without pv.noise"] = tune(**loop | {"pv_noise": None, "pv_step": 0}).law
        laws["SIMC"] = simc(loop["model"], loop["period"])
        laws[BASELINE] = filtered_ip(loop["model"], loop["load_step"], loop["limits"].deviation)
        results = {name: run(law, loop, response, seed) for name, law in laws.items()}
        for name, (kept, travel) in results.items():
            runs.setdefault(name, []).append((kept, travel / results[BASELINE][1]))

    for name, results in runs.items():
        ours, (kept, ratios) = name in CONTROLLERS, zip(*results, strict=True)
        share = 100 * sum(kept) / len(kept)
        yield Figure(f"{name}: of {len(kept)} loops, keep their limits", "%", [share], least=100 if ours else None)
        if name != BASELINE:
            yield Figure(f"{name}: travel over the {BASELINE}'s", "", list(ratios), most=1.1 if ours else None)
            yield Figure(f"{name}: the most", "", [max(ratios)], most=2 if ours else None)
    for what, seconds, most in (("a tuning", times, 0.3), ("a tuning with 10% uncertainty", uncertain, 1.5)):
        yield Figure(what, "s", seconds)
        yield Figure(f"{what}: the slowest", "s", [max(seconds)], most=most)


def _tune_or_refuse(loop):
    try:
        return tune(**loop)
    except Infeasible:
        return None
