"""When a loop's alarms come and go. Delays are counted in scans, since the wall clock may step."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from steadyloop.alarms.limits import LIMIT_ALARMS, LimitWatch, judged_limits
from steadyloop.alarms.noise import RECENT, SIGMAS, deviation_of
from steadyloop.alarms.response import ResponseWatch
from steadyloop.config.loop import LoopConfig
from steadyloop.config.records import AlarmsConfig
from steadyloop.control.law import Law
from steadyloop.terms.alarms import ALARMS
from steadyloop.terms.messages import Sample, Timing
from steadyloop.terms.signals import Cause, Kind, by_kind, remembered
from steadyloop.tuning.problem import Problem

DEADBAND = 0.005  # of the PV's span, unless the file gives one, or the noise needs more
SATURATED_FOR = 10.0  # s at least: a short stay at a limit is part of a large move
CLEAR_AFTER = 1.0  # s without its condition, so that no alarm chatters
JUDGE_EVERY = 1.0  # s, for limits and response. One scan at a time, their numbers would be out of the cache
LATE_WINDOW = 10.0  # s, and 20 scans at least
LATE_RAISE, LATE_CLEAR = 0.05, 0.01  # shares of the deadlines in that time that were missed
_SIDES = {"high_high": 1, "high": 1, "low": -1, "low_low": -1}
_OF_CAUSES = {name: alarm.causes for name, alarm in ALARMS.items() if alarm.causes}
#: With one of these causes, nobody expects the PV to be at its setpoint.
_NOT_AIMING = {Kind.STOP, Kind.TRACK, Kind.CASCADE, Kind.TEST, Kind.STANDBY}


@dataclass(slots=True)
class _Latch:
    """An alarm that is on, or whose delay is running."""

    present: int = 0  # scans with its condition
    absent: int = 0  # scans in a row without it
    told: bool = False  # whether its message has been given
    devices: tuple[str, ...] = ()  # of its fault
    steady: int = 0  # scans with the fault since those changed


class _Fault(NamedTuple):
    """A sample's causes for one alarm."""

    message: str
    lasting: bool  # whether one of them has lasted. Then only those that have count
    devices: tuple[str, ...]  # whose silence explains them all
    silent: bool  # whether any comes from a silent device


@remembered
def _faults(causes: tuple[Cause, ...]) -> dict[str, _Fault]:
    faults = {}
    for name, kinds in _OF_CAUSES.items():
        if found := [cause for cause in causes if cause.kind in kinds]:
            lasting = [cause for cause in found if cause.lasting]
            counted = lasting or found
            # Until a new cause has lasted, an alarm that is on may stay under any device that is still silent.
            silent = dict.fromkeys(each.device for each in lasting or (*found, *causes) if each.device)
            devices = tuple(silent) if all(each.device for each in counted) else ()
            message = "; ".join(each.text for each in counted)
            faults[name] = _Fault(message, bool(lasting), devices, any(each.device for each in found))
    return faults


