"""CPU time of `tune`, of a refusal with its advice, and of taking up new gains in the scan."""

import time
from functools import partial
from statistics import median

from benchmarks.baselines.tuner import least_cost
from benchmarks.figures import Figure, alternate, cpu_seconds
from steadyloop import FirstOrder, Infeasible, Integrating, Limits, SecondOrder, Weights, tune
from steadyloop.control.build import build_controller
from steadyloop.control.law import Law

WEIGHTS = Weights(error=0.5, output_rate=0.5)
# No limit binds, then the rate, the deviation, both of them, and the output.
LIMITS = [
    Limits(deviation=deviation, output=output, output_rate=rate)
    for deviation, output, rate in ((0.7, 2.7, 2.7), (0.7, 2.7, 1.11), (0.36, 2.7, 2.7), (0.3, 2.7, 2), (0.7, 1.1, 2.7))
]
HEATER = {"load_step": 5, "setpoint_step": 5, "period": 1, "limits": Limits(overshoot=0.2, output=15, output_rate=0.5)}
SAMPLED = (
    (
        Integrating(-0.02, 0.3),
        {"load_step": 10, "period": 0.1, "limits": Limits(deviation=2, output=14, output_rate=2)},
    ),
    (FirstOrder(1.5, 60, 12), HEATER),
    (FirstOrder(1.5, 60, 40), HEATER | {"controller": "smith"}),
    (SecondOrder(1.5, (60, 15), 8), HEATER),
    (FirstOrder(1.5, 60, 12), {"controller": "pid", "load_step": 5, "period": 1}),
)
IMPOSSIBLE = Limits(deviation=0.1, output=12, output_rate=0.05)


def measure(folder, quick):
    rounds = 1 if quick else 3
    ours, theirs, excess = [], [], []
    for limits in LIMITS:
        continuous = partial(tune, Integrating(1), load_step=1, limits=limits, weights=WEIGHTS)
        numerical = partial(least_cost, limits, WEIGHTS)
        excess.append(100 * (continuous().cost / numerical() - 1))
        results = alternate(
            rounds,
            ours=lambda work=continuous: sum(cpu_seconds(work) for _ in range(20)) / 20,
            theirs=partial(cpu_seconds, numerical),
        )
        ours.append(1e3 * median(results["ours"]))
        theirs.append(1e3 * median(results["theirs"]))
    what = f"the continuous optimum, {len(LIMITS)} problems"
    yield Figure(what, "ms", ours, "grid and SLSQP", theirs, most_ratio=1 / 50)
    yield Figure(f"{what}: the slowest", "ms", [max(ours)], most=5)
    yield Figure(f"{what}: most cost above the numerical tuner's", "%", [max(excess)], most=0.1)

    for what, uncertainty, most in (("sampled loops", 0, 0.2), ("sampled loops with 20% uncertainty", 0.2, 1)):
        times = [
            median(cpu_seconds(tune, model, uncertainty=uncertainty, **keys) for _ in range(rounds))
            for model, keys in SAMPLED
        ]
        yield Figure(f"{len(SAMPLED)} {what}", "s", times)
        yield Figure(f"{len(SAMPLED)} {what}: the slowest", "s", [max(times)], most=most)

    for what, more in (
        ("refusals", {}),
        ("refusals with noise and 20% uncertainty", {"uncertainty": 0.2, "pv_noise": 0.1}),
    ):
        times = [cpu_seconds(_refuse, model, keys | more | {"limits": IMPOSSIBLE}) for model, keys in SAMPLED]
        yield Figure(f"{len(SAMPLED)} {what}", "s", times)
        yield Figure(f"{len(SAMPLED)} {what}: the slowest", "s", [max(times)], most=1)
    yield Figure("a Smith retune between dead times of up to a million scans", "ms", _retunes(quick), most=1)


def _refuse(model, keys):
    try:
        tune(model, **keys)
    except Infeasible:
        return
    raise AssertionError(f"{model} was meant to be refused")


def _retunes(quick):
    controller, times = build_controller(Law("smith", 1, 0.01, model=FirstOrder(1, 50, 1)), 0.01), []
    for model in (FirstOrder(1, 50, 9999), SecondOrder(1, (60, 5), 5000), Integrating(1, 9999), FirstOrder(1, 5, 1)):
        for scan in range(1000 if quick else 500_000):
            controller.step(0, scan % 7 - 3)
        began, previous = time.process_time(), controller
        controller = build_controller(Law("smith", 1, 0.01, model=model), 0.01)
        controller.take_over(previous)
        del previous
        times.append(1e3 * (time.process_time() - began))
    return times
