"""The noise that a fit reports, against the noise that was put in."""

import numpy as np
import pytest
from scipy.signal import lfilter

from steadyloop.control.models import FirstOrder, Integrating, SecondOrder
from steadyloop.identify.fit import fit
from tests.identify.plants import record, steps

LAG = FirstOrder(1.5, 40, 6.4)
MOVES = steps((40, 80), (50, 300), (32, 300), (40, 320))
TIME = np.arange(1000)
WHITE = np.random.default_rng(5).normal(0, 0.1, 1000)
UNEXPLAINED = {
    "nothing": 0,
    "a drift": TIME / 300,
    "an upset": 2 * (TIME > 500),
    "a cycling load": np.sin(TIME / 15),
    "a wandering load": np.random.default_rng(6).normal(0, 0.03, 1000).cumsum(),
    "spikes": 1.5 * (TIME % 170 == 9),
}


@pytest.mark.parametrize("name", UNEXPLAINED)
def test_what_the_model_misses_is_no_noise(name):
    time, output, pv = record(LAG, MOVES, 1)
    assert fit(time, output, pv + WHITE + UNEXPLAINED[name]).noise == pytest.approx(0.1, rel=0.1)


def test_nor_is_the_wrong_kind_of_model():
    data = record(SecondOrder(1.5, (40, 30), 5), MOVES, 1, noise=0.02, resolution=0.01)
    found = fit(*data, "first_order")
    assert found.rms > 0.2 and found.noise == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("noise", [0, 0.02, 0.1, 0.3])
def test_a_converters_rounding_counts(noise):
    data = record(LAG, MOVES, 1, noise=noise, resolution=0.2)
    assert fit(*data).noise == pytest.approx(np.hypot(noise, 0.2 / 12**0.5), rel=0.25)


@pytest.mark.parametrize("model", [LAG, Integrating(0.01, 4)], ids=str)
def test_a_clean_signal_has_none(model):
    assert fit(*record(model, MOVES, 1)).noise == 0


@pytest.mark.parametrize(
    "noise", [lfilter([0.51**0.5], [1, -0.7], WHITE), np.repeat(WHITE[:250], 4)], ids=["damped", "held"]
)
def test_a_transmitter_that_is_slower_than_the_samples(noise):
    time, output, pv = record(LAG, MOVES, 1)
    assert fit(time, output, pv + noise).noise == pytest.approx(0.1, rel=0.2)
