"""From a law to the controller that runs it."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from numbers import Real

from steadyloop.control.controller import Controller
from steadyloop.control.flexible import Flexible
from steadyloop.control.guard import Guarded
from steadyloop.control.ip import Ip
from steadyloop.control.law import Law
from steadyloop.control.models import require_number
from steadyloop.control.pid import Pid
from steadyloop.control.smith import Smith
from steadyloop.control.wrapper import RateLimited

CONTROLLERS: dict[str, Callable[[Law, float, tuple[float, float] | None], Controller]] = {
    "ip": Ip,
    "smith": Smith,
    "pid": Pid,
    "flexible": Flexible,
}


def require_range(name: str, value: tuple[float, float]) -> None:
    """Raise a ValueError that names `name` unless `value` is a low and a higher number, finite or not."""
    try:
        low, high = value
        if high > low and isinstance(low, Real) and isinstance(high, Real):
            return
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a low and a higher number, not {value!r}")


def build_controller(
    law: Law, period: float, output_range: tuple[float, float] | None = None, max_rate: float | None = None
) -> Controller:
    """A controller to `reset`, and then to `step` once a period, with the law's guard.

    With `max_rate` it keeps that rate itself. Without, the caller limits the rate and says so with `follow`.
    """
    require_number("period", period, sign="positive")
    if output_range is not None:
        require_range("output_range", output_range)
        low, high = output_range
        output_range = float(low), float(high)
    if law.controller not in CONTROLLERS:
        raise ValueError(f"controller must be one of {', '.join(CONTROLLERS)}, not {law.controller!r}")
    if max_rate is not None:
        max_rate = require_number("max_rate", max_rate, sign="positive")
    controller = CONTROLLERS[law.controller](law, period, output_range)
    if law.guard is not None:
        if law.controller == "flexible":
            raise ValueError("guard works with the ip, smith and pid controllers, not with flexible")
        guard = replace(law.guard, max_rate=min(law.guard.max_rate, max_rate or inf))
        controller = Guarded(controller, guard, period, output_range, abs(law.ki / law.kp) if law.kp else inf)
    return controller if max_rate is None else RateLimited(controller, period, max_rate)
