"""The fit against plants that are simulated in another way."""

import numpy as np
import pytest
from scipy.signal import lfilter

from steadyloop.control.models import FirstOrder, Integrating, SecondOrder
from steadyloop.identify.fit import KINDS, Unidentifiable, fit
from tests.identify.plants import Plant, parameters, record, steps

LAG, TANK, TWO_LAGS = FirstOrder(1.5, 20, 6.4), Integrating(-0.01, 4.3), SecondOrder(-0.8, (25, 10), 5)
STEP = steps((40, 50), (50, 200))
MOVES = steps((40, 40), (50, 90), (32, 110), (45, 30), (40, 100))


def assert_near(found, model, within=0.05):
    assert found.model.kind == model.kind
    assert parameters(found.model) == pytest.approx(parameters(model), rel=within)


def warned(found, words):
    return any(words in warning for warning in found.warnings)


@pytest.mark.parametrize("model", [LAG, TANK, TWO_LAGS, SecondOrder(2, (15, 15), 8)], ids=str)
def test_finds_the_kind_and_its_parameters(model):
    found = fit(*record(model, MOVES, 1, noise=0.005))
    assert_near(found, model)
    assert found.rms == pytest.approx(0.005, rel=0.15)
    assert not found.warnings


@pytest.mark.parametrize("model", [LAG, TANK, TWO_LAGS], ids=str)
def test_assumes_neither_rest_nor_balance_nor_even_samples(model):
    time, output, pv = (x[60:] for x in record(model, [20] * 45 + MOVES, 1, noise=0.01, imbalance=3))
    keep = (np.random.default_rng(1).random(len(time)) < 0.6) | (np.diff(output, prepend=0) != 0)
    pv[::17] = np.nan
    assert_near(fit(time[keep], output[keep], pv[keep]), model)


@pytest.mark.parametrize(("seconds", "units"), [(1e-3, 1e6), (1e4, 1e-6)])
def test_units_do_not_matter(seconds, units):
    time, output, pv = record(LAG, STEP, 1)
    assert_near(
        fit(time * seconds + 1e6, output, pv * units), FirstOrder(1.5 * units, 20 * seconds, 6.4 * seconds), 0.01
    )


def test_dead_time_far_longer_than_the_moves():
    model, outputs = FirstOrder(1, 2, 137), np.repeat(np.random.default_rng(0).choice([40, 50], 300), 3)
    assert_near(fit(*record(model, outputs, 1, noise=0.1)), model)


def test_a_short_test_in_a_long_record():
    time = np.arange(100_000.0)
    pv = 3 * -np.expm1(-np.maximum(time - 70_004, 0) / 8) + np.random.default_rng(0).normal(0, 0.01, len(time))
    assert_near(fit(time, time >= 70_000, pv, "first_order"), FirstOrder(3, 8, 4))


def test_a_tank_behind_a_slow_valve_is_integrating():
    found = fit(*record(SecondOrder(-1e4, (1e6, 4), 2), MOVES, 1, noise=0.01))
    assert_near(found, Integrating(-0.01, 6), 0.1)


def test_kind_is_obeyed_and_its_misfit_shows():
    data = record(LAG, MOVES, 1, noise=0.05)
    assert [fit(*data, kind).model.kind for kind in KINDS[1:]] == list(KINDS[1:])
    assert fit(*record(TANK, MOVES, 1, noise=0.05), "first_order").uncertainty > 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_the_true_model_is_within_the_uncertainty_nine_times_in_ten(kind):
    covered, stated = 0, []
    for seed in range(20):
        draw = np.random.default_rng(seed).uniform
        lag, gain = 10 ** draw(-1, 3), (-1) ** (seed // 2) * 10 ** draw(-0.5, 0.5)
        dead_time, noise = lag * draw(0.1, 0.8), abs(gain) * draw(0.03, 0.3)
        model = {
            "integrating": Integrating(gain / lag / 3, dead_time),
            "first_order": FirstOrder(gain, lag, dead_time),
            "second_order": SecondOrder(gain, (lag, lag * draw(0.25, 1)), dead_time),
        }[kind]
        outputs = MOVES if seed % 2 else STEP
        data = record(model, outputs, lag / 25, noise=noise * draw(0.1, 1), resolution=noise, seed=seed)
        found = fit(*data, kind)
        stated.append(found.uncertainty)
        covered += parameters(model) == pytest.approx(parameters(found.model), rel=found.uncertainty)
    assert covered >= 18
    assert np.median(stated) < (0.4 if kind == "second_order" else 0.15)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (record(LAG, [40] * 99, 1, noise=0.1), "output never moved"),
        (record(FirstOrder(1e-9, 1), STEP, 1, resolution=0.1), "PV never moved"),
        (record(LAG, STEP[45:55], 1), "at 15 times"),
        (record(LAG, STEP[:52], 1, noise=0.1), "ends as the output first moves"),
        *((record(FirstOrder(0.005, 20, 5), MOVES, 1, noise=1, seed=seed), "lost in noise") for seed in range(4)),
    ],
)
def test_refusal(data, reason):
    with pytest.raises(Unidentifiable, match=reason):
        fit(*data)


