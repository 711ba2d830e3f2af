"""The I-P laws as a family to search."""

from collections.abc import Sequence
from math import copysign, exp, expm1, log, log1p

from steadyloop.control.law import Law
from steadyloop.tuning.filters import with_filter
from steadyloop.tuning.problem import Problem
from steadyloop.tuning.scales import delay_of, first_order_form, pace_of_weights, paces_of_limits, period_of
from steadyloop.tuning.search import Family


def ip_law(problem: Problem, kp: float, ki: float) -> Law:
    """The problem's law with gains of these sizes, and the sign of the process."""
    sign = copysign(1, problem.model.gain)
    model = problem.model if problem.controller == "smith" else None
    pv_filter, lags = problem.pv_filter, problem.filter_lags
    return Law(problem.controller, sign * kp + 0.0, sign * ki, pv_filter=pv_filter, filter_lags=lags, model=model)


@with_filter
def ip_family(problem: Problem) -> Family:
    """Laws by the logarithms of 2ζω and ω. Behind a lag the first is taken over `a`, so that 0 is kp = 0."""
    a, b = first_order_form(problem.model)

    def law(x: Sequence[float]) -> Law:
        return ip_law(problem, (a * expm1(x[0]) if a else exp(x[0])) / b, exp(2 * x[1]) / b)

    def start(pace: float, damping: float) -> tuple[float, float]:
        ki = pace * (pace + a)
        kp = (a * a + 2 * ki) ** 0.5 - a if ki > 1e-6 * a * a else ki / a  # the optimum that no limit binds
        return log1p(damping * kp / a) if a else log(damping * kp), log(ki) / 2

    wanted = pace_of_weights(problem)
    needed, allowed = paces_of_limits(problem, clamped=True)
    pace = min(max(wanted, needed or 0.0), allowed or float("inf"))
    paces = [pace]
    if delay := delay_of(problem) + problem.model.dead_time:
        safe = 0.3 / delay / (1 + problem.uncertainty) * (1 - problem.uncertainty)
        reach = delay_of(problem) + problem.model.dead_time * problem.uncertainty
        fastest = 0.3 / reach if reach else pace
        paces = sorted({min(pace, safe), min(pace, fastest if problem.controller == "smith" else safe)})
    starts = [start(pace * factor, damping) for pace in paces for factor in (0.5, 1) for damping in (1, 2)]
    starts.append(start(paces[0] / 4, 2 / (1 - problem.uncertainty)))
    slowest = log(max(paces[0] * 1e-7, 1e-11 / period_of(problem)))
    fastest = log(max(paces[-1], a)) + 14
    return Family(law, starts, (0.0 if a else slowest, slowest), (fastest - log(a or 1.0), fastest))
