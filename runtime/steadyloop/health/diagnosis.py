"""From a record to a verdict: whether the loop cycles, the likeliest cause, and what to do."""

import cmath
import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from steadyloop.control.law import Law
from steadyloop.control.models import Integrating, Model
from steadyloop.health import source, symptoms
from steadyloop.health.cycle import Cycle, amplitude, find_cycle
from steadyloop.health.stiction import ValveFit, fit_valve
from steadyloop.health.trend import TooLittle, Trend, even_trend
from steadyloop.terms.wording import duration, figure, significant
from steadyloop.trendfiles import Array

Cause = Literal["stiction", "tuning", "disturbance", "quantisation", "sensor", "saturation"]
_NEGLIGIBLE = 5e-4  # of its own value: a signal that swings less is at rest
_CHECK_SENSOR = "Check that the transmitter works, that the process is inside its range, and that the line has flow."
_TRY_MANUAL = "To be sure, put the loop in manual for a few cycles:"


@dataclass(frozen=True)
class Known:
    """What is known of a loop besides its record."""

    integrating: bool = False
    model: Model | None = None
    law: Law | None = None
    scan: float = 0.0  # s
    pv_unit: str = ""
    output_unit: str = ""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    advice: str
    cause: Cause | None = None
    period: float | None = None  # s; None if the loop does not oscillate
    amplitude: float | None = None  # of the PV's cycle
    band: float | None = None  # of a sticking valve
    judged: bool = True  # False if the record cannot tell
    trend: Trend | None = None
    cycle: Cycle | None = None
    valve: ValveFit | None = None

    @property
    def oscillating(self) -> bool:
        return self.period is not None

    @property
    def summary(self) -> str:
        if self.oscillating:
            return f"Cycling: {self.cause}"
        return self.cause.capitalize() if self.cause else "No fault found" if self.judged else "No verdict"

    def without_evidence(self) -> "Diagnosis":
        """Small enough to keep."""
        return replace(self, trend=None, cycle=None, valve=None)

    def as_json(self) -> dict[str, object]:
        return {
            "oscillating": self.oscillating,
            "period": significant(self.period),
            "amplitude": significant(self.amplitude),
            "cause": self.cause,
            "band": significant(self.band),
            "advice": self.advice,
        }


def diagnose(time: Array, setpoint: Array | None, pv: Array, output: Array, known: Known) -> Diagnosis:
    """`time` is in seconds and never falls. A missing value is NaN."""
    try:
        trend = even_trend(time, setpoint, pv, output)
    except TooLittle as error:
        return Diagnosis(str(error), judged=False)
    if not np.ptp(trend.pv):
        if np.ptp(trend.output):
            advice = f"The PV is {trend.pv[0]:g} throughout, while the output moves. {_CHECK_SENSOR}"
            return Diagnosis(advice, "sensor", trend=trend)
        advice = "Neither the PV nor the output moves in this record, so there is no verdict."
        return Diagnosis(advice, judged=False, trend=trend)
    frozen = symptoms.frozen_share(trend)
    # A short freeze must not hide a lasting fault.
    found = _judge(*_cycling_part(trend), known) if frozen < 0.15 else None
    if found is None or (frozen and not found.cause):
        still = duration(frozen * len(trend) * trend.interval)
        advice = f"The PV stood exactly still for {still}, while the output moved. {_CHECK_SENSOR}"
        return Diagnosis(advice, "sensor", trend=trend)
    return found


