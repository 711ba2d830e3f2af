"""The guard: it overrides a controller at the last moment at which the output can still stop the PV at a bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import copysign, inf, isfinite, sqrt

from steadyloop.control.controller import Controller
from steadyloop.control.ip import middle
from steadyloop.control.law import GuardLaw
from steadyloop.control.models import keep_floats, require_number
from steadyloop.control.motion import Motion
from steadyloop.control.observer import Observer
from steadyloop.control.wrapper import Wrapper

BRAKING = 0.6  # of max_rate. The rest pays for a wrong model, a late estimate and a load that still grows
MARGIN = 0.02  # of the room, besides 3 standard deviations of the noise
RETREAT = 0.05  # of the room: the further margin while it acts, for a second upset
LATE = 0.15
LEAST_NOISE = 0.001  # of the room
HORIZON = 10.0
RETURN = 4.0
HOLD = 4.0
DOUBT = 3.0


@dataclass(frozen=True)
class Guard:
    """Values that the PV must not pass, whatever the size of the upset. Give either, or both."""

    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if self.low is None and self.high is None:
            raise ValueError("guard needs low, high or both")
        for name, bound in vars(self).items():
            if bound is not None:
                require_number(f"guard.{name}", bound)
        keep_floats(self)
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(f"guard.low must be below guard.high, but {self.low:g} is not below {self.high:g}")


def largest_upset(law: GuardLaw, motion: Motion, period: float, room: float, travel: float) -> tuple[float, float]:
    """Roughly the largest load that could be held, in PV units a second, and the seconds in which it crosses `room`."""
    delay = law.model.dead_time + motion.fast_lag / 2 + period
    slope = 2 * room / (delay + sqrt(delay * delay + 2 * room / (abs(motion.gain) * law.max_rate)))
    load = min(slope, abs(motion.gain) * travel) + motion.leak * room
    return load, room / min(slope, load)


class Side:
    """One bound. Its values are multiplied by `sign`, so that the danger is always above."""

    def __init__(self, sign: float, bound: float, end: float) -> None:
        self.sign, self.bound = sign, sign * bound
        self.end = end  # of the output's range, on the side that brakes
        self.room = self.aim = 0.0
        self.acting = 0  # periods for which it still counts as overriding
        self.beaten = 0


class Guarded(Wrapper):
    def __init__(
        self, inner: Controller, law: GuardLaw, period: float, output_range: tuple[float, float] | None = None
    ) -> None:
        super().__init__(inner)
        self._law, self._period = law, period
        self._motion = motion = Motion(law.model, period)
        self._observer = Observer(motion, law.model.dead_time, period, law.noise)
        self._low, self._high = low, high = output_range or (-inf, inf)
        self._max_move = law.max_rate * period
        self._braking = BRAKING * abs(motion.gain) * law.max_rate
        self._sides = [
            Side(sign, bound, low if sign * motion.gain > 0 else high)
            for sign, bound in ((1.0, law.high), (-1.0, law.low))
            if bound is not None
        ]
        self._fed_forward = 0.0  # the part of the output that only cancels a measured load
        self._watching = False  # whether the observer has had a PV to start from
        self._setpoint, self._setpoint_slack, self._noise = inf, 0.0, 0.0

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        super().reset(pv, output, auxiliary)
        self._watching = False
        self._stand_down()
        self._observe(float(pv), float(pv))

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        setpoint, pv, observer = float(setpoint), float(pv), self._observer
        if not isfinite(setpoint + pv + feedforward):
            self._observe(pv, pv)
            self.output = self.inner.step(setpoint, pv, feedforward)
            return self.output
        self._observe(pv, setpoint)
        if abs(setpoint - self._setpoint) > self._setpoint_slack or observer.noise != self._noise:
            self._plan(setpoint)
        # An override makes the controller forget its move, but not the move back after a wrong reading.
        wanted = self.inner.step(setpoint, observer.pv if observer.doubted and self.guarding else pv, feedforward)
        self._fed_forward += feedforward
        last, most, gain = self.output, self._max_move, self._motion.gain
        reachable = last + most if wanted > last + most else last - most if wanted < last - most else wanted
        ahead, pull = observer.ahead()
        drive = gain * (reachable - self._fed_forward) + observer.load
        leaking = self._motion.leak * ahead
        output = reachable
        for side in self._sides:
            # A quick upper bound of the peak, which is enough in nearly every scan.
            sign = side.sign
            slope = sign * ((drive if sign * (drive - pull) > 0 else pull) - leaking)
            rise = 0.0
            if slope > 0:
                stoppable = slope < abs(gain * (side.end - reachable))
                rise = slope * (self._reaction + slope / (2 * self._braking) + (0.0 if stoppable else self._horizon))
            if side.acting or sign * ahead + rise > side.aim:
                output = self._protect(side, output, sign * ahead, sign * pull)
        if output != reachable:
            self.inner.yield_to(output)
            wanted = output
        self.output = wanted
        return wanted

    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        reading = inf if pv is None else float(pv)
        self._observe(reading, reading)
        if isfinite(reading):
            self._stand_down()
        super().track(pv, output, auxiliary)

    def resume(self) -> None:
        super().resume()
        self._observer.forget_level()

    def take_over(self, previous: Controller) -> None:
        super().take_over(previous)
        while isinstance(previous, Wrapper) and not isinstance(previous, Guarded):
            previous = previous.inner
        self._watching = isinstance(previous, Guarded) and previous._watching
        if isinstance(previous, Guarded) and self._watching:
            self._fed_forward = previous._fed_forward
            self._observer.take_over(previous._observer, self._motion.gain * (self.output - self._fed_forward))
            self._plan(previous._setpoint)
            for side in self._sides:
                for old in previous._sides:
                    if old.sign == side.sign:
                        side.acting, side.beaten = old.acting, old.beaten
            self._publish()

    def _observe(self, pv: float, setpoint: float) -> None:
        """Pass the period that has just ended."""
        observer, drive = self._observer, self._motion.gain * (self.output - self._fed_forward)
        if self._watching:
            observer.advance(drive)
            if isfinite(pv):
                observer.read(pv)
        elif isfinite(pv):
            observer.reset(pv, drive)
            self._plan(setpoint)
            self._watching = True

    def _plan(self, setpoint: float) -> None:
        """Work out the times and margins that follow from the room between the setpoint and the bounds."""
        law, motion, period = self._law, self._motion, self._period
        rate = abs(motion.gain) * law.max_rate
        band = sum(side.bound for side in self._sides) if len(self._sides) == 2 else 0.0
        least = max(band / 20, 10 * max(law.noise, self._observer.noise), rate * period * period / 100)
        for side in self._sides:
            side.room = max(abs(side.bound - side.sign * setpoint), least)
        room = min(side.room for side in self._sides)
        load, time = largest_upset(law, motion, period, room, self._high - self._low)
        self._observer.expect(load, time, LEAST_NOISE * room)
        self._time = time
        self._late = period + law.uncertainty * law.model.dead_time + LATE * time
        self._reaction = self._late + motion.fast_lag
        self._horizon = HORIZON * time
        self._hold = int(HOLD * time / period) + 1
        self._setpoint, self._setpoint_slack, self._noise = setpoint, room / 10, self._observer.noise
        for side in self._sides:
            side.aim = side.bound - 3 * self._noise - MARGIN * side.room

    def _protect(self, side: Side, output: float, pv: float, pull: float) -> float:
        """`output`, or the nearest one that still lets the PV stop in time."""
        aim = side.aim - (RETREAT * side.room if side.acting else 0.0)
        over = self._peak(side, output, pv, pull, self._braking, self._late) - aim
        if over <= 0:
            side.acting, side.beaten = max(side.acting - 1, 0), max(side.beaten - 1, 0)
            self._publish()
            return output
        side.acting = self._hold
        move = side.end - self.output
        safe = middle(self._low, self.output + copysign(min(abs(move), self._max_move), move), self._high)
        under = self._peak(side, safe, pv, pull, self._braking, self._late) - aim
        best = self._braking / BRAKING * (1 + self._law.uncertainty)
        if under > 0 and self._peak(side, safe, pv, pull, best, 0.0, sure=True) > side.bound:
            side.beaten = self._hold
        else:
            side.beaten = max(side.beaten - 1, 0)
        self._publish()
        for _ in range(8):  # false position, Illinois
            if under > -side.room / 1000:
                break
            trial = safe + (output - safe) * under / (under - over)
            miss = self._peak(side, trial, pv, pull, self._braking, self._late) - aim
            if miss > side.room / 1000:
                output, over = trial, miss
            else:
                safe, under, over = trial, miss, over / 2
        return safe

    def _peak(
        self, side: Side, output: float, pv: float, pull: float, braking: float, late: float, sure: bool = False
    ) -> float:
        motion, observer, sign = self._motion, self._observer, side.sign
        drive = sign * (motion.gain * (output - self._fed_forward) + observer.load)
        doubt = middle(0.0, sign * (observer.load - observer.slow_load), DOUBT * observer.load_error)
        reach = abs(motion.gain * (side.end - output))
        if sure:
            drive, pull, reach = drive - doubt, pull - doubt, reach * (1 + self._law.uncertainty)
        else:
            reach += doubt
        pv, pull = motion.after(late, pv, pull, drive)
        peak = motion.peak(pv, pull, drive, braking, reach, self._horizon)
        return motion.after(RETURN * self._time, pv, pull, drive)[0] if peak is None else peak

    def _stand_down(self) -> None:
        for side in self._sides:
            side.acting = side.beaten = 0
        self.guarding = 0

    def _publish(self) -> None:
        self.guarding = max(2 if side.beaten else 1 if side.acting else 0 for side in self._sides)
