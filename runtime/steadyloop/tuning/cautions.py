"""The warnings that need to know the site: the valve's range, its working point and the PV's noise."""

from math import isfinite, pi, sqrt

import numpy as np

from steadyloop.tuning.assessment import with_integral
from steadyloop.tuning.result import Tuning
from steadyloop.tuning.stability import angles, longest_delay, lowest_angle
from steadyloop.tuning.transfer import Controllers, Points, Process, nominal


def cautions(
    tuning: Tuning, *, output_range: tuple[float, float], working_point: float | None = None, noise: float = 0.0
) -> list[str]:
    """`working_point` is the output at the steady state, and `noise` the PV's standard deviation from scan to scan."""
    found = [_room(tuning, output_range, working_point), _noise(tuning, noise)]
    return [text for text in found if text]


def _room(tuning: Tuning, output_range: tuple[float, float], working_point: float | None) -> str | None:
    low, high = output_range
    if working_point is None:
        room, where = high - low, "its whole range is"
    else:
        side, room = min(("high", high - working_point), ("low", working_point - low), key=lambda pair: pair[1])
        where = f"from its working point of {working_point:.4g} the room to its {side} end is"
    needed, limit = tuning.peaks.output, tuning.problem.limits.output
    if needed is not None and isfinite(needed) and needed > room:
        return (
            f"The output must move by {needed:.3g}, but {where} {max(room, 0):.3g}. "
            "It will stop at the end of its range, and the limits may then be broken."
        )
    if limit is not None and limit > room:
        return f"limits.output allows a move of {limit:.4g} that the output cannot make: {where} {max(room, 0):.3g}."
    return None


def _noise(tuning: Tuning, noise: float) -> str | None:
    problem, limit = tuning.problem, tuning.problem.limits.output_rate
    if not (noise and limit and problem.period) or problem.controller == "flexible":
        return None
    if not isfinite(tuning.margins.sensitivity):
        return None
    period, law = problem.period, with_integral(problem, tuning.law)
    grid = angles(lowest_angle(problem, period, [law]), pi, longest_delay(problem) / period, 100, 0.03)
    at = Points(1j * grid)
    control = Controllers(law, period, at)([law])
    process = Process(problem.model, period, nominal(problem.model.dead_time)).scanned(at)
    move = at.d * control.pv / (control.own + control.feedback(process))
    rate = 3 * noise / period * sqrt(np.trapezoid(abs(move[0, 0]) ** 2, grid) / pi)  # three standard deviations
    if rate <= limit:
        return None
    return (
        f"Noise of {noise:.3g} on the PV moves the output at up to {rate:.3g} a second, and limits.output_rate is "
        f"{limit:.4g}. {'Lengthen' if problem.pv_filter else 'Set'} pv.filter, or use a longer period."
    )
