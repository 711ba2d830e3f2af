"""From a law to the controller that runs it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf, isfinite
from numbers import Real

from steadyloop.control.arithmetic import middle, towards
from steadyloop.control.controller import CONTROLLER, NOBODY, OTHER, Controller, Owner
from steadyloop.control.flexible import Flexible
from steadyloop.control.guard import GuardController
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


def build_guard(law: Law, period: float, output_range: tuple[float, float] | None) -> GuardController | None:
    if law.guard is None:
        return None
    if law.controller == "flexible":
        raise ValueError("guard works with the ip, smith and pid controllers, not with flexible")
    return GuardController(law.guard, period, output_range, law.kp, law.ki)


class Block:
    """A law with its guard and a rate limit, for a program of its own: `reset` it, and then `step` it once a period."""

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None, max_rate: float) -> None:
        if law.guard and max_rate < law.guard.max_rate:
            law = replace(law, guard=replace(law.guard, max_rate=max_rate))
        self.controller = CONTROLLERS[law.controller](law, period, output_range)
        self.guard = build_guard(law, period, output_range)
        self._max_move = max_rate * period
        self.reset(0.0, middle(output_range[0], 0.0, output_range[1]) if output_range else 0.0)

    @property
    def guarding(self) -> int:
        return self.guard.level if self.guard else 0

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        """Start from this state, without a bump."""
        pv, self.output = require_number("pv", pv), require_number("output", output)
        self.controller.reset(pv, self.output, auxiliary)
        if self.guard:
            self.guard.reset(pv, self.output)
        self.auxiliary = self.controller.auxiliary
        self._owner: Owner | None = None  # of the last period, until that has been fed back

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        """This period's output. A value that is not finite holds it."""
        self._pass_back()
        controller, guard = self.controller, self.guard
        setpoint, pv = float(setpoint), float(pv)  # in numpy's float32, a slow loop's small moves would be lost
        if not isfinite(setpoint + pv + feedforward):
            controller.wait()
            if guard:
                guard.wait()
            self._owner = NOBODY
            return self.output
        wanted = controller.step(guard.allowed(setpoint) if guard else setpoint, pv, None, feedforward)
        if guard and (safe := guard.step(setpoint, pv, None, feedforward, wanted)) is not None:
            wanted = safe
        self.output, self.auxiliary = towards(self.output, wanted, self._max_move), controller.auxiliary
        self._owner = CONTROLLER
        return self.output

    def feed_back(self, applied: float, auxiliary: Sequence[float] = (), owner: Owner | None = None) -> None:
        """After `step`, if the plant got other outputs than that gave."""
        self.output, self.auxiliary = require_number("applied", applied), auxiliary or self.auxiliary
        self._owner = owner or self._owner or OTHER
        self._pass_back()

    def take_over(self, previous: "Block") -> None:
        """In place of `reset`: go on without a bump from a block with the same parts."""
        previous._pass_back()
        self.output, self.auxiliary = previous.output, previous.auxiliary
        self.controller.take_over(previous.controller)
        if self.guard and previous.guard:
            self.guard.take_over(previous.guard)

    def _pass_back(self) -> None:
        if owner := self._owner:
            owner = self.guard.feed_back(self.output, owner) if self.guard else owner
            self.controller.feed_back(self.output, self.auxiliary, owner)
            self._owner = None


def build_controller(
    law: Law, period: float, output_range: tuple[float, float] | None = None, max_rate: float | None = None
) -> Block:
    require_number("period", period, sign="positive")
    if output_range is not None:
        require_range("output_range", output_range)
        low, high = output_range
        output_range = float(low), float(high)
    if law.controller not in CONTROLLERS:
        raise ValueError(f"controller must be one of {', '.join(CONTROLLERS)}, not {law.controller!r}")
    rate = inf if max_rate is None else require_number("max_rate", max_rate, sign="positive")
    return Block(law, period, output_range, rate)
