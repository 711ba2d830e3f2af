"""The best law of a family, or a refusal with advice."""

from collections.abc import Callable
from dataclasses import replace

from steadyloop.control.law import Law
from steadyloop.tuning.advice import refusal
from steadyloop.tuning.figures import SENSITIVITY
from steadyloop.tuning.problem import Problem
from steadyloop.tuning.search import Family, cheapest

_CALM = 10.0  # Ms
_WORTH = 0.025  # of the cost


def best_law(problem: Problem, family_of: Callable[[Problem], Family]) -> Law:
    """Raises Infeasible."""
    found = cheapest(problem, family_of(problem))
    if found is None:
        raise refusal(problem, family_of)
    if problem.uncertainty and problem.limits.sensitivity is None and found.peaks[SENSITIVITY] > _CALM:
        # The cost sees only the model, so it would take the worst plant to the edge of instability for any small gain.
        calm = cheapest(replace(problem, limits=replace(problem.limits, sensitivity=_CALM)), family_of(problem))
        if calm and calm.objective < found.objective + _WORTH:
            return calm.law
    return found.law
