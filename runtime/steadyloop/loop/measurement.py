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


class _Jumps:
    """`max_rate`: a reading that the process cannot have reached is bad, until others agree with it."""

    def __init__(self, point: Transmitter, noise: float) -> None:
        self._rate = point.max_rate or math.inf
        self._slack = _NOISE_JUMP * noise + point.count + 1e-6 * point.span
        self._believed = self._doubted = (0.0, -math.inf)  # value and time
        self._agreeing = 0

    def is_wild(self, value: float, now: float) -> bool:
        if not self._reaches(self._believed, value, now):
            self._agreeing = self._agreeing + 1 if self._reaches(self._doubted, value, now) else 1
            self._doubted = (value, now)
            if self._agreeing < _AGREEING:
                return True
        self._believed, self._agreeing = (value, now), 0
        return False

    def _reaches(self, start: tuple[float, float], value: float, now: float) -> bool:
        return abs(value - start[0]) <= self._rate * (now - start[1]) + self._slack


class _Stillness:
    """`frozen_after`: a reading that stands still is bad only once the output has given it reason to move."""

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

    def is_frozen(self, value: float, output: float, now: float) -> bool:
        # A transmitter at the end of its range, as on an empty tank, stands still with good reason.
        if value != self._value or not self._range[0] < value < self._range[1]:
            self._value, self._scans, self._expected, self._frozen = value, 0, 0.0, False
            self._left_at = self._due_at = math.inf
        elif not self._frozen:
            self._scans += 1
            self._mean += (output - self._mean) / self._scans
            move = output - self._mean if abs(output - self._mean) >= self._moved else 0.0
            self._expected += self._gain * move - self._fading * self._expected
            self._left_at = min(self._left_at, now) if move else math.inf
            self._due_at = min(self._due_at, now) if abs(self._expected) >= self._enough else math.inf
            self._expected *= bool(move)
            self._frozen = now - self._left_at >= self._after and now - self._due_at >= self._wait
        return self._frozen


class _Checked:
    """One transmitter, with the checks that need its past."""

    def __init__(self, label: str, point: Transmitter, loop: LoopConfig) -> None:
        self.sensor = Sensor(label, point, Kind.PV)
        self._jumps = _Jumps(point, loop.pv.noise or 0.0) if point.max_rate else None
        self._stillness = _Stillness(point, loop) if point.frozen_after else None
        self._wild = cause_at(label, Kind.PV, "it jumped faster than its max_rate; check the sensor and its wiring")
        self._frozen = cause_at(label, Kind.PV, "frozen, though the output has moved; check the sensor and the gateway")

    def fault(self, output: float | None, now: float) -> Cause | None:
        value = self.sensor.value
        if value is None:
            return self.sensor.cause
        if self._jumps and self._jumps.is_wild(value, now):
            return self._wild
        if self._stillness and output is not None and self._stillness.is_frozen(value, output, now):
            return self._frozen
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
        self._second = backup and _Checked("backup PV", backup, loop)
        self._tolerance = (backup and backup.tolerance) or math.inf
        self._on_backup = False
        self._good = 0  # scans in a row, of the first transmitter
        self.sensors = [each.sensor for each in (self._first, self._second) if each]
        self.value: float | None = None
        self.cause: Cause | None = None
        #: What is wrong with the pair, while the loop still has a PV.
        self.pair = _Pair()

    def check(self, output: float | None, now: float) -> bool:
        """Find this scan's PV. True if it comes from the other transmitter than the last."""
        self.cause = fault = self._first.fault(output, now)
        self.value = None if fault else self._first.sensor.value
        if not self._second:
            return False
        was_on_backup, backup_fault, backup = (
            self._on_backup,
            self._second.fault(output, now),
            self._second.sensor.value,
        )
        self._good = 0 if fault else self._good + 1
        if backup_fault or backup is None:
            self._on_backup &= bool(fault)
            self.pair.cause = backup_fault and backup_fault._replace(kind=Kind.BACKUP)
        elif self.value is None or (was_on_backup and self._good < _AGREEING):
            self._on_backup, self.value, self.cause = True, backup, None
            why = f"{fault.text}; the loop is on its backup" if fault else "PV: good again; the loop is on its backup"
            self.pair.cause = Cause(Kind.BACKUP, "PV", why)
        else:
            self._on_backup, apart = False, abs(self.value - backup) > self._tolerance
            why = f"it and its backup disagree by more than {self._tolerance:g}; check both transmitters"
            self.pair.cause = cause_at("PV", Kind.DISAGREE, why) if apart else None
        return self._on_backup != was_on_backup