def _cycling_part(trend: Trend) -> tuple[Trend, Cycle]:
    """The whole record, unless only its end has a clear cycle: the loop has then gone bad lately."""
    whole, end = find_cycle(trend), trend
    while not whole.regular and len(end) >= 600:
        end = end[-len(end) // 3 :]
        cycle = find_cycle(end)
        if cycle.regular and cycle.swing > 0.7 and len(end) * end.interval > 6 * cycle.period:
            return end, cycle
    return trend, whole


def _judge(trend: Trend, cycle: Cycle, known: Known) -> Diagnosis:
    valve = fit_valve(trend, cycle, integrating=known.integrating or isinstance(known.model, Integrating))
    samples = cycle.period / trend.interval
    moves = any(amplitude(each, samples) > _NEGLIGIBLE * abs(each.mean()) for each in (trend.pv, trend.output))
    slips = valve.period if valve and valve.sticks else None  # a sticking valve keeps no exact time
    if slips and not cycle.regular:
        cycle = replace(cycle, period=slips)
    if moves and (cycle.regular or slips):
        cause, advice = _why_it_cycles(trend, cycle, valve, known)
        size = amplitude(trend.error if trend.setpoint is None else trend.pv, cycle.period / trend.interval)
        how = f"The PV cycles by ±{figure(size, known.pv_unit, 3)} every {duration(cycle.period)}."
        found = Diagnosis(f"{how} {advice}", cause, cycle.period, size)
    else:
        found = _without_cycle(trend, valve if moves else None, known)
    band = valve.band if valve and found.cause == "stiction" else None
    return replace(found, band=band, trend=trend, cycle=cycle, valve=valve)


def _without_cycle(trend: Trend, valve: ValveFit | None, known: Known) -> Diagnosis:
    if limited := symptoms.out_of_travel(trend):
        return Diagnosis(_saturated(limited, known), "saturation")
    if valve and valve.sticks:
        return Diagnosis(_sticks(valve, known), "stiction")
    if np.count_nonzero(np.diff(trend.output)) < min(10, 0.05 * len(trend)):
        advice = "The PV does not cycle. The output hardly ever moves, so there is no verdict on the valve or the gains"
        return Diagnosis(f"{advice}: record the loop in auto.", judged=False)
    if symptoms.never_arrives(trend):
        advice = (
            "The output keeps moving one way, and the PV does not reach its setpoint. This record cannot tell a stuck "
            "valve from a load that keeps changing: step the output in manual, and see whether the PV answers."
        )
        return Diagnosis(advice, judged=False)
    longest = duration(len(trend) * trend.interval / 4)
    return Diagnosis(f"Nothing to do: there is no regular cycle with a period of up to {longest}.")


def _why_it_cycles(trend: Trend, cycle: Cycle, valve: ValveFit | None, known: Known) -> tuple[Cause, str]:
    if not np.ptp(trend.output):
        advice = "The output does not move, so the cycle comes from outside. Look upstream for that period."
        return "disturbance", advice
    if step := symptoms.coarse_step(trend.pv):
        return "quantisation", (
            f"The reading moves in steps of {figure(step, known.pv_unit, 3)}, and the controller hunts between them. "
            "Give it a finer reading: a narrower range, more bits, or less dead band in the transmitter."
        )
    limited = symptoms.at_limit(trend)
    if (step := symptoms.coarse_step(trend.output)) and step < 50:
        return "quantisation", (
            f"The output moves in steps of {figure(step, known.output_unit, 3)}, and the right value lies between two "
            "of them. Give it finer steps, or a smaller min_move."
        )
    if valve and valve.sticks and limited.share < 0.25:
        return "stiction", _sticks(valve, known)
    if source.rings_after_steps(trend, cycle.period):
        return "tuning", "The loop rings after an upset or a setpoint change. Retune it with less gain."
    if source.setpoint_cycles(trend, cycle.period):
        return "disturbance", "The setpoint cycles too. Look at the loop or the program that sets it."
    if valve and valve.may_stick and limited.share < 0.1:
        band = figure(valve.band, known.output_unit, 3)
        return "stiction", f"The valve may stick, by about {band}. To be sure, make smaller steps than that in manual."
    # A loop that is unstable swings further and further, until a limit stops it.
    touches = limited.share <= 0.1 and int(np.isin(trend.output, (0, 100)).sum()) > 3
    runs_away = touches or len(limited.values) == 2 or symptoms.at_top_speed(trend)
    rings = runs_away or source.rings(trend, cycle.period)
    if known.model is not None:
        around = source.loop_gain(trend, cycle.period, known.model, known.scan)
        if retune := _tuning_by_model(around, rings, known):
            return "tuning", retune
    elif rings:
        return "tuning", (
            "The valve follows, and the loop seems to keep the cycle going itself. Retune it with less gain or slower "
            f"integral action. {_TRY_MANUAL} if the cycle goes on, it comes from outside."
        )
    if limited.share > 0.1:
        return "saturation", _saturated(limited, known)
    return "disturbance", (
        "The valve follows, and the cycle seems to come from outside. Look upstream for that period. "
        f"{_TRY_MANUAL} if the cycle stops, retune the loop."
    )


def _tuning_by_model(around: complex, rings: bool, known: Known) -> str | None:
    """The advice, if the cycle is near the loop's own critical frequency."""
    size, off = abs(around), abs(math.degrees(cmath.phase(-around)))
    gains = f" (kp {known.law.kp:.4g}, ki {known.law.ki:.4g})" if known.law else ""
    if abs(1 + around) < 0.35:
        return f"By the model, the gains{gains} leave the loop too little margin at this period. Retune it."
    if (off < 35 and 0.1 < size < 1.5) or (rings and off < 80 and 0.03 < size < 3):
        return (
            f"That is near the loop's own period, but by the model the gains{gains} are safe. The process has probably "
            "changed: run a bump test, and retune."
        )
    return None


def _sticks(valve: ValveFit, known: Known) -> str:
    return (
        f"The valve sticks: the output must move by about {figure(valve.band, known.output_unit, 3)} before it "
        "follows. Have the valve and its positioner serviced. Other gains will not cure it."
    )


def _saturated(limited: symptoms.Limited, known: Known) -> str:
    ends = " or ".join(figure(end, known.output_unit, 3) for end in limited.values)
    return (
        f"The output is at its limit of {ends} for {limited.share:.0%} of the time, and cannot hold the PV there. "
        "Check the load, the setpoint, the output's limits and the size of the valve."
    )
