"""A loop's section of the file, and the tuning problem or fixed law that it describes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from steadyloop.config.errors import Keys
from steadyloop.config.output import Output
from steadyloop.config.point import Address, Feedforward, Pv, RemoteSetpoint, Track
from steadyloop.config.process import ModelConfig
from steadyloop.config.records import AlarmsConfig
from steadyloop.config.scenario import Scenario
from steadyloop.config.values import (
    Fraction,
    Key,
    NotNegative,
    Number,
    Positive,
    PositiveSeconds,
    Rising,
    Seconds,
    Section,
    attributes,
    keys_of,
    once,
    one_of,
)
from steadyloop.control.arithmetic import middle
from steadyloop.control.build import CONTROLLERS
from steadyloop.control.law import GuardLaw, Law
from steadyloop.control.models import Model
from steadyloop.control.observer import COUNT_NOISE
from steadyloop.tuning.guarding import Follower
from steadyloop.tuning.problem import RULES, Auxiliary, Limits, Problem, Weights

if TYPE_CHECKING:
    ControllerName = str
    RuleName = str
else:
    ControllerName, RuleName = one_of(CONTROLLERS), one_of(RULES)

_BAND = 0.1  # of the PV's span


class LimitsConfig(Section):
    deviation: Positive | None = None
    """Largest PV error after the load step."""
    overshoot: NotNegative | None = None
    """Largest travel past the new setpoint; 0 is allowed."""
    output: Positive | None = None
    """Largest output move."""
    output_rate: Positive | None = None
    """Largest output move between two scans, per second."""
    sensitivity: Positive | None = None
    """Largest Ms, with the true dead time."""

    @field_validator("*", mode="before")
    @classmethod
    def _infinity_is_no_limit(cls, limit: object) -> object:
        return None if isinstance(limit, str | float) and str(limit).lower() in ("inf", ".inf", "infinity") else limit


class WeightsConfig(Section):
    error: Positive
    """Weight of the squared error."""
    output_rate: Positive
    """Weight of the output's squared speed."""


class TuningConfig(Section):
    load_step: Number | None = None
    """The upset to design for, as the output move that cancels it."""
    setpoint_step: Number | None = None
    """The setpoint change to design for."""
    limits: LimitsConfig = Field(default_factory=LimitsConfig)
    """What must never be exceeded, as distances from the steady state before the step."""
    weights: WeightsConfig | Literal["tight", "averaging"] | None = None
    """What to favour inside the limits."""
    uncertainty: Fraction = 0.0
    """The limits hold with gain, time constant and dead time each off by this fraction."""
    rule: RuleName | None = None
    """For `pid`: how the gains are found. Default: `optimal`."""
    damping: Positive | None = None
    """For `imc-lqr`: the damping ratio ξ."""
    nominal_sensitivity: Positive | None = None
    """For `imc-lqr`: the formula's Ms, which understates the true one."""
    lambda_: PositiveSeconds | None = Field(None, alias="lambda")
    """For `flexible`: the closed-loop time constant on the primary actuator."""
    design: Literal["imc", "cancellation"] | None = None
    """For `flexible`: how the auxiliary's controller is designed. Default: `imc`."""


class GainsConfig(Section):
    kp: Number
    """Proportional gain, with the sign of the process gain."""
    ki: Number = 0.0
    """Integral gain, per second. With 0, the loop only opposes moves of the PV from where it was at the start."""
    kd: Number = 0.0
    """For `pid`: derivative gain, in seconds."""
    ti: PositiveSeconds | None = None
    """In place of `ki`: the integral time, `kp / ki`."""
    td: Seconds | None = None
    """For `pid`, in place of `kd`: the derivative time, `kd / kp`."""
    insist: bool = False
    """Use these gains although the model calls them unstable."""
    over_tuning: bool = False
    """Use these gains although there is `tuning`, which is then only kept for a later retune."""

    @model_validator(mode="after")
    def _from_times(self) -> Self:
        for gain, time in (("ki", "ti"), ("kd", "td")):
            if gain in self.model_fields_set and getattr(self, time) is not None:
                raise ValueError(f"{gain} and {time} say the same thing; keep one of them")
        if self.ti is not None:
            vars(self).update(ki=self.kp / self.ti)
        if self.td is not None:
            vars(self).update(kd=self.kp * self.td)
        return self


