"""The continuous optimum, against the published examples and a brute-force search over simulated responses."""

import numpy as np
import pytest

from steadyloop import FirstOrder, Infeasible, Integrating, Limits, Weights, tune
from tests.tuning.reference import between, continuous, keeps, zoom

# The limits on the PV, the output and its rate, then the true optimum's kp, ti, cost and case, for rows A to G.
LOAD_2018 = [
    (0.7, 2.7, 2.7, 1.4142, 1.4142, 0.70711, "A"),
    (0.7, 2.7, 1.11, 1.11, 1.11, 0.72795, "B"),
    (0.36, 2.7, 2.7, 1.931, 1.5046, 0.74979, "C"),
    (0.285, 2.7, 2.1, 2.1, 0.6852, 0.9287, "D"),
    (0.7, 1.105, 2.7, 1.9604, 2.9464, 0.76662, "E"),
    (0.3, 1.2, 2.7, 2.4196, 1.5262, 0.83387, "C"),
    (0.7, 1.2, 1.37, 1.37, 1.5612, 0.71058, "G"),
]
SETPOINT_2018 = [
    (0.2, 0.5, 1.5, 1.4142, 1.4142, 0.70711, "A"),
    (0.2, 0.5, 0.5, 0.7906, 1.5811, 0.79057, "B"),
    (0.03, 0.5, 1.5, 1.5161, 1.4636, 0.70774, "C"),
    (0.03, 0.5, 1.03, 1.5118, 1.4678, 0.70774, "D"),
    (0.2, 0.3, 1.5, 1.5261, 2.4195, 0.83387, "E"),
    (0.03, 0.41, 1.5, 1.4616, 1.6313, 0.71618, "E"),
    (0.2, 0.4, 1.17, 1.4714, 1.6854, 0.72075, "E"),
]
SMITH_2019 = [
    (0.3, 0.5, 1.2, 0.3583, 0.3583, 0.22913, "A"),
    (0.3, 0.2, 0.4, 0.1191, 0.2977, 0.27386, "B"),
    (0.01, 0.5, 1.2, 0.4476, 0.4075, 0.23038, "C"),
    (0.09, 0.5, 0.2, 0.0721, 0.3603, 0.36909, "D"),
    (0.3, 0.15, 1.2, 0.5254, 0.5317, 0.24118, "E"),
    (0.05, 0.15, 1.2, 0.5254, 0.5317, 0.24118, "E"),
    (0.3, 0.16, 0.5, 0.1823, 0.3646, 0.25627, "G"),
]
PUBLISHED = [
    *((Integrating(1), "ip", "load_step", "deviation", row) for row in LOAD_2018),
    *((Integrating(1), "ip", "setpoint_step", "overshoot", row) for row in SETPOINT_2018),
    *((FirstOrder(10, 1, 1.2), "smith", "setpoint_step", "overshoot", row) for row in SMITH_2019),
]


@pytest.mark.parametrize(("model", "controller", "step", "pv_limit", "row"), PUBLISHED)
def test_published_examples(model, controller, step, pv_limit, row):
    pv, output, rate, kp, ti, cost, case = row
    limits = Limits(**{pv_limit: pv}, output=output, output_rate=rate)
    tuning = tune(model, controller=controller, limits=limits, weights=Weights(0.5, 0.5), **{step: 1})
    assert (tuning.kp, tuning.ti) == pytest.approx((kp, ti), rel=2e-3)
    assert tuning.cost == pytest.approx(cost, rel=1e-4)
    assert tuning.case == case


