"""The PV of a loop that checks its transmitter over time, or has two."""

import math

from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Transmitter
from steadyloop.control.ip import filter_share
from steadyloop.control.predictor import lags_of
from steadyloop.loop.inputs import Sensor
from steadyloop.terms.signals import Cause, Kind, cause_at

_AGREEING = 3  # readings in a row, to believe a jump or to go back to the first transmitter
_NOISE_JUMP = 7  # standard deviations between two readings, which noise passes once in a million
# Shares of a span.
_MOVED = 0.005  # the output has left where it was
_MOVED_WITHOUT_MODEL = 0.02  # and far enough to shift any PV
_FINEST = 0.001  # change that a transmitter is expected to show
_COARSEST = 0.02  # step of a sound transmitter, and difference between two of them
_RUN_AWAY = 5.0  # s, or periods if that is more, in which a dying transmitter leaves its range


class _Jumps:
    """`max_rate`: a reading that the process cannot have reached is bad, until others agree with it."""

    def __init__(self, point: Transmitter, noise: float) -> None:
        self._rate = point.max_rate or math.inf
        self._slack = _NOISE_JUMP * noise + point.count + 1e-6 * point.span
        self._believed = self._doubted = (0.0, -math.inf)  # value and time
        self._agreeing = self._stairs = 0
        self._changed_at, self._coarsest = -math.inf, _COARSEST * point.span

    def is_wild(self, value: float, now: float) -> bool:
        if not self._reaches(self._believed, value, now):
            self._agreeing = self._agreeing + 1 if self._reaches(self._doubted, value, now) else 1
            self._doubted = (value, now)
            if self._agreeing < _AGREEING:
                return True
        if value != self._believed[0]:
            self._note_step(
                abs(value - self._believed[0]), now, doubted=self._agreeing > 0 and value == self._doubted[0]
            )
        self._believed, self._agreeing = (value, now), 0
        return False

    def _note_step(self, step: float, now: float, *, doubted: bool) -> None:
        """A slow or coarse transmitter shows a ramp as stairs. After two of them in a row, such a step is no jump."""
        stair = doubted and step <= min(self._rate * (now - self._changed_at), self._coarsest)
        self._stairs, self._changed_at = self._stairs + 1 if stair else 0, now
        if self._stairs >= 2:
            self._slack = max(self._slack, 1.5 * step)

    def _reaches(self, start: tuple[float, float], value: float, now: float) -> bool:
        return abs(value - start[0]) <= self._rate * (now - start[1]) + self._slack


class _Stillness:
    """`frozen_after`: a reading that stands still is bad only once there is a sign that it should have moved."""

    def __init__(self, point: Transmitter, loop: LoopConfig) -> None:
        self._after = (point.frozen_after or math.inf) - 1e-9
        self._range = point.range
        self._moved = _MOVED * loop.output.span
        if loop.model is None:
            self._gain, self._fading, self._wait = 1.0, 1.0, self._after / 2
            self._enough = _MOVED_WITHOUT_MODEL * loop.output.span
        else:
            model = loop.process(loop.model)
            lag = sum(lags_of(model))
            self._fading = filter_share(lag, loop.period) if lag else 0.0
            self._gain = model.gain * (self._fading or loop.period)
            self._wait = 2 * (model.dead_time + loop.period) + (loop.output.pulse.cycle if loop.output.pulse else 0)
            self._enough = 3 * max(point.count, _FINEST * point.span)
        self._value = math.nan
        # The output is measured from its mean while the reading stood: its first move may only have cancelled a load.
        self._mean, self._scans = 0.0, 0
        self._expected = 0.0  # how far the PV should have moved
        self._left_at = self._due_at = math.inf  # when the output left, and when that became enough
        self._frozen = False
        tolerance = loop.pv.backup and loop.pv.backup.tolerance
        self._far = max(tolerance or _COARSEST * point.span, 3 * point.count, _NOISE_JUMP * (loop.pv.noise or 0.0))
        self._since = 0.0
        self._other_then = self._other = math.nan
        self._other_moves = 0

    def is_frozen(self, value: float, output: float, other: float | None, now: float) -> bool:
        """`other` is the last good reading of the other transmitter."""
        # A transmitter at the end of its range, as on an empty tank, stands still with good reason.
        if value != self._value or not self._range[0] < value < self._range[1]:
            self._value, self._scans, self._expected, self._frozen = value, 0, 0.0, False
            self._left_at = self._due_at = math.inf
            self._since, self._other_moves = now, 0
        elif not self._frozen:
            self._scans += 1
            self._mean += (output - self._mean) / self._scans
            move = output - self._mean if abs(output - self._mean) >= self._moved else 0.0
            self._expected += self._gain * move - self._fading * self._expected
            self._left_at = min(self._left_at, now) if move else math.inf
            self._due_at = min(self._due_at, now) if abs(self._expected) >= self._enough else math.inf
            self._expected *= bool(move)
            self._frozen = now - self._left_at >= self._after and now - self._due_at >= self._wait
            self._frozen |= other is not None and self._has_gone_away(other) and now - self._since >= self._after
        return self._frozen

    def _has_gone_away(self, other: float) -> bool:
        """Whether the other transmitter has moved far meanwhile, and not in one jump."""
        if not self._other_moves:
            self._other_then, self._other = other, math.nan
        self._other_moves, self._other = self._other_moves + (other != self._other), other
        return self._other_moves > _AGREEING and abs(other - self._other_then) > self._far


