"""The peaks after each event of a simulation, held against the loop's limits."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from steadyloop.config.loop import LoopConfig
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.simulation.plant import timeline
from steadyloop.simulation.virtual import Trace, scan_at
from steadyloop.tuning.guarding import Follower, largest_load

TOLERANCE = 0.005  # of a limit: the tuner's own accuracy
# What noise may add, as a share of the limit. It shows mostly in the move from one scan to the next.
_NOISE_SHARE = {"deviation": 0.25, "overshoot": 0.25, "output": 0.25, "output_rate": 1.0}
_NO_OVERSHOOT = 1e-4  # of the step, for a limit of 0


@dataclass
class Outcome:
    """What followed one event, until the next."""

    at: float
    kind: str  # load, setpoint or fault
    step: float | None  # how far the load or the setpoint moved
    peaks: dict[str, float]
    start_pv: float
    start_output: float
    until: float
    unjudged: str | None = None  # why the limits do not apply
    limits: dict[str, float] = field(default_factory=dict)  # those that do
    broken: list[str] = field(default_factory=list)
    noisy: list[str] = field(default_factory=list)  # limits that only noise or a coarse signal took the loop past


def judge(
    loop: LoopConfig, law: Law | None, trace: Trace, boundaries: Sequence[float], follower: Follower
) -> list[Outcome]:
    """`boundaries` are the sorted times of all events that reach this loop, its own among them."""
    true_pv, output = np.asarray(trace.true_pv), np.asarray(trace.output)
    steps = _steps(loop, trace)
    outcomes = []
    for at, kind, step in steps:
        first = scan_at(at, trace.period)
        later = [time for time in boundaries if scan_at(time, trace.period) > first]
        end = min(scan_at(later[0], trace.period), len(output)) if later else len(output)
        if first >= end:
            outcomes.append(Outcome(at, kind, step, {}, *_start(trace), at, "it comes after the simulation's end"))
            continue
        start_pv, start_output = (true_pv[first - 1], output[first - 1]) if first else _start(trace)
        pv, moves = true_pv[first:end], output[first:end]
        peaks = {}
        if kind == "setpoint" and step:
            target = next(e.setpoint for e in loop.simulation.events if e.at == at and e.setpoint is not None)
            peaks["overshoot"] = max(float((np.sign(step) * (pv - target)).max()), 0.0)
        else:
            peaks["deviation"] = float(np.abs(pv - start_pv).max())
        peaks["output"] = float(np.abs(moves - start_output).max())
        if not loop.output.min_move:  # a valve that rests moves in jumps, to which the limit does not apply
            peaks["output_rate"] = float(np.abs(np.diff(moves, prepend=start_output)).max() / trace.period)
        outcome = Outcome(at, kind, step, peaks, float(start_pv), float(start_output), (end - 1) * trace.period)
        together = sum(scan_at(other, trace.period) == first and size != 0 for other, _, size in steps) > 1
        # The scenario's faults begin only at events. One that begins later is the loop's own doing, and no excuse.
        place = bisect_left(trace.uncontrolled, first)
        interrupted = trace.uncontrolled[place : place + 1] == [first]
        outcome.unjudged = _why_unjudged(loop, outcome, together=together, interrupted=interrupted)
        if outcome.unjudged is None and loop.tuning:
            given = ((name, getattr(loop.tuning.limits, name)) for name in peaks)
            outcome.limits = {name: limit for name, limit in given if limit is not None and limit < float("inf")}
            slack = {"overshoot": _NO_OVERSHOOT * abs(step or 0)}
            outcome.broken = [
                name
                for name, limit in outcome.limits.items()
                if peaks[name] > limit * (1 + TOLERANCE) + slack.get(name, 0)
            ]
        if law and law.guard:
            _judge_guard(loop, law, follower, outcome, pv, covered=not (together or interrupted))
        outcomes.append(outcome)
    return outcomes


def _judge_guard(
    loop: LoopConfig, law: Law, follower: Follower, outcome: Outcome, pv: NDArray[np.float64], *, covered: bool
) -> None:
    assert law.guard
    low, high = law.guard.low, law.guard.high
    past = np.maximum(0.0 if low is None else low - pv, 0.0 if high is None else pv - high).clip(0.0)
    outcome.peaks["guard"] = float(past.max())
    if not covered or outcome.step is None or past[0]:
        return
    if not past.any() or _is_within_largest_load(loop, law, follower, outcome.at):
        outcome.limits["guard"] = 0.0
        outcome.broken += ["guard"] if past.any() else []


def _is_within_largest_load(loop: LoopConfig, law: Law, follower: Follower, time: float) -> bool:
    """Whether the last load, the one before it and the step between are no larger than the figure that `tune` gives.

    After a change of setpoint, it is the figure for that setpoint.
    """
    assert law.guard
    events = [event for event in timeline(loop.simulation.events) if event.at <= time]
    *_, before, load = 0.0, 0.0, *(event.load for event in events if event.load is not None)
    first, output = loop.working_point(follower)
    *_, setpoint = first, *(event.setpoint for event in events if event.setpoint is not None)
    if not isinstance(law.guard.model, Integrating):
        output += (setpoint - first) / law.guard.model.gain
    largest = largest_load(law, loop.period, setpoint, output, loop.output.control_range, follower)
    return max(abs(before), abs(load), abs(load - before)) <= largest


def excuse_noise(outcomes: list[Outcome], quiet: list[Outcome], pv_noise: float) -> None:
    """The best gains sit on their limits, so any noise takes a loop a little past them.

    A limit counts as kept if it is kept in the `quiet` run, unless the noise adds more than its allowance.
    """
    for outcome, twin in zip(outcomes, quiet, strict=True):
        for name in [name for name in outcome.broken if name in twin.limits and name not in (*twin.broken, "guard")]:
            allowance = _NOISE_SHARE[name] * outcome.limits[name] + (name == "overshoot") * pv_noise
            if outcome.peaks[name] - twin.peaks[name] <= allowance:
                outcome.broken.remove(name)
                outcome.noisy.append(name)


def _start(trace: Trace) -> tuple[float, float]:
    return trace.start_pv, trace.start_output


def _steps(loop: LoopConfig, trace: Trace) -> list[tuple[float, str, float | None]]:
    steps: list[tuple[float, str, float | None]] = []
    load, setpoint = 0.0, trace.start_pv if loop.setpoint is None else loop.setpoint
    for event in timeline(loop.simulation.events):
        if event.load is not None:
            steps.append((event.at, "load", event.load - load))
            load = event.load
        if event.setpoint is not None:
            steps.append((event.at, "setpoint", event.setpoint - setpoint))
            setpoint = event.setpoint
        if event.fault not in (None, "none"):
            steps.append((event.at, "fault", None))
    return steps


def _why_unjudged(loop: LoopConfig, outcome: Outcome, *, together: bool, interrupted: bool) -> str | None:
    if outcome.step is None:
        return "limits do not cover faults"
    tuned = getattr(loop.tuning, f"{outcome.kind}_step", None)
    if not tuned:
        return f"not tuned for a {outcome.kind} step"
    if abs(outcome.step) > abs(tuned) * (1 + 1e-9):
        return f"larger than the tuned step of {abs(tuned):g}"
    if together:
        return "it comes together with another event"
    if interrupted:
        return "the loop was not in auto, or had a fault"
    return None
