"""The SIMC rule (Skogestad, 2003), with the closed-loop time constant equal to the dead time."""

from steadyloop.control.models import Model
from steadyloop.control.predictor import lags_of
from steadyloop.tuning.pid.formula import Gains
from steadyloop.tuning.problem import Problem


def simc(problem: Problem, model: Model) -> Gains:
    """A PI, with derivative action only to cancel a second lag."""
    lags = sorted(lags_of(model), reverse=True)
    horizon = 2 * model.dead_time
    slope = model.gain / lags[0] if lags else model.gain
    ti = min([4 * horizon, *lags[:1]])
    td = sum(lags[1:])
    ki = 1 / (slope * horizon * ti)
    return Gains(ki * (ti + td), ki, ki * ti * td)  # from the rule's series form