class _Checked:
    """One transmitter, with the checks that need its past."""

    def __init__(self, label: str, point: Transmitter, loop: LoopConfig) -> None:
        self.sensor = Sensor(label, point, Kind.PV)
        self.value: float | None = None  # while it is good
        self._jumps = _Jumps(point, loop.pv.noise or 0.0) if point.max_rate else None
        self._stillness = _Stillness(point, loop) if point.frozen_after else None
        self._wild = cause_at(label, Kind.PV, "it jumped faster than its max_rate; check the sensor and its wiring")
        self._frozen = cause_at(label, Kind.PV, "frozen, though it should have moved; check the sensor and the gateway")

    def fault(self, output: float | None, other: "_Checked | None", now: float) -> Cause | None:
        value, self.value = self.sensor.value, None
        if value is None:
            return self.sensor.cause
        if self._jumps and self._jumps.is_wild(value, now):
            return self._wild
        witness = other.value if other else None
        if self._stillness and output is not None and self._stillness.is_frozen(value, output, witness, now):
            return self._frozen
        self.value = value
        return None


class _Pair:
    cause: Cause | None = None


class Measurement:
    """It stands in for the PV's `Sensor` in a loop that needs it."""

    @staticmethod
    def is_needed(loop: LoopConfig) -> bool:
        return bool(loop.pv.max_rate or loop.pv.frozen_after or loop.pv.backup)

    def __init__(self, loop: LoopConfig) -> None:
        backup = loop.pv.backup
        self._first = _Checked("PV", loop.pv, loop)
        self._second = _Checked("backup PV", backup, loop) if backup else None
        self._tolerance = (backup and backup.tolerance) or math.inf
        self._near, self._run_away = _COARSEST * loop.pv.span, _RUN_AWAY * max(loop.period, 1.0)
        self._agreed = (math.nan, math.nan, -math.inf)  # the two readings when they were last near, and the time
        self._on_backup = False
        self._good = 0  # scans in a row, of the first transmitter
        self.sensors = [each.sensor for each in (self._first, self._second) if each]
        self.value: float | None = None
        self.cause: Cause | None = None
        #: What is wrong with the pair, while the loop still has a PV.
        self.pair = _Pair()

    def check(self, output: float | None, now: float) -> bool:
        """Find this scan's PV. True if its change is only that from one transmitter to the other."""
        last, self.cause = self.value, self._first.fault(output, self._second, now)
        fault, self.value = self.cause, self._first.value
        if not self._second:
            return False
        was_on_backup, backup_fault = self._on_backup, self._second.fault(output, self._first, now)
        backup = self._second.value
        self._good = 0 if fault else self._good + 1
        if backup is None:
            self._on_backup &= bool(fault)
            self.pair.cause = backup_fault and backup_fault._replace(kind=Kind.BACKUP)
        elif self.value is None or (was_on_backup and self._good < _AGREEING):
            self._on_backup, self.value, self.cause = True, backup, None
            why = f"{fault.text}; the loop is on its backup" if fault else "PV: good again; the loop is on its backup"
            self.pair.cause = Cause(Kind.BACKUP, "PV", why, device=fault.device if fault else None)
            if not was_on_backup and last is not None and self._ran_away(last, backup, now):
                return False  # so the controller takes back what it did on those readings
        else:
            self._on_backup, apart = False, abs(self.value - backup) > self._tolerance
            why = f"it and its backup disagree by more than {self._tolerance:g}; check both transmitters"
            self.pair.cause = cause_at("PV", Kind.DISAGREE, why) if apart else None
            if abs(self.value - backup) <= self._near:
                self._agreed = (self.value, backup, now)
        return self._on_backup != was_on_backup

    def _ran_away(self, first: float, backup: float, now: float) -> bool:
        """Whether the first transmitter has only just left a backup that stayed."""
        first_then, backup_then, then = self._agreed
        return now - then <= self._run_away and abs(first - first_then) > self._near + 2 * abs(backup - backup_then)