@pytest.mark.parametrize("seed", range(24))
def test_keeps_its_limits_and_matches_brute_force(seed):
    random = np.random.default_rng(seed)
    gain, lag = between(random, 1e-4, 1e4) * random.choice([-1, 1]), between(random, 1e-3, 1e4)
    model = FirstOrder(gain, lag) if seed % 2 else Integrating(gain / lag)
    load = between(random, 1e-2, 1e2) * random.choice([-1, 1])
    setpoint = load * gain * between(random, 0.1, 3)
    steps = [(load, None), (None, setpoint), (load, setpoint)][seed % 3]
    pace = between(random, 0.3, 10)
    kp, ki = pace * between(random, 0.6, 4) / gain, pace**2 / gain / lag
    weights = Weights(1.0, between(random, 1e-2, 1e2) / ki**2)
    peaks, _ = continuous(model, *steps, weights, np.array([kp]), np.array([ki]))
    names = ["output", "output_rate", *["deviation"] * bool(steps[0]), *["overshoot"] * bool(steps[1])]
    peaks["overshoot"] += 1e-4 * abs(setpoint)  # the simulation ends too soon to tell a smaller one from none
    limits = Limits(**{name: peaks[name][0] * between(random, 1.005, 1.5) for name in names})

    tuning = tune(model, load_step=steps[0], setpoint_step=steps[1], limits=limits, weights=weights)
    peaks, cost = continuous(model, *steps, weights, np.array([tuning.kp]), np.array([tuning.ki]))
    for name in names:
        assert peaks[name][0] <= getattr(limits, name)
        assert getattr(tuning.peaks, name) == pytest.approx(peaks[name][0], rel=1e-3, abs=1e-5 * abs(setpoint))
    assert tuning.cost == pytest.approx(cost[0], rel=1e-3)

    def score(kp, ki):
        peaks, cost = continuous(model, *steps, weights, kp, ki)
        return np.where(keeps(peaks, limits), cost, np.inf)

    assert cost[0] <= 1.001 * min(zoom(score, kp, ki, 4), zoom(score, tuning.kp or kp, tuning.ki, 2, width=0.1))


@pytest.mark.parametrize(("gain", "load", "deviation"), [(1, 1, 1), (-0.02, 10, 2), (3e-6, -40, 0.05), (500, 1e-3, 7)])
def test_the_feasibility_bound_from_either_side(gain, load, deviation):
    least_rate = 0.5206 * abs(gain) * load**2 / deviation
    tuning = tune(
        Integrating(gain), load_step=load, limits=Limits(deviation=deviation, output_rate=1.0002 * least_rate)
    )
    assert tuning.zeta == pytest.approx(0.404, abs=0.02)
    with pytest.raises(Infeasible) as refusal:
        tune(Integrating(gain), load_step=load, limits=Limits(deviation=deviation, output_rate=0.9998 * least_rate))
    assert refusal.value.tightest.output_rate == pytest.approx(least_rate, rel=1e-3)


@pytest.mark.parametrize("model", [Integrating(-3), FirstOrder(2, 5)])
@pytest.mark.parametrize("rate", [None, 0.3, 3])
def test_no_overshoot_means_critical_damping(model, rate):
    limits = Limits(overshoot=0, output_rate=rate)
    tuning = tune(model, setpoint_step=-1, limits=limits, weights=Weights(1, 0.01))
    assert 1 <= tuning.zeta < 1.0001
    assert tuning.peaks.overshoot == 0
    assert "overshoot" in tuning.binding


def test_kp_stops_at_zero_for_a_slow_loop_on_a_fast_process():
    tuning = tune(FirstOrder(-2, 0.1), setpoint_step=1, limits=Limits(output_rate=0.01), weights=Weights(1, 1))
    assert (tuning.kp, tuning.ti) == (0, 0)
    assert tuning.ki == pytest.approx(-0.01, rel=1e-5)


def test_zeta_and_tau_c_give_the_gains_of_the_imc_filter():
    tuning = tune(FirstOrder(10, 3, 1.2), controller="smith", setpoint_step=1, limits=Limits(output=0.15))
    assert tuning.kp == pytest.approx((2 * tuning.zeta * 3 / tuning.tau_c - 1) / 10)
    assert tuning.ti == pytest.approx(2 * tuning.zeta * tuning.tau_c - tuning.tau_c**2 / 3)
