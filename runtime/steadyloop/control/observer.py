"""A Kalman filter that finds the true PV and the load in noisy readings, and looks through the dead time."""

from math import inf, sqrt

from steadyloop.control.arithmetic import middle
from steadyloop.control.motion import Motion
from steadyloop.control.past import Past

_WILD = 7.0  # standard deviations of a reading, between two readings in a row
_GROWTH = 4.5  # under a load step, a surprise is at most four times the one before
_FASTEST = 4.0  # times the expected load: more than this is believed only from three readings
_WANDER = 0.4  # of the expected load: how far the load is taken to drift in the time that there is to answer it
_LEAST_NOISE = 0.001  # of the room
_COARSEST = 0.125  # of the room: a larger step between two readings is not taken for a count
_FORGET = 1.25  # for each step, so that one odd reading does not hide the counts for good
#: Of a count: the least noise. Rounding errs the same way for many scans, so a filter cannot average it out.
COUNT_NOISE = 0.5
_GUESS = 5.0  # times the least noise, until a noise that was not declared has been measured
_NOISE_MEMORY = 200  # readings
_REVIEW = 8  # readings between two looks at the measured noise


class Observer:
    """Each period, call `advance` with the output, and then `read` if there is a reading."""

    __slots__ = (
        "_arrived", "_blur", "_coarsest", "_count", "_covariance", "_dead_time", "_declared_noise", "_doubts",
        "_drive_error", "_due_pull", "_due_pv", "_early", "_fastest", "_gains", "_jumped_at", "_last_jump",
        "_least_noise", "_least_step", "_length", "_level_unknown", "_measured_variance", "_one_period", "_past",
        "_period", "_pull", "_reading", "_readings", "_residual", "_settled", "_slow_share", "_spent", "_surprise",
        "_unread", "_wander", "load", "motion", "noise", "pv", "slow_load", "sure",
    )  # fmt: skip

    def __init__(self, motion: Motion, dead_time: float, period: float, noise: float, uncertainty: float) -> None:
        self.motion, self._period, self._declared_noise = motion, period, noise
        self._length = round(dead_time / period)
        self._blur = uncertainty * dead_time / period + 0.5  # periods by which a move may arrive early or late
        self._early = max(self._length - round(self._blur), 1)  # the age of a move that may be arriving already
        self._one_period = motion.transition(period)
        self._dead_time = left, of_pull, _, pull_left = motion.transition(self._length * period)
        _, _, of_drive, pull_kept = self._one_period
        # What a period's drive has become when it leaves the dead time.
        self._spent = left * of_drive + of_pull * (1 - pull_kept), pull_left * (1 - pull_kept)
        self._wander = self._least_noise = self._slow_share = self._fastest = self._coarsest = 0.0
        self._due_pv = self._due_pull = 0.0  # what the drives in the dead time will have done at its end
        self.reset(0.0, 0.0)

    def reset(self, pv: float, output: float) -> None:
        """Start from rest."""
        self.pv, self._pull, drive = pv, self.motion.leak * pv, self.motion.gain * output
        #: The part of the drive that is not the output's, and its mean over a longer time.
        self.load = self.slow_load = self._pull - drive
        self._fill(Past(max(self._length, 1), output))
        self._arrived = drive  # the mean of the drives that have lately left the dead time
        self._drive_error = 0.0  # a variance
        #: The standard deviation of a reading.
        self.noise = self._declared_noise
        #: Whether two readings in a row have agreed yet.
        self.sure = False
        self._doubts: list[float] = []  # the surprises of the last readings in a row that were left out
        self._last_jump, self._jumped_at = 0.0, 0
        self._measured_variance, self._readings = 0.0, 0
        self._reading, self._least_step, self._count = inf, inf, 0.0
        self._surprise = self._residual = 0.0
        self._covariance: tuple[float, ...] = (0.0,) * 6  # pv², pv·pull, pv·load, pull², pull·load, load²
        self._gains = (0.0, 0.0, 0.0)
        self._settled = False  # whether the covariance has stopped changing, so that it need not be worked out
        self._unread = 0
        self._level_unknown = False

    def expect(self, load: float, time: float, room: float) -> None:
        """Be quick enough for a load of this size, which crosses `room` in this time."""
        self._wander = (_WANDER * load) ** 2 * self._period / time
        self._slow_share = self._period / (self._period + time)
        least_noise = self._least_noise = _LEAST_NOISE * room
        self._coarsest, self._fastest = _COARSEST * room, _FASTEST * load * self._period
        if not self._readings:
            guess = self._declared_noise or _GUESS * least_noise
            self._measured_variance = guess * guess
            self.noise = max(guess, least_noise)
            self._covariance = (self.noise**2, *self._covariance[1:])
        self._settled = False

    @property
    def doubted(self) -> bool:
        """Whether the last reading was left out, as the process can hardly have moved so."""
        return bool(self._doubts)

    @property
    def load_error(self) -> float:
        """The standard deviation of `load`."""
        return sqrt(max(self._covariance[5], 0.0))

    def advance(self, output: float) -> None:
        left, of_pull, of_drive, pull_left = self._one_period
        gain, past = self.motion.gain, self._past
        drive = early = sent = gain * output
        if self._length:
            drive, early, spent = gain * past.at(self._length), gain * past.at(self._early), self._spent
            due_pull = self._due_pull
            self._due_pv = left * self._due_pv + of_pull * due_pull + of_drive * sent - spent[0] * drive
            self._due_pull = sent + pull_left * (due_pull - sent) - spent[1] * drive
        past.add(output)
        # Near the time at which a move arrives, a surprise may be the dead time's error. Taken for a load, it would
        # cause another move, and so a cycle.
        self._arrived += (drive - self._arrived) / (1 + self._blur)
        self._drive_error = self._blur * max((early - drive) ** 2, (self._arrived - drive) ** 2)
        if self._drive_error * self._gains[0] ** 2 > 0.05 * self._wander:
            self._settled = False
        drive += self.load
        self.pv = left * self.pv + of_pull * self._pull + of_drive * drive
        self._pull = drive + pull_left * (self._pull - drive)
        if self._unread:
            self._settled = False
            self._spread()
        self._unread += 1

    def read(self, pv: float) -> None:
        self._find_count(pv)
        error = pv - self.pv
        surprise = error - self._residual
        if not self._level_unknown:
            self._measure_noise(surprise - self._doubts[-1] if self._doubts else surprise)
        if abs(surprise) > _WILD * self.noise + _GROWTH * abs(self._surprise):
            self._doubts.append(surprise)
            if not self._doubts_grow() and (len(self._doubts) < 3 or not self._jumps_again(pv - surprise)):
                return
            self.sure = True
        elif self._level_unknown:
            self._start_from(pv)
            return
        self.sure |= not self._doubts
        self._surprise, self._doubts, self._level_unknown = surprise, [], False
        if not self._settled:
            self._spread()
            self._narrow()
        to_pv, to_pull, to_load = self._gains
        self.pv += to_pv * error
        self._pull += to_pull * error
        self.load += to_load * error
        self.slow_load += self._slow_share * (self.load - self.slow_load)
        self._residual, self._unread = pv - self.pv, 0

    def shift(self, move: float) -> None:
        """The PV has made this move for a reason that is known, and that will not carry it further."""
        held = self.motion.leak * move  # so that the slope stays
        self.pv, self._pull = self.pv + move, self._pull + held
        self.load, self.slow_load = self.load + held, self.slow_load + held

    def forget_level(self) -> None:
        """Take the next reading's distance from the estimate as no move of the process."""
        self._level_unknown = True

    def ahead(self) -> tuple[float, float]:
        """PV and pull one dead time from now, when the output of this period begins to act."""
        if not self._length:
            return self.pv, self._pull
        left, of_pull, of_drive, pull_left = self._dead_time
        load, pull = self.load, self._pull
        return (
            left * self.pv + of_pull * pull + of_drive * load + self._due_pv,
            load + pull_left * (pull - load) + self._due_pull,
        )

    @property
    def arriving(self) -> float:
        """The drive that acts next."""
        return self.motion.gain * self._past.at(self._past.length)

    def ahead_unchanged(self) -> tuple[float, float]:
        """What `ahead` would be if the output had stood still for the last dead time."""
        return self.motion.after(self._length * self._period, self.pv, self._pull, self.arriving + self.load)

    def take_over(self, old: "Observer") -> None:
        """Go on from `old`, whatever its model: the PV keeps its value and its slope."""
        self._fill(old._past.resized(self._past.length, old.arriving / old.motion.gain))
        self._arrived = self.arriving
        shift = (self.motion.leak - old.motion.leak) * old.pv
        self.pv, self._pull = old.pv, old._pull + shift
        self.load = old.load + shift + old.arriving - self.arriving
        self.slow_load = self.load + old.slow_load - old.load
        self._measured_variance, self._readings = old._measured_variance, old._readings
        self._reading, self._least_step, self._count = old._reading, old._least_step, old._count
        self.noise, self._covariance = max(old.noise, self._declared_noise), old._covariance
        self._surprise, self._residual, self._doubts = old._surprise, old._residual, old._doubts.copy()
        self._unread, self._level_unknown, self.sure = old._unread, old._level_unknown, old.sure

    def _doubts_grow(self) -> bool:
        """Whether the readings that were left out move as after a load step. One too large to hold needs three."""
        first, *later = self._doubts
        if len(later) == 1:
            return later[0] / first > 1.5 and abs(later[0]) < _WILD * self.noise + self._fastest
        return bool(later) and later[0] / first > 1 and 1.25 < later[1] / later[0] < _GROWTH

    def _jumps_again(self, expected: float) -> bool:
        """The reading has jumped and stayed. Once, that is the transmitter, and only the level is taken from it.

        Soon again and the same way, it is a moving PV that is coarse, or seldom updated.
        """
        jump, before, since = middle(*self._doubts), self._last_jump, self._readings - self._jumped_at
        self._last_jump, self._jumped_at = jump, self._readings
        if jump * before > 0 and since * self._slow_share < 1 and not self._level_unknown:
            self._measured_variance += jump * jump / 12
            return True
        self._start_from(expected + jump)
        return False

    def _fill(self, past: Past) -> None:
        self._past, motion, due = past, self.motion, (0.0, 0.0)
        for count, output in past.stretches(self._length):
            due = motion.after(count * self._period, *due, motion.gain * output)
        self._due_pv, self._due_pull = due

    def _start_from(self, pv: float) -> None:
        self.shift(pv - self.pv)
        self._covariance = (self.noise**2, 0.0, 0.0, *self._covariance[3:])
        self._surprise, self._residual, self._unread = 0.0, 0.0, 0
        self._doubts, self._level_unknown, self._settled, self.sure = [], False, False, True

    def _find_count(self, pv: float) -> None:
        """A reading that repeats itself is coarse, and its least step of late is one count."""
        step, self._reading = abs(pv - self._reading), pv
        if 0 < step < self._coarsest:
            self._least_step, self._count = min(step, _FORGET * self._least_step), min(step, self._count)
        elif not step and self._count < self._least_step < inf:
            self._count = self._least_step
            self.noise, self._settled = max(self.noise, COUNT_NOISE * self._count), False

    def _measure_noise(self, surprise: float) -> None:
        """From the change between two readings. Each counts only up to a cap, so an upset adds little."""
        readings = self._readings = self._readings + 1
        variance = min(surprise * surprise / 2, 9 * self.noise * self.noise)
        self._measured_variance += (variance - self._measured_variance) / min(readings + 3, _NOISE_MEMORY)
        if readings < 4 * _REVIEW or not readings % _REVIEW:
            measured, declared = sqrt(self._measured_variance), self._declared_noise
            noise = max(
                measured if measured > 1.5 * declared else declared, self._least_noise, COUNT_NOISE * self._count
            )
            if not 0.85 < noise / self.noise < 1.15:
                self.noise, self._settled = noise, False

    def _spread(self) -> None:
        """The covariance after one more period, in which the load may have changed."""
        a, c, g, k = self._one_period
        yy, yv, yd, vv, vd, dd = self._covariance
        dd, error = dd + self._wander, self._drive_error
        ny, nv, nd = a * yy + c * yv + g * yd, a * yv + c * vv + g * vd, a * yd + c * vd + g * dd
        md = k * vd + (1 - k) * dd
        self._covariance = (
            a * ny + c * nv + g * (nd + g * error),
            k * nv + (1 - k) * (nd + g * error),
            nd,
            k * (k * vv + (1 - k) * vd) + (1 - k) * (md + (1 - k) * error),
            md,
            dd,
        )

    def _narrow(self) -> None:
        """The gains for a reading, and the covariance after it."""
        yy, yv, yd, vv, vd, dd = self._covariance
        total = yy + self.noise * self.noise
        earlier = self._gains
        self._gains = to_pv, to_pull, to_load = yy / total, yv / total, yd / total
        kept = self.noise * self.noise / total
        self._covariance = kept * yy, kept * yv, kept * yd, vv - to_pull * yv, vd - to_pull * yd, dd - to_load * yd
        self._settled = (
            abs(to_pv - earlier[0]) + abs(to_load - earlier[2]) * to_pv / (abs(to_load) or inf) < 1e-5 * to_pv**2
        )
