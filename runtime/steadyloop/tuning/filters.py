"""Choosing the PV's filter for a noisy sensor: together with the gains, or for the gains of a formula."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from math import exp, log, sqrt

import numpy as np

from steadyloop.control.law import Law
from steadyloop.tuning.bands import wear_of
from steadyloop.tuning.box import likely_worst, nominal_plants
from steadyloop.tuning.figures import SENSITIVITY, columns_of, excess
from steadyloop.tuning.problem import Problem
from steadyloop.tuning.sampled import SAMPLED, Sampled
from steadyloop.tuning.scales import pace_of, period_of
from steadyloop.tuning.search import Family

_SHORTEST = 0.4  # periods: two lags of half this do next to nothing
_USUAL_WEAR = 0.1  # where most searches end
_MOST_SENSITIVITY_ADDED = 1.25  # a factor, for a filter that a formula does not allow for


def with_filter(family_of: Callable[[Problem], Family]) -> Callable[[Problem], Family]:
    """Gives a family one more number, the logarithm of the filter's lag, where the problem leaves that open."""

    @wraps(family_of)
    def filtered(problem: Problem) -> Family:
        gains = family_of(problem)
        if not problem.chooses_filter:
            return gains
        shortest = _SHORTEST * period_of(problem)
        guess = max(_first_guess(problem, gains.law(gains.starts[0])), 4 * shortest)
        wide, gains = gains, family_of(replace(problem, pv_filter=guess))

        def law(x: Sequence[float]) -> Law:
            return replace(gains.law(x[:-1]), pv_filter=exp(x[-1]))

        return Family(
            law,
            [(*start, log(guess)) for start in gains.starts],
            (*gains.lower, log(shortest)),
            (*map(max, gains.upper, wide.upper), log(guess) + 10),
            gains.objective,
            leap=(0, 0, 1, 1) if len(gains.lower) == 3 else (),  # more derivative action behind a longer filter
        )

    return filtered


def _first_guess(problem: Problem, law: Law) -> float:
    """Behind two lags that sum to `lag`, noise moves the output at about `kp·σ·√(2·period/lag³)`."""
    pace = pace_of(problem.model, law.ki)
    rate = (abs(law.kp) + abs(law.ki) / pace / 4) * problem.reading_noise * sqrt(2 * period_of(problem))
    return min(float((wear_of(problem, law, rate) / _USUAL_WEAR) ** (1 / 3)), 0.5 / pace)


def filter_for(problem: Problem, law: Law) -> float:
    """The lag for gains that are given: one that keeps the limits if any does, and that costs little robustness."""
    shortest = _SHORTEST * period_of(problem)
    lags = np.geomspace(shortest, max(1 / pace_of(problem.model, law.ki), 2 * shortest), 32)
    plants = nominal_plants(problem)
    evaluator = Sampled(problem, np.vstack([plants, likely_worst(problem)]), len(plants))
    figures = evaluator([replace(law, pv_filter=lag) for lag in lags.tolist()])
    peaks, sensitivity = figures.peaks.max(1), figures.peaks[:, : len(plants), SENSITIVITY].max(1)
    broken = np.zeros(len(lags))
    for name, limit in problem.bounds.items():
        broken += excess(problem, name, limit, peaks[:, columns_of(problem, name)], SAMPLED).max(1) > -SAMPLED.margin
    fragile = sensitivity > _MOST_SENSITIVITY_ADDED * sensitivity[0]
    return float(lags[np.lexsort((np.log(figures.iae * sensitivity) + figures.wear, broken > 0, fragile))[0]])
