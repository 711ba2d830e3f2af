"""The verdict on one loop's run, kept up to date scan by scan.

The range, the guard and the outer alarm levels must hold all the time. The limits of the tuning are promised only for
the steps that it was designed for, so the run is cut into windows, one for each event.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from steadyloop.config.loop import LoopConfig
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.terms.messages import Sample
from steadyloop.terms.wording import figure

_TOLERANCE = 0.005  # of a limit: the tuner's own accuracy
# What noise may add, as a share of the limit. It shows mostly in the move from one scan to the next.
_NOISE_SHARE = {"deviation": 0.25, "overshoot": 0.25, "output": 0.25, "output_rate": 1.0}
_NO_OVERSHOOT = 1e-4  # of the step, for a limit of 0
_AT_REST = 0.05  # of the deviation limit, or of a setpoint step
_RIPPLE = 0.5  # of the deviation limit: the most that the tuner lets a loop at rest swing
_ESTIMATE = 1.1  # how far too large the estimate of an upset may be
_KNOWN = ("load", "setpoint")  # the kinds of step whose size is given
_NOT_IN_AUTO = "the loop was not in auto, or had a fault"
_CYCLING = "the pumps went on and off, as no number of them gave the demand"
_NOT_ITS_OWN = "another loop had the output"


class Step(NamedTuple):
    at: float
    kind: str  # load, setpoint or fault. Outside a scenario's events: start, sequel or upset
    size: float | None = None
    setpoint: float | None = None  # the new one, which the operator enters


@dataclass
class Outcome:
    """What followed one step, until the next."""

    at: float
    kind: str
    step: float | None
    until: float = 0.0
    setpoint: float = math.nan  # at the end
    start_pv: float = math.nan
    start_output: float = math.nan
    peaks: dict[str, float] = field(default_factory=dict)
    unjudged: str | None = None  # why the limits do not apply
    limits: dict[str, float] = field(default_factory=dict)  # those that do
    passed: list[str] = field(default_factory=list)  # whether they apply or not
    broken: list[str] = field(default_factory=list)
    noisy: list[str] = field(default_factory=list)  # limits that only noise or a coarse signal took the loop past


@dataclass
class Bound:
    words: str
    level: float
    side: int
    passed_at: float | None = None

    def excess(self, pv: float) -> float:
        """How far this PV is past it. Negative on its good side."""
        return (pv - self.level) * self.side


@dataclass(slots=True)
class _Window:
    steps: Sequence[Step]
    excuse: str | None
    start_pv: float
    start_output: float
    left_over: float = 0.0  # of the deviation before
    upset: "_Window | None" = None  # one of the plant's own, which was not over when these steps came
    until: float | None = None  # None before its first scan
    setpoint: float = math.nan
    low: float = math.inf  # of the PV
    high: float = -math.inf
    deviation: float = 0.0
    output: float = 0.0
    output_at_deviation: float = 0.0
    move: float = 0.0


class Judge:
    """For a plant whose events are known."""

    def __init__(self, loop: LoopConfig, pv: float = math.nan, output: float = math.nan, *, noise: float = 0.0) -> None:
        """`pv` and `output` are those before the first scan. `noise` is how far a PV may be off."""
        self.loop, self._noise = loop, noise + 1e-9 * loop.pv.span
        self.limits = limits_of(loop)
        #: Whether the scenario has a fault on, in this scan.
        self.faulty = False
        self._bounds = bounds_of(loop)
        self._bottom = max(bound.level for bound in self._bounds if bound.side < 0) - self._noise
        self._top = min(bound.level for bound in self._bounds if bound.side > 0) + self._noise
        self._lowest, self._highest = math.inf, -math.inf  # of the PVs that were past a bound
        self._was_inside, self._first = False, math.nan  # the PV, if it started outside
        self.pv, self._output, self._error = pv, output, 0.0
        self._closed: list[Outcome] = []
        self._window: _Window | None = None

    @property
    def outcomes(self) -> list[Outcome]:
        return self._closed + self._latest_outcomes()

    @property
    def crossings(self) -> list[str]:
        """A sentence for each bound that the PV has passed."""
        unit = self.loop.pv.unit
        return [
            f"The PV passed {bound.words}, {figure(bound.level, unit, 6)}, at {figure(bound.passed_at, 's', 9)}, "
            f"and reached {figure(self._highest if bound.side > 0 else self._lowest, unit, 5)}."
            for bound in self._bounds
            if bound.passed_at is not None
        ]

    def begin(self, steps: Sequence[Step]) -> None:
        """These steps come just before the next scan."""
        self._open(steps, _NOT_IN_AUTO if self.faulty else None)

    def _open(self, steps: Sequence[Step], excuse: str | None = None) -> None:
        before = self._latest_outcomes()
        self._closed += before
        # What is left of a judged load counts towards the next one. What is left of anything else cannot be judged.
        left = abs(self._error) if any(each.kind != "load" or each.unjudged for each in before) else 0.0
        self._window = _Window(steps, excuse, self.pv, self._output, left) if steps else None

    def take(self, sample: Sample, pv: float) -> None:
        """`pv` is the true one."""
        if not self._bottom <= pv <= self._top:
            self._cross(sample.time, pv)
        elif not self._was_inside:
            self._forgive_the_start()
        setpoint, output, last = sample.setpoint, sample.output, self._output
        output = last if output is None else output
        error = 0.0 if setpoint is None else pv - setpoint
        self.pv, self._output, self._error = pv, output, error
        if (window := self._window) is None:
            return
        if window.until is None and not self._is_in_auto(sample):
            window.excuse = _NOT_IN_AUTO  # a fault that begins later is the loop's own doing, and no excuse
        if sample.state in ("override", "standby") or (sample.details and sample.cycling):
            window.excuse = _CYCLING if sample.cycling else _NOT_ITS_OWN
        window.until = sample.time
        if setpoint is not None:
            window.setpoint = setpoint
        if pv < window.low:
            window.low = pv
        if pv > window.high:
            window.high = pv
        moved = abs(output - window.start_output)
        if abs(error) > window.deviation:
            window.deviation, window.output_at_deviation = abs(error), moved
        if moved > window.output:
            window.output = moved
        if abs(output - last) > window.move:
            window.move = abs(output - last)

    def _is_in_auto(self, sample: Sample) -> bool:
        own_setpoint = sample.mode == "auto" or (sample.mode == "cascade" and self.loop.remote_setpoint is not None)
        return own_setpoint and sample.pv is not None

    def _cross(self, time: float, pv: float) -> None:
        if math.isnan(self._first):
            self._first = pv
        self._lowest, self._highest = min(self._lowest, pv), max(self._highest, pv)
        for bound in self._bounds:
            if bound.passed_at is None and bound.excess(pv) > self._noise:
                bound.passed_at = time

    def _forgive_the_start(self) -> None:
        """The loop has brought the PV in. It is not to blame for where that began, unless it went further first."""
        self._was_inside, below = True, self._first < self._bottom
        furthest, other = (self._lowest, self._highest) if below else (self._highest, self._lowest)
        if abs(furthest - self._first) <= 2 * self._noise and (other < self._bottom) == below:
            self._bounds, self._lowest, self._highest = bounds_of(self.loop), math.inf, -math.inf

    def _latest_outcomes(self) -> list[Outcome]:
        if (window := self._window) is None or window.until is None:
            return []
        outcomes = []
        for step in window.steps:
            outcome = Outcome(*step[:3], window.until, window.setpoint, window.start_pv, window.start_output)
            outcome.peaks = peaks = self._peaks(window, step)
            limits = {name: limit for name, limit in self.limits.items() if name in peaks}
            idle = window.excuse == _NOT_ITS_OWN and self.loop.output.overrides
            outcome.passed = [name for name in limits if peaks[name] > self._most(name, step) and not idle]
            outcome.unjudged = self._why_unjudged(window, step)
            if not outcome.unjudged:
                outcome.limits, outcome.broken = limits, list(outcome.passed)
            if "guard" in peaks:
                outcome.limits["guard"] = 0.0
                outcome.broken += ["guard"] * (peaks["guard"] > self._noise)
            if outcome.passed or step.kind in ("load", "setpoint", "fault"):
                outcomes.append(outcome)
        return outcomes

    def _peaks(self, window: _Window, step: Step) -> dict[str, float]:
        loop, peaks = self.loop, {}
        if step.kind in ("setpoint", "start") and step.size:
            past = window.high - window.setpoint if step.size > 0 else window.setpoint - window.low
            peaks["overshoot"] = max(past, 0.0)
        else:
            peaks["deviation"] = window.deviation
        peaks["output"] = window.output
        if not moves_in_jumps(loop):
            peaks["output_rate"] = window.move / loop.period
        if guard := loop.guard:
            below = 0.0 if guard.low is None else guard.low - window.low
            peaks["guard"] = max(below, 0.0 if guard.high is None else window.high - guard.high, 0.0)
        return peaks

    def _most(self, name: str, step: Step) -> float:
        slack = {"deviation": self._noise, "overshoot": self._noise + _NO_OVERSHOOT * abs(step.size or 0.0)}
        return self.limits[name] * (1 + _TOLERANCE) + slack.get(name, 0.0)

    def _why_unjudged(self, window: _Window, step: Step) -> str | None:
        if step.kind not in _KNOWN:
            return "limits do not cover faults" if step.kind == "fault" else "limits cover only the tuned steps"
        tuned = getattr(self.loop.tuning, f"{step.kind}_step", None)
        if not tuned:
            return f"not tuned for a {step.kind} step"
        if abs(step.size or 0.0) > abs(tuned) * (1 + 1e-9):
            return f"larger than the tuned step of {abs(tuned):g}"
        if sum(other.size != 0 for other in window.steps) > 1:
            return "it comes together with another event"
        most = self._most("deviation", step) if "deviation" in self.limits else math.inf
        if step.kind == "load" and (most < window.left_over or 0 < window.deviation - most <= window.left_over):
            return window.excuse or "the PV had not come back from what went before"
        return window.excuse


class UpsetJudge(Judge):
    """For a plant with upsets of its own. Each time the PV leaves its setpoint is one, until it is back."""

    def __init__(
        self, loop: LoopConfig, law: Law | None = None, *, noise: float = 0.0, repeatable: bool = False
    ) -> None:
        """With `repeatable`, the caller can play its steps again without noise."""
        super().__init__(loop, noise=noise)
        self._repeatable = repeatable
        self._reach = reach = self.limits.get("deviation", 0.02 * loop.pv.span)
        if law and law.kp and loop.tuning and loop.tuning.load_step:  # tight gains may use little of that limit
            reach = min(reach, abs(loop.tuning.load_step / law.kp))
        self._near = _AT_REST * reach + noise
        model = loop.model and loop.process(loop.model)
        self._gain = math.inf if not model or isinstance(model, Integrating) else abs(model.gain)
        self._setpoint: float | None = None
        self._ends = math.inf

    def begin(self, steps: Sequence[Step]) -> None:
        """A step of known size has a window too, until the loop has answered it or a fault comes."""
        window = self._window
        known = [step for step in steps if step.kind in _KNOWN and step.size]
        if known or (self.faulty and window and window.steps[0].kind in _KNOWN):
            self._open(known)
            if self._window and window and self._ends == math.inf:
                self._window.upset = window.upset if window.steps[0].kind in _KNOWN else window
            self._ends = math.inf

    def take(self, sample: Sample, pv: float) -> None:
        setpoint, before = sample.setpoint, self._setpoint
        self._setpoint = setpoint
        error = 0.0 if setpoint is None else abs(pv - setpoint)
        if self._window is None and setpoint is not None and (error > self._near or self._is_too_fast(sample)):
            step = Step(sample.time, "start", setpoint - pv) if before is None else Step(sample.time, "upset")
            self._window = _Window([step], None, self.pv, self._output)
        if before is None and self._window and self._window.until is None:  # nothing is known from before this scan
            self._window.start_pv = pv
            self._window.start_output = self._output = math.nan if sample.output is None else sample.output
        super().take(sample, pv)
        if (window := self._window) is None:
            return
        if self.faulty or not self._is_in_auto(sample) or sample.state not in ("control", "guard"):
            window.excuse = window.excuse or _NOT_IN_AUTO
        at, kind, size, _ = window.steps[0]
        if kind in ("upset", "load"):
            if before not in (None, setpoint):
                window.excuse = window.excuse or "the setpoint moved"
            shown = window.output >= 0.9 * abs(size) if size else window.deviation > self._near
            if shown and error <= self._near:
                self._open([])
        elif sample.time >= self._ends:
            self._open([])
            self._ends = math.inf
        elif self._ends == math.inf and setpoint == before and size and -self._error / size <= _AT_REST:
            self._ends = sample.time + 2 * (sample.time - at)  # time enough for an overshoot to show

    def _is_too_fast(self, sample: Sample) -> bool:
        """Whether the output alone shows an upset. Here it does not, as the size of such a one cannot be told."""
        return False

    def _most(self, name: str, step: Step) -> float:
        """Where no run without noise can be made, the output gets the allowance for it."""
        repeated = self._repeatable and step.kind in _KNOWN
        unknown_noise = self.loop.pv.noise is None and name.startswith("output") and not repeated
        return super()._most(name, step) + unknown_noise * _NOISE_SHARE[name] * self.limits[name]

    def _why_unjudged(self, window: _Window, step: Step) -> str | None:
        if step.kind != "upset":
            return super()._why_unjudged(window, step) or self._why_blurred(window, step)
        if window.excuse:
            return window.excuse
        if abs(self._error) > 0.9 * window.deviation:
            return "the upset is not over"
        # Where the PV turns, the output and the process together just balance the load.
        size = window.output_at_deviation + window.deviation / self._gain
        return super()._why_unjudged(window, Step(step.at, "load", size / _ESTIMATE))

    def _why_blurred(self, window: _Window, step: Step) -> str | None:
        """A small upset, which may be no more than ripple, excuses only as much as its own size."""
        if (upset := window.upset) is None:
            return None
        peaks, own = self._peaks(window, step), self._peaks(upset, Step(step.at, "upset"))
        excess = {name: peaks[name] - self._most(name, step) for name in self.limits if name in peaks}
        explained = all(amount <= own.get(name, upset.deviation) for name, amount in excess.items())
        large = upset.deviation > _RIPPLE * self._reach
        return (
            "it comes together with an upset" if max(excess.values(), default=0) > 0 and (large or explained) else None
        )


class RecordJudge(UpsetJudge):
    """For a record's load, which is what the loop will really meet. So the limits must hold in an upset of any size.

    After a change of setpoint, the deviation is counted from as far as the PV has come.
    """

    def __init__(self, loop: LoopConfig) -> None:
        super().__init__(loop)
        self._target, self._to_go = math.nan, 0.0
        rate = math.inf if moves_in_jumps(loop) else self.limits.get("output_rate", math.inf)
        self._most_move = rate * loop.period * (1 + _TOLERANCE)

    def take(self, sample: Sample, pv: float) -> None:
        if (setpoint := sample.setpoint) is not None and (self._to_go or setpoint != self._target):
            to_go = setpoint - pv if math.isnan(self._target) else self._to_go + setpoint - self._target
            self._target, self._to_go = setpoint, sorted((0.0, to_go, setpoint - pv))[1]
            sample = sample._replace(setpoint=setpoint - self._to_go)
            if self._window:  # the output's moves for a setpoint are not those of an upset
                self._window.start_output = self._output = sample.output or self._output
        self._setpoint = sample.setpoint
        if math.isnan(self._output) and sample.output is not None:
            self.pv, self._output = pv, sample.output
        super().take(sample, pv)

    def _is_too_fast(self, sample: Sample) -> bool:
        return not self._to_go and sample.output is not None and abs(sample.output - self._output) > self._most_move

    def _most(self, name: str, step: Step) -> float:
        return Judge._most(self, name, step)

    def _why_unjudged(self, window: _Window, step: Step) -> str | None:
        return window.excuse if window.excuse in (_CYCLING, _NOT_ITS_OWN) else None


def moves_in_jumps(loop: LoopConfig) -> bool:
    """Then `output_rate` does not apply."""
    return bool(loop.output.min_move or loop.output.motor)


def limits_of(loop: LoopConfig) -> dict[str, float]:
    """Those of the tuning that a run can show."""
    given = dict(loop.tuning.limits) if loop.tuning else {}
    return {name: given[name] for name in _NOISE_SHARE if given.get(name) is not None}


def bounds_of(loop: LoopConfig) -> list[Bound]:
    guard, alarms = loop.guard, loop.alarms
    levels = [
        ("the guard's high bound", guard.high if guard else None, 1),
        ("the guard's low bound", guard.low if guard else None, -1),
        ("alarms.high_high", alarms.high_high, 1),
        ("alarms.low_low", alarms.low_low, -1),
        ("the top of its range", loop.pv.range[1], 1),
        ("the bottom of its range", loop.pv.range[0], -1),
    ]
    return [Bound(words, level, side) for words, level, side in levels if level is not None]


def excuse_noise(outcomes: list[Outcome], quiet: list[Outcome], pv_noise: float) -> None:
    """The best gains sit on their limits, so any noise takes a loop a little past them.

    A limit counts as kept if it is kept in the `quiet` run, unless the noise adds more than its allowance.
    """
    twins = {(twin.at, twin.kind): twin for twin in quiet}
    for outcome in outcomes:
        twin = twins.get((outcome.at, outcome.kind), outcome)
        for name in [name for name in outcome.broken if name in twin.limits and name not in (*twin.broken, "guard")]:
            allowance = _NOISE_SHARE[name] * outcome.limits[name] + (name == "overshoot") * pv_noise
            if outcome.peaks[name] - twin.peaks[name] <= allowance:
                outcome.broken.remove(name)
                outcome.noisy.append(name)


def broken_limits(loop: LoopConfig, outcomes: Sequence[Outcome]) -> list[str]:
    """A sentence for each limit of the tuning that is broken, with its worst peak."""
    sentences = []
    for name in _NOISE_SHARE:
        if those := [each for each in outcomes if name in each.broken]:
            worst = max(those, key=lambda each: each.peaks[name])
            unit = loop.output.unit if name.startswith("output") else loop.pv.unit
            unit += "/s" * bool(unit and name == "output_rate")
            sentences.append(
                f"limits.{name}, {figure(worst.limits[name], unit, 6)}, is broken: it reached "
                f"{figure(worst.peaks[name], unit)} after the {worst.kind} at {figure(worst.at, 's', 9)}."
            )
    return sentences
