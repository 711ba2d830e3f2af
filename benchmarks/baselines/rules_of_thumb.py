"""What an engineer would set by hand for a noisy loop on `b/(s + a)`, given its limit on the deviation."""

from math import e

from steadyloop import Integrating
from steadyloop.control.law import Law

ROOM = 0.75  # of the limit is aimed at; the rest is left for the filter, the dead time and the noise


def _form(model):
    return (
        (0.0, model.gain)
        if isinstance(model, Integrating)
        else (1 / model.time_constant, model.gain / model.time_constant)
    )


def filtered_ip(model, load, deviation):
    """A critically damped I-P, with a filter of a tenth of its integral time on a tank."""
    a, b = _form(model)
    pace = max(abs(b * load) / (e * ROOM * deviation), a)
    return Law("ip", (2 * pace - a) / b, pace**2 / b, pv_filter=0.2 / pace)


def simc(model, period):
    """Skogestad's PI for tight control, with the longest filter that he advises: half the dead time."""
    a, b = _form(model)
    delay = model.dead_time + 1.5 * period
    kp = 1 / (2 * b * delay)
    return Law("pid", kp, kp * max(a, 1 / (8 * delay)), pv_filter=delay / 2)
