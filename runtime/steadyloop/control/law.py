"""A control law as plain data: what the tuner finds, the store keeps and the scan runs."""

from dataclasses import dataclass

from steadyloop.control.models import Model


@dataclass(frozen=True)
class AuxiliaryLaw:
    """The PD that drives a slow actuator from the primary's demand, in a `flexible` loop."""

    model: Model
    kp: float
    td: float  # s
    filter: float  # s
    share: float  # η; 0 is plain split range
    start: float  # κ, in the primary's output units
    rest: float  # the output when idle
    output_range: tuple[float, float]
    lead: float = 0.0  # s; with `lag`, a second lead-lag for the design by cancellation
    lag: float = 0.0  # s


@dataclass(frozen=True)
class GuardLaw:
    """What the guard needs to keep the PV between two bounds. None is no bound."""

    model: Model
    low: float | None
    high: float | None
    max_rate: float  # of the output, per second
    noise: float = 0.0  # the standard deviation of the reading, with the converter's step
    uncertainty: float = 0.0
    gentle: bool = False  # whether it also brakes early, at the least rate that is enough


@dataclass(frozen=True)
class Law:
    """Everything that a controller needs besides its period and range.

    Gains are in parallel form and have the sign of the process gain. Laws are stored, so a new field needs a default
    that keeps a stored law's behaviour.
    """

    controller: str  # ip, smith, pid or flexible
    kp: float
    ki: float  # per second
    kd: float = 0.0  # seconds
    pv_filter: float = 0.0  # s; the controller is handed the unfiltered PV
    model: Model | None = None  # the predictor's
    predictor_filter: float | None = None  # s; None lets the controller choose from model and gains
    derivative_filter: float | None = None  # s; None lets the controller choose from gains and period
    setpoint_weight: float = 0.0  # the share of the setpoint that P acts on
    high: AuxiliaryLaw | None = None
    low: AuxiliaryLaw | None = None
    filter_lags: int = 1  # `pv_filter` is the sum of this many equal lags, 1 or 2
    guard: GuardLaw | None = None
