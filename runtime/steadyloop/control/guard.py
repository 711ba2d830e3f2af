"""The guard: it overrides a controller at the last moment at which the output can still stop the PV at a bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import copysign, inf, isfinite, sqrt

from steadyloop.control.controller import Controller
from steadyloop.control.ip import middle, towards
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
HOLD = 2.0
DOUBT = 3.0
WARY = 1.5
LUCK = 0.1
FL = 0.0
GD = 0.5
GROW = 0.0
CLEAR = 0.1
EASE = 2.0
LEAST_UNCERTAINTY = 0.15
ADOUBT = 1.0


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
        self.pushed = self.room = self.aim = 0.0
        self.acting = 0  # periods for which it still counts as overriding
        self.beaten = 0


class Guarded(Wrapper):
    def __init__(
        self, inner: Controller, law: GuardLaw, period: float, output_range: tuple[float, float] | None, pace: float
    ) -> None:
        super().__init__(inner)
        self._law, self._period, self._pace = law, period, pace
        self._motion = motion = Motion(law.model, period)
        self._observer = Observer(motion, law.model.dead_time, period, law.noise)
        self._low, self._high = low, high = output_range or (-inf, inf)
        self._uncertainty = max(law.uncertainty, LEAST_UNCERTAINTY)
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
        wanted = self.inner.step(setpoint, pv, feedforward)
        self._fed_forward += feedforward
        if not observer.sure:
            self.output = wanted
            return wanted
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
            if side.acting or sign * ahead + rise > side.aim or sign * observer.pv > side.bound:
                output = self._protect(side, output, sign * ahead, sign * pull, sign * setpoint)
        if output != reachable:
            # The controller forgets the move that was overridden, unless it will take it back after a wrong reading.
            (self.inner.follow if observer.doubted else self.inner.yield_to)(output)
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
                        side.acting, side.beaten, side.pushed = old.acting, old.beaten, old.pushed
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
        self._late = period + self._uncertainty * (law.model.dead_time + FL * motion.fast_lag) + LATE * time
        self._reaction = self._late + motion.fast_lag
        self._horizon = HORIZON * time
        self._hold = int(HOLD * time / period) + 1
        self._setpoint, self._setpoint_slack, self._noise = setpoint, room / 10, self._observer.noise
        for side in self._sides:
            side.aim = side.bound - 3 * self._noise - MARGIN * side.room

    def _protect(self, side: Side, output: float, pv: float, pull: float, setpoint: float) -> float:
        """`output`, or the nearest one that still lets the PV stop in time."""
        motion, observer, sign = self._motion, self._observer, side.sign
        load = sign * (observer.load - motion.gain * self._fed_forward)
        doubt = middle(0.0, sign * (observer.load - observer.slow_load), DOUBT * observer.load_error)
        aim = side.aim - (RETREAT * side.room if side.acting else 0.0)
        wary_pv, wary_pull, wary_load = pv, pull, load
        wary_load += GROW * max(sign * (observer.load - observer.slow_load) - DOUBT * observer.load_error * GD, 0.0)
        if side.acting and observer.arriving is not None:
            # The braking that is still in the dead time has not shown its strength yet.
            share = WARY * self._uncertainty
            unbraked_pv, unbraked_pull = observer.ahead_unchanged()
            wary_pv += share * max(sign * unbraked_pv - pv, 0.0)
            wary_pull += share * max(sign * unbraked_pull - pull, 0.0)
            wary_load += share * max(sign * (observer.arriving - motion.gain * (self.output - self._fed_forward)), 0.0)

        def excess(output: float) -> float:
            drive = sign * motion.gain * output + wary_load
            late = motion.after(self._late, wary_pv, wary_pull, drive)
            peak = motion.peak(*late, drive, self._braking, abs(motion.gain * (side.end - output)) + doubt, self._horizon)
            return (motion.after(RETURN * self._time, *late, drive)[0] if peak is None else peak) - aim

        asked, brake = output, -copysign(1.0, sign * motion.gain)
        over = excess(output)
        side.beaten = max(side.beaten - 1, 0)
        if sign * observer.pv > side.bound:
            side.acting = side.beaten = self._hold
        if over <= 0:
            side.acting = max(side.acting - 1, 0)
            if not side.acting:
                side.pushed = 0.0
            elif pv < aim - CLEAR * side.room:
                high_load = load + max(sign * (observer.slow_load - observer.load), 0.0)
                pace = min(self._pace, 1 / (RETURN * self._time))
                wanted = motion.leak * setpoint - pace * max(pv - setpoint, 0.0)
                surplus = min((wanted - sign * motion.gain * output - high_load) / abs(motion.gain), side.pushed)
                if surplus > 0:
                    eased = output - brake * surplus * min(1.0, EASE * self._period / self._time)
                    output = middle(self._low, towards(self.output, eased, self._max_move), self._high)
                    side.pushed += brake * (output - asked)
                    if surplus * abs(motion.gain) > pace * side.room / 2:
                        side.acting += 1
            self._publish()
            return output
        side.acting = self._hold
        move = side.end - self.output
        safe = middle(self._low, self.output + copysign(min(abs(move), self._max_move), move), self._high)
        under = excess(safe)
        if under > 0:
            now, luck = sign * observer.pv, 1 + LUCK
            doubt2 = doubt * ADOUBT
            drive, reach = sign * motion.gain * safe + load - doubt2, luck * abs(motion.gain * (side.end - safe))
            peak = motion.peak(pv, pull - doubt2, drive, self._braking / BRAKING, reach, self._horizon)
            if now + max((pv if peak is None else peak) - now, 0.0) / luck > side.bound:
                side.beaten = self._hold
        self._publish()
        for _ in range(8):  # false position, Illinois
            if under > -side.room / 1000:
                break
            trial = safe + (output - safe) * under / (under - over)
            miss = excess(trial)
            if miss > side.room / 1000:
                output, over = trial, miss
            else:
                safe, under, over = trial, miss, over / 2
        side.pushed += brake * (safe - asked)
        return safe

    def _stand_down(self) -> None:
        for side in self._sides:
            side.acting = side.beaten = 0
            side.pushed = 0.0
        self.guarding = 0

    def _publish(self) -> None:
        self.guarding = max(2 if side.beaten else 1 if side.acting else 0 for side in self._sides)
