"""The model-matching rule (Alcántara, Pedret and Vilanova, 2010)."""

from steadyloop.control.models import FirstOrder, Model
from steadyloop.tuning.pid.formula import Gains
from steadyloop.tuning.problem import Problem


def mma(problem: Problem, model: Model) -> Gains:
    """The derivative's filter is part of this rule. Past a dead time of 3.76 lags, `kd` has the opposite sign."""
    if not isinstance(model, FirstOrder):
        raise ValueError("rule mma needs a first_order model: use rule optimal or simc")
    ti = model.time_constant + 0.25 * model.dead_time
    kp = 0.53 * ti / (model.gain * model.dead_time)
    filter_time = 0.258 * model.dead_time
    td = filter_time * (1.94 * model.time_constant / ti - 1)
    return Gains(kp, kp / ti, kp * td, filter_time)
