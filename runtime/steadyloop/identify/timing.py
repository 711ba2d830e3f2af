"""Moves of the output that happened somewhere in a gap of the record."""

from dataclasses import replace

import numpy as np

from steadyloop.identify.confidence import long_run_variance
from steadyloop.identify.estimate import Estimate, Samples, estimate, refine
from steadyloop.identify.response import Array, Moves

_TRIALS = 9
_MATTERS = 0.02  # of the sum of all the moves' squares


def untimed(moves: Moves, gaps: Array) -> Array:
    """Those gaps that end in a move, if these moves matter beside the others."""
    gaps = gaps[np.isin(gaps[:, 1], moves.time[1:])]
    squares = np.diff(moves.level) ** 2
    share = squares[np.searchsorted(moves.time, gaps[:, 1]) - 1].sum() / squares.sum()
    return gaps if share > _MATTERS else gaps[:0]


def place(samples: Samples, gaps: Array, most_lags: int) -> tuple[Samples, float]:
    """The samples with the moves where they fit best, and the seconds by which that leaves the dead time open.

    Other moves may fix the dead time, and so the time of these. If not, an early move and a long dead time fit as well
    as a late move and a short one, and the middle is taken.
    """
    at = np.searchsorted(samples.moves.time, gaps[:, 1])

    def moved(share: float) -> Samples:
        time = samples.moves.time.copy()
        time[at] = gaps[:, 0] + max(share, 1e-6) * (gaps[:, 1] - gaps[:, 0])
        return replace(samples, moves=Moves(time, samples.moves.level))

    def trials(shares: Array) -> list[Estimate]:
        return [refine(moved(share).sketch(), start.shape, at_rest=lone) for share in shares]

    lone = len(samples.moves.time) == 2
    start = min(estimate(moved(0).sketch(), most_lags, at_rest=lone), key=lambda one: one.squares)
    low, high = 0.0, 1.0
    for _ in range(3):
        shares = np.linspace(low, high, _TRIALS)
        found = trials(shares)
        best = min(found, key=lambda one: one.squares)
        margin = 12 * max(long_run_variance(best.residual), (1e-3 * samples.pv.std()) ** 2)
        likely = np.flatnonzero([one.squares <= best.squares + margin for one in found])
        first, last = max(likely[0] - 1, 0), min(likely[-1] + 1, _TRIALS - 1)
        low, high = shares[first], shares[last]
        if len(likely) > 2:
            break
    middle = likely[len(likely) // 2]
    return moved(shares[middle]), max(abs(one.dead_time - found[middle].dead_time) for one in found[first : last + 1])
