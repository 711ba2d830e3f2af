"""Limits that survive rounding: to the digits of a message, and to the output's whole counts."""

from decimal import ROUND_CEILING, Context
from math import ceil, floor, isfinite

from steadyloop.tuning.problem import Problem


def rounded_up(value: float) -> float:
    """To three digits, or to four where three would add more than 0.3%."""
    if not isfinite(value):
        return value
    coarse, fine = (float(Context(digits, ROUND_CEILING).create_decimal(f"{value:.12g}")) for digits in (3, 4))
    return coarse if coarse <= 1.003 * value else fine


def count_rate(problem: Problem) -> float:
    """The output's rate when it moves by one count in a scan. 0 if the problem does not allow for counts."""
    return problem.output_step / problem.period if problem.period and problem.pv_noise is not None else 0.0


def before_rounding(problem: Problem, name: str, limit: float) -> float:
    """What the controller must keep, so that its output keeps `limit` once it is rounded to whole counts.

    No moving output can keep a rate of less than one count a scan. That limit is left as it is, and holds in the mean.
    """
    count = count_rate(problem)
    return count * floor(limit / count + 1e-9) if name == "output_rate" and 0 < count <= limit else limit


def after_rounding(problem: Problem, name: str, peak: float) -> float:
    """The least limit that `peak` keeps in that sense."""
    count = count_rate(problem)
    return count * ceil(peak / count) if name == "output_rate" and 0 < count <= peak and isfinite(peak) else peak
