"""What the tuner is asked: plain, hashable data that checks itself. Standard library only."""

from dataclasses import dataclass, field

from steadyloop.control.models import Model


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Distances from the steady state before the step, in the loop's own units. None is no limit."""

    deviation: float | None = None
    overshoot: float | None = None
    output: float | None = None
    output_rate: float | None = None
    sensitivity: float | None = None


@dataclass(frozen=True)
class Weights:
    """The cost is `error·∫(setpoint − pv)² + output_rate·∫(d output/dt)²`."""

    error: float
    output_rate: float


@dataclass(frozen=True, kw_only=True)
class Auxiliary:
    """A slow actuator of a `flexible` loop. None lets the tuner choose."""

    model: Model
    output_range: tuple[float, float]
    rest: float
    share: float = 0.0
    start: float | None = None
    lambda_: float | None = None
    filter: float | None = None


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One loop's tuning task. The Python interface, the file and live drafts are all validated here.

    A ValueError's message starts with the key at fault as the file spells it, such as `limits.deviation`.
    """

    model: Model
    controller: str = "ip"
    load_step: float | None = None
    setpoint_step: float | None = None
    limits: Limits = field(default_factory=Limits)
    weights: Weights | str | None = None  # or "tight", "averaging"
    period: float | None = None
    uncertainty: float = 0.0
    pv_filter: float = 0.0
    # pid
    rule: str | None = None
    damping: float | None = None
    nominal_sensitivity: float | None = None
    setpoint_weight: float | None = None
    derivative_filter: float | None = None
    # flexible
    lambda_: float | None = None
    design: str | None = None  # imc (the default) or cancellation
    output_range: tuple[float, float] | None = None
    high: Auxiliary | None = None
    low: Auxiliary | None = None


class Infeasible(Exception):
    """No gains keep the limits. The message says what to ease.

    `tightest` holds, for each limit, the tightest value that works with the others unchanged, or None. `nearest` holds
    all limits eased by one factor.
    """

    def __init__(self, message: str, tightest: Limits, nearest: Limits) -> None:
        super().__init__(message, tightest, nearest)
        self.tightest = tightest
        self.nearest = nearest

    def __str__(self) -> str:
        return str(self.args[0])
