"""The promise: the running controller keeps every limit, at nearly the least cost."""

import numpy as np
import pytest

from steadyloop import FirstOrder, Integrating, Limits, SecondOrder, Weights, tune
from steadyloop.control.law import Law
from steadyloop.tuning.problem import Problem
from steadyloop.tuning.tune import assess
from tests.tuning.reference import Running, box, figures, keeps, random_loop, run, worst, zoom

LOOPS = [
    (kind, controller) for kind in ("integrating", "first_order", "second_order") for controller in ("ip", "smith")
]


def check_promise(tuning, plants, scans):
    peaks = worst(tuning.problem, lambda: Running(tuning.controller()), 1, scans, plants)
    assert peaks["left"][0] < 0.1
    for name, limit in tuning.problem.limits.given().items():
        noise = 1.1e-6 * abs(tuning.problem.setpoint_step) if name == "overshoot" else 0
        assert peaks[name][0] <= 1.0005 * limit + noise, name
        assert getattr(tuning.peaks, name) == pytest.approx(peaks[name][0], rel=0.03, abs=300 * noise), name


def check_cost(tuning, kp, ki):
    problem = tuning.problem
    if problem.controller == "smith" and isinstance(problem.model, Integrating):
        return  # the textbook predictor leaves an offset here, so it is no yardstick

    def score(kp, ki):
        peaks, cost = figures(problem, kp, ki, 600)
        return np.where(keeps(peaks, problem.limits), cost, np.inf)

    cost = figures(problem, np.array([tuning.kp]), np.array([tuning.ki]), 600)[1][0]
    assert cost <= 1.02 * zoom(score, kp, ki, 3, size=11) < np.inf


@pytest.mark.parametrize("seed", range(6))
def test_limits_hold_at_every_latency_and_phase(seed):
    arguments, kp, ki = random_loop(np.random.default_rng(seed), *LOOPS[seed % 6])
    tuning = tune(**arguments)
    plants = [plant | {"phase": phase, "looks": 3} for plant in box(tuning.problem, delays=4) for phase in (0, 0.6)]
    check_promise(tuning, plants, 600)
    check_cost(tuning, kp, ki)


@pytest.mark.parametrize("seed", [100, 102, 103, 104, 105])
def test_limits_hold_over_the_box(seed):
    kind, controller = LOOPS[seed % 6]
    arguments, kp, ki = random_loop(np.random.default_rng(seed), kind, controller, uncertainty=0.2)
    tuning = tune(**arguments)
    check_promise(tuning, box(tuning.problem, 2 if kind == "second_order" else 3), 600)
    if kind != "second_order":
        check_cost(tuning, kp, ki)


def test_the_worst_plant_may_lie_inside_the_box():
    model, kp, ki = FirstOrder(1, 1, 20), 0.8, 0.1
    s = 1j * np.linspace(0.001, 5, 5000)
    delay, control = np.linspace(16, 24, 161)[:, None], kp + ki / s
    own = 1 + control * (1 - np.exp(-20 * s)) / (s + 1)
    sensitivities = abs(own / (own + control * 1.2 * np.exp(-delay * s) / (0.8 * s + 1))).max(1)
    assert sensitivities.max() > 1.05 * max(sensitivities[0], sensitivities[-1])
    for factor, broken in ((0.98, ("sensitivity",)), (1.02, ())):
        limits = Limits(sensitivity=factor * sensitivities.max())
        problem = Problem(model=model, controller="smith", load_step=1, uncertainty=0.2, limits=limits)
        assert assess(problem, Law("smith", kp, ki, model=model)).broken == broken


@pytest.mark.parametrize(
    ("model", "arguments", "scans"),
    [
        (Integrating(-1e-4, 20), {"load_step": 10, "limits": Limits(deviation=0.3, output_rate=0.03)}, 40_000),
        (Integrating(1e-3, 150), {"controller": "smith", "load_step": 1, "limits": Limits(deviation=0.3)}, 20_000),
        (FirstOrder(2, 5, 100), {"controller": "smith", "setpoint_step": -5, "limits": Limits(overshoot=0)}, 8_000),
        (FirstOrder(2, 5, 100), {"setpoint_step": 5, "weights": "tight", "limits": Limits(overshoot=0)}, 12_000),
        (FirstOrder(1, 1e-3), {"setpoint_step": 1, "load_step": 1, "limits": Limits(output_rate=1)}, 200),
        (SecondOrder(3, (2, 2), 0.25), {"load_step": 1, "weights": "tight", "limits": Limits(output=1.1)}, 1_000),
    ],
)
def test_every_scale(model, arguments, scans):
    tuning = tune(model, period=0.1, **arguments)
    plants = box(tuning.problem, delays=2)
    check_promise(tuning, plants if scans < 10_000 else plants[1:], scans)


def test_a_tank_of_days_tunes_like_the_continuous_loop():
    arguments = {"load_step": 10, "limits": Limits(deviation=3, output=11.5, output_rate=1e-4), "weights": "tight"}
    continuous, sampled = (tune(Integrating(2e-6), period=period, **arguments) for period in (None, 0.01))
    assert (sampled.kp, sampled.ki, sampled.cost) == pytest.approx(
        (continuous.kp, continuous.ki, continuous.cost), 0.01
    )
    assert sampled.binding == continuous.binding


@pytest.mark.parametrize("controller", ["ip", "smith"])
def test_no_period_still_allows_for_the_dead_time(controller):
    arguments = {"controller": controller, "load_step": 1, "weights": Weights(1, 10), "limits": Limits(output=1.3)}
    tuning = tune(Integrating(1, 1), **arguments)
    running = assess(Problem(model=Integrating(1, 1), period=0.005, **arguments), tuning.law)
    peaks = run(running.problem, lambda: Running(running.controller()), 1, 4000)
    assert peaks["output"][0] == pytest.approx(1.3, rel=3e-3)
    with pytest.raises(ValueError, match="period"):
        tuning.controller()


def test_cost_and_iae_are_those_of_the_running_loop():
    weights = Weights(2, 3)
    tuning = tune(FirstOrder(2, 5, 1.23), load_step=-2, setpoint_step=1, weights=weights, period=0.05)
    found = run(tuning.problem, lambda: Running(tuning.controller()), 1, 2000, delay=1.255)
    assert tuning.cost == pytest.approx(2 * found["error"][0] + 3 * found["rate"][0], rel=1e-3)
    # An error that never changes sign has the integral that moves the output by the load.
    gentle = assess(tuning.problem, Law("ip", 0.5, 0.05))
    assert gentle.iae == pytest.approx(2 / 0.05, rel=1e-3)
