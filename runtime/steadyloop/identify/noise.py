"""The noise of a reading, from what a model leaves unexplained."""

import math
from itertools import pairwise

import numpy as np

from steadyloop.trendfiles import Array

_LEVEL = 1.1  # growth from one distance to twice that, below which the noise has shown all of itself
_MOST_GROWTH = 5  # more than that is drift, or the model's error


def reading_noise(pv: Array, residual: Array) -> float:
    """The standard deviation, with the rounding of a converter in it. It is 0 for a clean signal.

    Drift and model error are smooth, so they hardly show in second differences of the residual. A damped transmitter's
    noise is smooth too between near samples, so the distance is doubled until the scatter stops growing.
    """
    scatters = [_scatter(residual, 2**power) for power in range(7) if power == 0 or 2**power <= len(residual) / 16]
    level = (near for near, far in pairwise(scatters) if far <= _LEVEL * near)
    noise = next(level, scatters[0])
    if noise > _MOST_GROWTH * scatters[0]:
        noise = scatters[0]
    # A quiet reading stands still between two counts, and is still wrong by up to half a count.
    noise = max(noise, min(_count(pv) / math.sqrt(12), float(residual.std())))
    return noise if noise > 2e-5 * np.ptp(pv) else 0.0


def _scatter(values: Array, distance: int) -> float:
    """Without the few large values that a kink or a spike leaves."""
    squares = (values[2 * distance :] - 2 * values[distance:-distance] + values[: -2 * distance]) ** 2 / 6
    limit = 6 * float(np.quantile(squares, 0.9))  # 4 standard deviations of normal noise
    for _ in range(8):
        variance = float(squares[squares <= limit].mean())
        limit = min(limit, 16 * variance)
    return math.sqrt(variance)


def _count(pv: Array) -> float:
    """The step of the converter, or 0 where the values lie on no grid."""
    changes = np.abs(np.diff(pv))
    if not changes.any():
        return 0.0
    counts = changes[changes > 0] / (least := float(changes[changes > 0].min()))
    return least if np.mean(np.abs(counts - counts.round()) < 0.1) > 0.8 else 0.0
