import numpy as np
import pytest
from scipy import signal

from steadyloop import FirstOrder, Integrating, SecondOrder
from steadyloop.simulation.process import Process


@pytest.mark.parametrize(
    ("model", "denominator"),
    [
        (Integrating(-2, 0.37), [1, 0]),
        (FirstOrder(-2, 1.5, 0.37), [1.5, 1]),
        (SecondOrder(-2, (2, 0.5), 0.37), [1, 2.5, 1]),
        (SecondOrder(-2, (1, 1), 0.37), [1, 2, 1]),
        (SecondOrder(-2, (1, 1 + 1e-12), 0.37), [1, 2, 1]),
        (SecondOrder(-2, (1e-4, 3), 0.37), [3e-4, 3.0001, 1]),
    ],
)
def test_it_matches_scipy_at_uneven_times(model, denominator):
    chance = np.random.default_rng(1)
    grid = np.arange(1000) * 0.01
    changes = np.sort(chance.choice(1000, 40, replace=False))
    process, inputs, seen = Process(model), np.zeros(1000), []
    for index in changes:
        seen.append(process.output(grid[index]))
        inputs[index + 37 :] = value = chance.normal()
        process.feed(grid[index], value)
    _, expected, _ = signal.lsim(([-2], denominator), inputs, grid, interp=False)
    assert seen == pytest.approx(expected[changes], abs=1e-8)
