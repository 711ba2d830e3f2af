"""A problem's natural speeds, which give the default weights and the first guesses. None depends on the units."""

from math import sqrt

from steadyloop.control.law import Law
from steadyloop.control.models import Integrating, Model
from steadyloop.control.predictor import lags_of
from steadyloop.tuning.problem import Problem, Weights

_PEAK = 0.456  # of the impulse response of ω/(s² + √2·ωs + ω²), the loop that no limit binds


def first_order_form(model: Model) -> tuple[float, float]:
    """`a` and `|b|` of `b/(s + a)`. Of two lags this keeps the longer."""
    if isinstance(model, Integrating):
        return 0.0, abs(model.gain)
    lag = max(lags_of(model))
    return 1 / lag, abs(model.gain) / lag


def pace_of(model: Model, ki: float) -> float:
    """The speed in rad/s that an integral gain stands for: the ω of `b·ki = ω·(ω + a)`."""
    a, b = first_order_form(model)
    return 2 * b * abs(ki) / (a + sqrt(a * a + 4 * b * abs(ki))) if ki else 0.0


def speed_of(model: Model, law: Law) -> float:
    """A bound, in rad/s, on how fast anything happens in the loop without its dead time."""
    a, b = first_order_form(model)
    return a + b * abs(law.kp) + sqrt(b * abs(law.ki))


def delay_of(problem: Problem) -> float:
    """All that holds the loop up besides the main lag and the dead time, in seconds."""
    lag = sum(sorted(lags_of(problem.model))[:-1])
    return lag + problem.pv_filter + 1.5 * (problem.period or 0.0) + problem.stage_delay


def paces_of_limits(problem: Problem, *, clamped: bool = False) -> tuple[float | None, float | None]:
    """Roughly, the least speed that keeps the deviation and the greatest that the output's limits allow.

    The default weights leave the clamps out, so that a clamp which is not reached changes no gains.
    """
    a, b = first_order_form(problem.model)
    limits, load, setpoint = problem.limits, abs(problem.load_step or 0.0), abs(problem.setpoint_step or 0.0)
    needed = None
    if limits.deviation and b * load > a * limits.deviation:
        needed = pace_of(problem.model, (_PEAK * b * load / limits.deviation) ** 2 / b)
    allowed = []
    for name, most in (problem.bounds if clamped else limits.given()).items():
        peak = problem.peak_of(name)
        if peak == "output_rate" and load:
            allowed.append(most / load / sqrt(2))
        if peak == "output_rate" and setpoint:
            allowed.append(pace_of(problem.model, most / setpoint))
        if peak == "output" and setpoint:
            allowed.append(b * most / setpoint / _PEAK)
    return needed, min(allowed, default=None)


def _default_pace(problem: Problem) -> float:
    model = problem.model
    delay = delay_of(problem) + model.dead_time * (0.25 if problem.controller == "smith" else 1)
    if not isinstance(model, Integrating):
        return 2 / (max(lags_of(model)) + 4 * delay)
    # An integrating process has no speed of its own: take the middle of what the limits leave.
    needed, allowed = paces_of_limits(problem)
    slow, fast = needed or (allowed or 0.0) / 4, allowed or (needed or 0.0) * 4
    if pace := sqrt(slow * fast):
        return min(pace, 0.25 / delay) if delay else pace
    if delay:
        return 0.15 / delay
    if problem.load_step and problem.setpoint_step:
        return abs(model.gain * problem.load_step / problem.setpoint_step)
    return 1.0  # nothing in the problem has a time in it


def weights_of(problem: Problem) -> Weights:
    """The problem's weights as numbers. With no limit and no delay the best ki is √(error/output_rate)."""
    if isinstance(problem.weights, Weights):
        return problem.weights
    pace = _default_pace(problem)
    needed, allowed = paces_of_limits(problem)
    if problem.weights == "tight":
        pace = 4 * max(pace, allowed or pace)
    elif problem.weights == "averaging":
        pace = min(pace, needed or pace) / 4
    a, b = first_order_form(problem.model)
    size = abs(problem.setpoint_step or b * (problem.load_step or 1.0) / (pace + a))
    error = pace / size**2  # makes the cost a pure number
    return Weights(error, error * (b / (pace * (pace + a))) ** 2)


def pace_of_weights(problem: Problem) -> float:
    weights = weights_of(problem)
    return pace_of(problem.model, sqrt(weights.error / weights.output_rate))


def period_of(problem: Problem) -> float:
    """The problem's period. A continuous loop is evaluated at one too short to matter."""
    if problem.period:
        return problem.period
    paces = (pace_of_weights(problem), paces_of_limits(problem)[0])
    times = (*lags_of(problem.model), problem.model.dead_time, problem.pv_filter, *(1 / x for x in paces if x))
    return 2e-4 * min(time for time in times if time)
