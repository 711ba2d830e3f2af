"""The responses of any controller to the design steps, for plots."""

from steadyloop.control.law import Law
from steadyloop.tuning.curves import Response
from steadyloop.tuning.methods import METHODS
from steadyloop.tuning.problem import Problem

__all__ = ["Response", "responses"]


def responses(problem: Problem, law: Law) -> list[Response]:
    """One for each of the problem's steps, the load first, without noise. Empty for an unstable loop."""
    return METHODS[law.controller].responses(problem, law)
