"""The AMIGO rule (Åström and Hägglund, 2004): much integral action at an Ms of about 1.4."""

from steadyloop.control.models import FirstOrder, Integrating, Model
from steadyloop.tuning.pid.formula import Gains
from steadyloop.tuning.problem import Problem


def amigo(problem: Problem, model: Model) -> Gains:
    delay = model.dead_time
    if isinstance(model, Integrating):
        kp, ti, td = 0.45 / (model.gain * delay), 8 * delay, delay / 2
    elif isinstance(model, FirstOrder):
        lag = model.time_constant
        kp = (0.2 + 0.45 * lag / delay) / model.gain
        ti = delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag)
        td = 0.5 * delay * lag / (0.3 * delay + lag)
    else:
        raise ValueError("rule amigo needs a first_order or integrating model: use rule optimal or simc")
    return Gains(kp, kp / ti, kp * td)
