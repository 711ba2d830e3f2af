"""The best law of a family, or a refusal with advice."""

from collections.abc import Callable

from steadyloop.control.law import Law
from steadyloop.tuning.advice import refusal
from steadyloop.tuning.problem import Problem
from steadyloop.tuning.search import Family, cheapest

__all__ = ["Family", "best_law"]


def best_law(problem: Problem, family: Family | Callable[[Problem], Family]) -> Law:
    """Raises Infeasible. Give a family that depends on the limits as a function, so that advice is tried with it."""
    family_of = (lambda _: family) if isinstance(family, Family) else family
    law = cheapest(problem, family_of(problem))
    if law is None:
        raise refusal(problem, family_of)
    return law