class GuardConfig(Section):
    low: Number | None = None
    """The PV must not go below this, whatever the size of the upset."""
    high: Number | None = None
    """The PV must not go above this, whatever the size of the upset."""
    uncertainty: Fraction = 0.0
    """How far the model may be off, for a loop with fixed gains. With `tuning.uncertainty`, the larger one counts."""


class AuxiliaryConfig(Section):
    output: Output
    """The auxiliary actuator."""
    rest: Number
    """Its value when idle. It may be outside the output's `limits`, as for a pump that stops."""
    model: ModelConfig
    """The process from this actuator to the PV."""
    share: Fraction = 0.0
    """η: its share of the demand beyond `start`. 0 is plain split range."""
    start: Number | None = None
    """κ: the primary output at which it starts to help. Default: the middle of the primary's range."""
    lambda_: PositiveSeconds | None = Field(None, alias="lambda")
    """The closed-loop time constant on this actuator."""
    filter: PositiveSeconds | None = None
    """Time constant of its derivative's filter."""


class AuxiliariesConfig(Section):
    high: AuxiliaryConfig | None = None
    """Helps at the primary's high limit."""
    low: AuxiliaryConfig | None = None
    """Helps at the primary's low limit."""


class LoopConfig(Section):
    description: Annotated[str, Field(max_length=200)] = ""
    """What the loop is for, on the page and in OPC UA."""
    period: PositiveSeconds
    """Time between scans."""
    pv: Pv
    """The measurement. A point on a device also has the keys of that device's driver."""
    output: Output = Field(default_factory=lambda: Output(range=(0, 100)))
    """The actuator. A loop with none only measures and alarms."""
    watch: bool = False
    """Read the PV and the output, and never write. When the key is removed, the loop starts in manual."""
    setpoint: Number | None = None
    """The setpoint at the first start. Default: the first good PV."""
    setpoint_limits: Rising | None = None
    """The lowest and the highest setpoint. Default: the PV's range."""
    setpoint_ramp: Positive | None = None
    """How fast the setpoint moves to a new value, per second."""
    remote_setpoint: RemoteSetpoint | None = None
    """A point that gives the setpoint in `cascade`."""
    mode: Literal["auto", "manual", "cascade"] = "auto"
    """The mode at the first start. With an outer loop or a `remote_setpoint`, the default is `cascade`."""
    fault_after: Seconds | None = None
    """How long a PV may be bad before `safe` applies. Default: 3 periods, at least 1 s."""
    after_fault: Literal["resume", "manual"] = "resume"
    """Whether control resumes after a lasting fault, or the loop waits in manual."""
    controller: ControllerName = "ip"
    """The control law."""
    setpoint_weight: Fraction | None = None
    """For `pid`: the share of the setpoint that P acts on."""
    derivative_filter: Seconds | None = None
    """For `pid`: time constant of the derivative's filter."""
    model: ModelConfig | None = None
    """The process. A loop without one needs `gains`, or `mode: manual`."""
    tuning: TuningConfig | None = None
    """What the gains must achieve."""
    gains: GainsConfig | None = None
    """Fixed gains instead of `tuning`."""
    auxiliary: AuxiliariesConfig = Field(default_factory=AuxiliariesConfig)
    """For `flexible`: the slow actuators."""
    feedforward: Feedforward | None = None
    """A measured disturbance to act on before the PV moves."""
    guard: GuardConfig | None = None
    """Bounds that the PV must not pass. It needs a model and `output.max_rate`."""
    track: Track | None = None
    """An interlock or a local switch that takes the output away from the loop."""
    alarms: AlarmsConfig = Field(default_factory=AlarmsConfig)
    """Alarm levels, in the order low_low, low, high, high_high from the bottom."""
    simulation: Scenario = Field(default_factory=Scenario)
    """The plant and the scenario for `simulate`, `plant` and `run --simulate`."""

    @model_validator(mode="after")
    def _no_mode_while_it_watches(self) -> Self:
        if self.watches:
            vars(self).update(mode="manual")
        return self

    @property
    def has_output(self) -> bool:
        return "output" in self.model_fields_set

    @property
    def watches(self) -> bool:
        return self.watch or not self.has_output

    @property
    def is_tuned(self) -> bool:
        """Whether its keys ask for gains. A loop that watches may have its limits, and wait to learn its load step."""
        if self.model is None or self.tuning is None or self.gains:
            return False
        return not self.watch or self.controller == "flexible" or self.tuning.load_step is not None

    @property
    def auxiliaries(self) -> dict[str, AuxiliaryConfig]:
        """The configured auxiliaries, in the order high, low."""
        sides = {"high": self.auxiliary.high, "low": self.auxiliary.low}
        return {side: auxiliary for side, auxiliary in sides.items() if auxiliary}

    @property
    def outputs(self) -> list[Output]:
        """The primary output, and then the auxiliaries."""
        return [self.output, *(auxiliary.output for auxiliary in self.auxiliaries.values())]

    @property
    def labelled_outputs(self) -> dict[str, Output]:
        """By the names that messages and the loop's memory have for them."""
        return {"output": self.output} | {f"{side} output": each.output for side, each in self.auxiliaries.items()}

    @once
    def points(self) -> list[tuple[Keys, Address]]:
        """Every point and every output, with its keys. A section with errors lacks some."""
        return list(_points(LoopConfig, [((), self)]))

    @property
    def band(self) -> float:
        """How far staged pumps let the PV swing each way."""
        return (self.output.staging and self.output.staging.band) or _BAND * self.pv.span

    @property
    def setpoint_range(self) -> tuple[float, float]:
        return self.setpoint_limits or self.pv.range

    @property
    def reach(self) -> tuple[float, float]:
        """The PVs that can be asked for: within its range, and within what its remote setpoint can give."""
        (low, high), remote = self.pv.range, self.remote_setpoint
        ends = sorted(end * remote.ratio + remote.bias for end in remote.range) if remote else (low, high)
        return middle(low, ends[0], high), middle(low, ends[1], high)

    @property
    def resting_pv(self) -> float:
        return next(pv for pv in (self.setpoint, self.simulation.initial.pv, sum(self.reach) / 2) if pv is not None)

    @property
    def simulated_noise(self) -> float:
        return self.simulation.noise if "noise" in self.simulation.model_fields_set else self.pv.noise or 0.0

    @property
    def default_fault_time(self) -> float:
        return max(3 * self.period, 1.0)

    @property
    def fault_time(self) -> float:
        """`fault_after`, or its default."""
        return self.default_fault_time if self.fault_after is None else self.fault_after

    def process(self, model: ModelConfig, output: Output | None = None) -> Model:
        """`model` in this loop's units, from `output` (default: the primary) to the PV."""
        low, high = (output or self.output).range
        return model.build(self.pv.range[1] - self.pv.range[0], high - low)

    @once
    def problem(self) -> Problem | None:
        """What to ask the tuner, or None for fixed gains and for a loop that has no model or `tuning` yet."""
        if not (self.is_tuned and self.model and self.tuning):
            return None
        keys = attributes(self.tuning)
        keys["limits"] = Limits(**attributes(self.tuning.limits))
        if isinstance(self.tuning.weights, WeightsConfig):
            keys["weights"] = Weights(**attributes(self.tuning.weights))
        for side, auxiliary in self.auxiliaries.items():
            keys[side] = Auxiliary(
                model=self.process(auxiliary.model, auxiliary.output),
                output_range=auxiliary.output.control_range,
                rest=auxiliary.rest,
                share=auxiliary.share,
                start=auxiliary.start,
                lambda_=auxiliary.lambda_,
                filter=auxiliary.filter,
            )
        noisy = self.pv.noise is not None
        return Problem(
            model=self.process(self.model),
            controller=self.controller,
            period=self.period,
            pv_filter=self.pv.filter,
            two_lags=self.pv.filter_lags == 2,
            pv_noise=self.pv.noise,
            pv_step=self.pv.count if noisy else 0.0,
            choose_filter=noisy and "filter" not in self.pv.model_fields_set,
            output_step=self.output.count_in_demand if noisy else 0.0,
            clamps=tuple(self.output.clamps()),
            stages=tuple(self.output.stages(self.period)),
            setpoint_weight=self.setpoint_weight,
            derivative_filter=self.derivative_filter,
            output_range=self.output.control_range if self.controller == "flexible" else None,
            **keys,
        )

    def guard_law(self) -> GuardLaw | None:
        """What the guard runs on, if the loop has one."""
        guard = self.guard
        if not (guard and self.model and self.output.max_rate) or (guard.low is None and guard.high is None):
            return None
        uncertainty = max(guard.uncertainty, self.tuning.uncertainty if self.tuning else 0.0)
        noise = max(math.hypot(self.pv.noise or 0.0, self.pv.count / math.sqrt(12)), COUNT_NOISE * self.pv.count)
        model = self.process(self.model)
        resting = (self.output.min_move or 0.0) / self.output.max_rate  # such a valve starts that much later
        model = replace(model, dead_time=model.dead_time + resting)
        gentle = bool(self.tuning and self.tuning.weights == "averaging")
        return GuardLaw(model, guard.low, guard.high, self.output.max_rate, noise, uncertainty, gentle)

    def working_point(self, follower: Follower) -> tuple[float, float]:
        """The setpoint and the output from which the guard's largest load is counted."""
        outputs = follower.start, self.simulation.initial.output, sum(self.output.range) / 2
        return self.resting_pv, next(value for value in outputs if value is not None)

    @property
    def shape(self) -> dict[str, Any]:
        """The fields of a law that the file gives beside the gains."""
        return {
            "pv_filter": self.pv.filter,
            "filter_lags": self.pv.filter_lags,
            "derivative_filter": self.derivative_filter,
            "setpoint_weight": self.setpoint_weight or 0.0,
        }

    def fixed_law(self) -> Law | None:
        """The law that `gains` gives, if there is that key."""
        if self.gains is None:
            return None
        model = self.process(self.model) if self.model and self.controller == "smith" else None
        return Law(self.controller, self.gains.kp, self.gains.ki, self.gains.kd, model=model, **self.shape)


def _points(kind: type[Section], sections: list[tuple[Keys, Any]]) -> Iterator[tuple[Keys, Address]]:
    """In sections of one kind, key by key: every pump's `run` comes before any `speed`. The store keeps this order."""
    if issubclass(kind, Address):
        yield from sections
    for name, key in _keys_to_points(kind).items():
        inner = [
            ((*keys, name), getattr(section, key.attribute, ()))
            for keys, section in sections
            if key.attribute in section.model_fields_set
        ]
        if inner and key.is_list:
            inner = [((*keys, index), entry) for keys, entries in inner for index, entry in enumerate(entries)]
        if inner:
            yield from _points(key.sections[0], [each for each in inner if isinstance(each[1], key.sections[0])])


@cache
def _keys_to_points(kind: type[Section]) -> dict[str, Key]:
    return {
        name: key
        for name, key in keys_of(kind).items()
        if any(issubclass(inner, Address) or _keys_to_points(inner) for inner in key.sections)
    }