class Conditions:
    __slots__ = (
        "_batch", "_bottom", "_clear", "_counts", "_deadband", "_delays", "_design", "_deviation", "_latches",
        "_levels", "_limits", "_recent", "_report", "_response", "_silent", "_top", "_unit", "_waiting", "_window",
        "config", "levels", "names",
    )  # fmt: skip

    def __init__(self, config: LoopConfig, alarms: AlarmsConfig, report: Callable[..., None]) -> None:
        """`report` is `AlarmSummary.report`, for this loop."""
        self.config, self.levels = config, alarms
        self._report = report
        self._unit = f" {config.pv.unit}".rstrip()
        usual = max(DEADBAND * config.pv.span, SIGMAS * (config.pv.noise or 0.0))
        self._deadband = usual if alarms.deadband is None else alarms.deadband
        # Where the file gives neither, the noise is measured while a level is in question.
        self._recent = deque[float](maxlen=RECENT if alarms.deadband is None and config.pv.noise is None else 0)
        self._levels = {name: level for name in _SIDES if (level := getattr(alarms, name)) is not None}
        self._top = min((level for name, level in self._levels.items() if _SIDES[name] > 0), default=math.inf)
        self._bottom = max((level for name, level in self._levels.items() if _SIDES[name] < 0), default=-math.inf)
        self._deviation = alarms.deviation

        def scans(seconds: float) -> int:
            """From the first scan that sees a condition to the one that has seen it last this long."""
            return math.ceil(round(seconds / config.period, 6)) + 1

        self._clear = scans(CLEAR_AFTER)
        self._delays = dict.fromkeys((*_SIDES, "deviation"), scans(alarms.delay))  # the loop itself times its causes
        self._delays["saturated"] = scans(max(alarms.delay, SATURATED_FOR))
        self._latches: dict[str, _Latch] = {}
        lacking = (_SIDES.keys() - self._levels).union(alarms.disabled)
        for names, possible in (
            (("deviation",), alarms.deviation),
            (LIMIT_ALARMS, config.controller != "flexible"),
            (("guard", "guard_failing"), config.controller != "flexible" and config.output.max_rate),
            (("backup", "disagree"), config.pv.backup),
            (("pump",), config.output.pumps),
        ):
            lacking.update(() if possible else names)
        #: The alarms that this loop can raise, now or after a retune.
        self.names = ALARMS.keys() - lacking
        self._silent = False  # a device has not answered since lateness was last judged
        self._counts = deque[tuple[int, int]]()  # deadlines and overruns, of a scan that may be older than we are
        self._window = max(20, LATE_WINDOW / config.period)
        self._design: tuple[Problem | None, Law | None] = None, None
        self._limits: LimitWatch | None = None
        self._response = ResponseWatch(config, None, report)
        self._waiting: list[Sample] = []  # for those two, which take `_batch` of them at a time
        self._batch = math.ceil(JUDGE_EVERY / config.period)

    def assume(self, name: str) -> None:
        """Start with an alarm on."""
        if name in self._delays or name in _OF_CAUSES:
            self._latches[name] = _Latch(self._delays.get(name, 1))
        elif name in LIMIT_ALARMS:
            self._report(name, None, None)  # what was broken belongs to the last run

    def follow_design(self, problem: Problem | None, law: Law | None) -> None:
        config = self.config
        model = problem.model if problem else config.process(config.model) if config.model else None
        self._judge()
        if model != self._response.model:
            self._response = ResponseWatch(config, model, self._report)
        if (problem, law) != self._design:
            if self._limits:
                self._limits.excuse(None)
            self._design, self._limits = (problem, law), None
            if problem and law and judged_limits(config, problem, law):
                self._limits = LimitWatch(config, problem, law, self._report)

    def check(self, sample: Sample) -> None:
        pv, most, waiting = sample.pv, self._deviation, self._waiting
        if (
            pv is None
            or not self._bottom < pv < self._top
            or (self._latches or sample.causes or sample.saturated)
            or (most and (setpoint := sample.setpoint) is not None and abs(pv - setpoint) > most and _error(sample))
        ):
            self._examine(sample)
        waiting.append(sample)
        if len(waiting) >= self._batch:
            self._judge()

    def _judge(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._response.check(waiting)
        if self._limits:
            self._limits.check(waiting)

    def _examine(self, sample: Sample) -> None:
        time, faults = sample.time, _faults(sample.causes)
        for name in _OF_CAUSES if faults or self._latches else ():
            if name in faults or name in self._latches:
                self._examine_fault(name, faults.get(name), time)
        if sample.pv is not None:  # a bad PV says nothing of the level, so those alarms stay as they are
            self._examine_levels(sample.pv, _error(sample), time)
        saturated = sample.saturated and not sample.cycling
        if self._count("saturated", saturated, not saturated, time):
            self._report("saturated", "The output is at its limit, and the controller needs more.", time)

    def _examine_fault(self, name: str, fault: _Fault | None, time: float) -> None:
        message, lasting, devices, silent = fault or ("", False, (), False)
        self._silent |= silent
        due = self._count(name, lasting, not fault, time)
        if (lasting or devices) and (latch := self._latches.get(name)):
            latch.devices, latch.steady = devices, latch.steady + 1 if devices == latch.devices else 1
            if due or latch.steady == self._clear:  # the fault may have stayed when its device came back
                self._report(name, message, time, devices)

    def _examine_levels(self, pv: float, error: float, time: float) -> None:
        unit = self._unit
        self._recent.append(pv)
        for name, level in self._levels.items():
            past = (pv - level) * _SIDES[name]
            if self._count(name, past >= 0, self._is_back(name, -past), time):
                words = f"{'above' if _SIDES[name] > 0 else 'below'} its {name.replace('_', '-')} level"
                self._report(name, f"The PV reached {pv:.5g}{unit}, {words} of {level:g}{unit}.", time)
        if self._deviation:
            back = error <= self._deviation / 2 or self._is_back("deviation", self._deviation - error)
            if self._count("deviation", error > self._deviation, back, time):
                message = f"The PV strayed {error:.4g}{unit} from its setpoint, more than {self._deviation:g}{unit}."
                self._report("deviation", message, time)

    def _is_back(self, name: str, distance: float) -> bool:
        """Whether the PV is on the good side of an alarm's level by more than the deadband."""
        if distance <= self._deadband or name not in self._latches:
            return False
        return not self._latches[name].told or distance > SIGMAS * deviation_of(self._recent)

    def _count(self, name: str, present: bool, absent: bool, time: float) -> bool:
        """Whether the alarm's message is due now. In the deadband, a condition is neither present nor absent."""
        if name not in self._latches:
            if not present:
                return False
            self._latches[name] = _Latch()
        latch = self._latches[name]
        latch.present += present
        latch.absent = latch.absent + 1 if absent else 0
        on = latch.present >= self._delays.get(name, 1)
        if present and on and not latch.told:
            latch.told = True
            return True
        # One scan without the condition ends a delay, but noise may lift a saturated output off its limit.
        if latch.absent >= (self._clear if on or name == "saturated" else 1):
            del self._latches[name]
            self._report(name, None, time)
        return False

    def check_lateness(self, timing: Timing, time: float) -> None:
        counts, overruns = self._counts, timing.overruns
        deadlines = timing.scans + overruns
        if self._silent:  # waiting for that device has its own alarm
            counts.clear()
            self._silent = False
        counts.append((deadlines, overruns))
        while len(counts) > 2 and deadlines - counts[1][0] >= self._window:
            counts.popleft()
        total, missed = deadlines - counts[0][0], overruns - counts[0][1]
        if missed >= max(3, LATE_RAISE * max(total, self._window)):
            message = f"{missed} of the last {total} scans were missed: the computer or the device is too slow."
            self._report("late_scans", message, time)
        elif total >= self._window and missed <= LATE_CLEAR * total:
            self._report("late_scans", None, time)


def _error(sample: Sample) -> float:
    """How far the PV is from a setpoint that it should be at."""
    if sample.pv is None or sample.setpoint is None or (sample.mode == "manual" and sample.state != "watch"):
        return 0.0
    return abs(sample.pv - sample.setpoint) if _NOT_AIMING.isdisjoint(by_kind(sample.causes)) else 0.0
