"""How each controller of `control.build.CONTROLLERS` is tuned. A new controller is one row here."""

from collections.abc import Callable
from typing import NamedTuple

from steadyloop.control.law import Law
from steadyloop.tuning.assessment import assess
from steadyloop.tuning.curves import Response, linear_responses
from steadyloop.tuning.flexible import assess_flexible, flexible_responses, solve_flexible
from steadyloop.tuning.ip import solve_ip
from steadyloop.tuning.pid import solve_pid
from steadyloop.tuning.problem import Problem
from steadyloop.tuning.result import Tuning


class Method(NamedTuple):
    """The defaults serve a controller that `transfer.Controllers` describes."""

    solve: Callable[[Problem], Tuning]
    assess: Callable[[Problem, Law], Tuning] = assess
    responses: Callable[[Problem, Law], list[Response]] = linear_responses


METHODS = {
    "ip": Method(solve_ip),
    "smith": Method(solve_ip),
    "pid": Method(solve_pid),
    "flexible": Method(solve_flexible, assess_flexible, flexible_responses),
}


def responses(problem: Problem, law: Law) -> list[Response]:
    """One for each of the problem's steps, the load first, without noise. Empty for an unstable loop."""
    return METHODS[law.controller].responses(problem, law)
