"""From a law to the controller that runs it."""

from collections.abc import Callable
from numbers import Real

from steadyloop.control.controller import Controller
from steadyloop.control.flexible import Flexible
from steadyloop.control.ip import Ip
from steadyloop.control.law import Law
from steadyloop.control.models import require_number
from steadyloop.control.pid import Pid
from steadyloop.control.smith import Smith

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


def build_controller(law: Law, period: float, output_range: tuple[float, float] | None = None) -> Controller:
    """A controller to `reset`, and then to `step` once a period."""
    require_number("period", period, sign="positive")
    if output_range is not None:
        require_range("output_range", output_range)
        low, high = output_range
        output_range = float(low), float(high)
    if law.controller not in CONTROLLERS:
        raise ValueError(f"controller must be one of {', '.join(CONTROLLERS)}, not {law.controller!r}")
    return CONTROLLERS[law.controller](law, period, output_range)