@pytest.mark.parametrize("seed", range(6))
def test_a_wandering_pv_gives_no_confident_model(seed):
    try:
        found = fit(range(250), STEP, np.random.default_rng(seed).normal(size=250).cumsum())
    except Unidentifiable:
        return
    assert found.warnings and found.uncertainty > 0.3


def in_auto(model, kp, setpoint_step, load, noise):
    plant, random, rows, integral = Plant(model, 1), np.random.default_rng(0), [], 40
    for time in range(600):
        pv = plant.pv + random.normal(0, noise)
        error = 50 + setpoint_step * (time > 100) - pv
        integral += kp * error / 30
        rows.append((time, integral + kp * error, pv))
        plant.advance(rows[-1][1] + load * (time > 100))
    return np.transpose(rows)


def test_a_setpoint_change_in_auto_is_a_test():
    found = fit(*in_auto(LAG, 0.8, 10, 0, 0.05))
    assert_near(found, LAG)
    assert len(found.parts) == 1


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(("model", "kp"), [(LAG, 0.8), (TANK, -8)], ids=str)
def test_an_upset_in_auto_is_no_test(model, kp, noise):
    with pytest.raises(Unidentifiable):
        fit(*in_auto(model, kp, 0, 10, noise))


@pytest.mark.parametrize("seconds", [12, 30])
def test_too_short_to_settle(seconds):
    assert warned(fit(*record(LAG, STEP[: 50 + seconds], 1, noise=0.05)), "too short")


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("outputs", [STEP, MOVES], ids=["step", "moves"])
def test_saturation_is_named_and_left_out(outputs, noise):
    time, output, pv = record(LAG, outputs, 1, noise=noise)
    found = fit(time, output, np.minimum(pv, 61))
    assert warned(found, "saturated at 61")
    assert_near(found, LAG)


def test_a_coarse_pv_at_rest_is_not_saturated():
    assert not fit(*record(LAG, steps((40, 50), (50, 200), (40, 200)), 1, resolution=0.3)).warnings


@pytest.mark.parametrize("upset", [lambda t: 4 * (t > 170), lambda t: 3 * np.exp(-(((t - 180) / 10) ** 2))])
def test_disturbance(upset):
    time, output, pv = record(LAG, STEP, 1, noise=0.05)
    found = fit(time, output, pv + upset(time))
    assert warned(found, "disturbance")
    assert found.uncertainty > 0.2


def test_spikes_are_left_out():
    time, output, pv = record(LAG, STEP, 1, noise=0.05)
    pv[[0, 80, 81, 200]] = 0, -9999, -9999, 3.4e38
    found = fit(time, output, pv)
    assert warned(found, "Spikes")
    assert_near(found, LAG)


@pytest.mark.parametrize("model", [LAG, FirstOrder(1.5, 20, 0.5)], ids=str)
def test_a_step_in_the_second_row(model):
    assert_near(fit(*record(model, STEP[49:], 1, noise=0.02)), model, 0.1)


def test_a_process_faster_than_its_samples():
    found = fit(*record(FirstOrder(2, 0.05, 0), MOVES, 1, noise=0.05))
    assert (found.model.kind, found.model.gain) == ("first_order", pytest.approx(2, rel=0.01))
    assert warned(found, "faster than the samples")


@pytest.mark.parametrize(("hold", "lag"), [(1, 2), (2000, 300)])
def test_an_output_that_moves_in_every_row_of_a_long_record(hold, lag):
    random, model = np.random.default_rng(0), FirstOrder(2, lag, 7)
    output = np.repeat(random.uniform(30, 50, 60_000 // hold), hold) + random.normal(0, 0.1, 60_000)
    kept = np.exp(-1 / lag)
    pv = lfilter([0] * 8 + [2 * (1 - kept)], [1, -kept], output - output[0]) + random.normal(0, 0.05, 60_000)
    assert_near(fit(np.arange(60_000), output, pv), model)


def test_a_dead_time_that_may_be_zero_does_not_swamp_the_uncertainty():
    quiet, noisy = (fit(*record(Integrating(-0.01), MOVES, 1, noise=noise)) for noise in (0.02, 0.3))
    assert max(quiet.uncertainty, noisy.uncertainty) < 0.1
    assert not quiet.warnings
    assert warned(noisy, "cannot be told from zero")


def test_a_ramped_step_soon_after_the_start_is_fitted_like_a_sharp_one():
    time = np.arange(1000.0)
    output, pv = 40 + np.clip(time - 10, 0, 5), [50.0] * 3
    for arriving in output[:-3] - 40:
        pv.append(pv[-1] + (50 - 2 * arriving - pv[-1]) * -np.expm1(-1 / 200))
    model = fit(time, output, pv + np.random.default_rng(0).normal(0, 0.05, 1000)).model
    assert (model.gain, model.time_constant) == pytest.approx((-2, 200), rel=0.05)
