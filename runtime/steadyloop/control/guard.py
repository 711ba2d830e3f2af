"""The guard: it overrides a controller at the last moment at which the output can still stop the PV at a bound.

Under averaging control it also brakes early and gently, so that this moment seldom comes.
"""

from dataclasses import dataclass
from math import copysign, inf, sqrt

from steadyloop.control.arithmetic import filter_share, middle, towards
from steadyloop.control.controller import LIMITER, OTHER, Owner
from steadyloop.control.law import GuardLaw
from steadyloop.control.models import keep_floats, require_number
from steadyloop.control.motion import Motion
from steadyloop.control.observer import Observer

# These figures come from trials on the random loops of benchmarks/guard.py. The "room" is from the setpoint to a bound,
# and a "crossing" is the time in which the largest load that could be held crosses it.
_BRAKING = 0.7  # of what the weakest process allows. The rest pays for a late estimate and a load that still grows
_LEAST_UNCERTAINTY = 0.15  # no model is trusted further than this
_MARGIN = 0.02  # of the room, besides 3 standard deviations of the noise
_RETREAT = 0.05  # of the room: the further margin while it acts, for a second upset
_CLEAR = 0.1  # of the room: the PV must be this far back before the braking is eased
_CALM = 7.0  # standard deviations of the noise, by which the setpoint is kept from a bound
_NARROW = 25.0  # standard deviations of the noise. In less room, the observer is slowed so that noise trips nothing
_LATE = 0.15  # crossings by which the observer lags
_HOLD = 2.0  # crossings for which it stays on after its last move
_RETURN = 4.0  # crossings in which a PV that no longer rises must be back inside the margin
_HORIZON = 10.0  # crossings for which it looks ahead, when the output has too little travel to stop the PV
_WARNING = 2.0  # crossings for which it then looks ahead, before it says that it cannot hold
_GROWTH = 0.3  # of what the estimated load has lately risen by, is taken to be still to come
_WARY = 1.5  # times the uncertainty: the share of the braking in the dead time that is not relied on
_RESERVE = 1.5  # times the least steady rate that is enough, for a load that still grows
_NEAR_RESERVE = 0.6  # times more at the setpoint. This part grows near the bound, so that the PV stops well short
_QUIET = 0.04  # of the largest load: sets how far the load that gentle braking answers is smoothed against noise
_LUCK = 1.1  # the process may be this much kinder than the model, before the guard says that it cannot hold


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


class _Side:
    """One bound. Values of the PV are multiplied by `sign`, so that the danger is always above."""

    def __init__(self, sign: float, bound: float, gain: float, output_range: tuple[float, float]) -> None:
        self.sign, self.bound = sign, sign * bound
        self.gain = sign * gain
        self.brake = -copysign(1.0, self.gain)  # the way that the output must go
        self.end = output_range[self.brake > 0]
        self.room = self.aim = 0.0
        self.acting = self.beaten = 0  # periods for which it still counts as overriding, and as failing
        self.pushed = 0.0  # how much further than the controller it has moved the output


class GuardController:
    """It has no demand until the PV's predicted peak, with the output braking from the next scan on, nears a bound.

    It is called like a `Controller`, with that controller's demand as one more argument.
    """

    __slots__ = (
        "_alarm_hold", "_applied", "_braked", "_braking", "_calm_load", "_calming", "_crossing", "_fed_forward",
        "_full_braking", "_high", "_highest", "_hold", "_horizon", "_ki", "_kp", "_late", "_law", "_low", "_lowest",
        "_max_move", "_motion", "_noise", "_observer", "_pace", "_period", "_setpoint", "_setpoint_slack", "_sides",
        "_uncertainty", "level",
    )  # fmt: skip

    def __init__(
        self, law: GuardLaw, period: float, output_range: tuple[float, float] | None, kp: float, ki: float
    ) -> None:
        """`kp` and `ki` are the controller's."""
        self._law, self._period, self._kp, self._ki = law, period, abs(kp), abs(ki)
        self._pace = abs(ki / kp) if kp else inf  # the share of the error that it likes to remove in a second
        self._uncertainty = max(law.uncertainty, _LEAST_UNCERTAINTY)
        self._motion = motion = Motion(law.model, period)
        self._observer = Observer(motion, law.model.dead_time, period, law.noise, self._uncertainty)
        self._low, self._high = output_range or (-inf, inf)
        self._max_move = law.max_rate * period
        weakest = (1 - self._uncertainty) / (1 + self._uncertainty if motion.leak else 1.0)  # less gain, more lag
        self._full_braking = abs(motion.gain) * law.max_rate
        self._braking = _BRAKING * weakest * self._full_braking
        self._sides = [
            _Side(sign, bound, motion.gain, (self._low, self._high))
            for sign, bound in ((1.0, law.high), (-1.0, law.low))
            if bound is not None
        ]
        self._fed_forward = 0.0  # the part of the output that only cancels a measured load
        self._setpoint, self._setpoint_slack, self._noise = inf, 0.0, 0.0
        self._lowest, self._highest = -inf, inf  # setpoints. Nearer a bound, controller and guard would fight for ever
        self._applied = 0.0
        self._braked = False  # in this scan
        #: 1 while it overrides the controller, and 2 while it moves the output flat out and that is not enough.
        self.level = 0

    def reset(self, pv: float, output: float) -> None:
        self._applied = output
        self._stand_down()
        self._observer.reset(pv, output - self._fed_forward)
        self._calm_load = (self._observer.load,) * 2
        self._plan(pv)

    def allowed(self, setpoint: float) -> float:
        """The setpoint for the controller."""
        return middle(self._lowest, setpoint, self._highest)

    def step(self, setpoint: float, pv: float, shift: float | None, feedforward: float, wanted: float) -> float | None:
        """Its own demand, if `wanted` would not let the PV stop in time."""
        observer, too_near = self._observer, not self._lowest <= setpoint <= self._highest
        if shift is not None:
            observer.forget_level()
        self.wait()
        observer.read(pv)
        self._fed_forward += feedforward
        if abs(setpoint - self._setpoint) > self._setpoint_slack or observer.noise != self._noise:
            self._plan(setpoint)
        reachable = towards(self._applied, wanted, self._max_move)
        safe = self._safe(self._gently(reachable) if self._law.gentle else reachable) if observer.sure else reachable
        if too_near or self.level:
            self._publish(least=too_near)
        self._braked = safe != reachable
        return safe if self._braked else None

    def explain(self, move: float) -> None:
        """This much of the PV's next change is ripple."""
        self._observer.shift(move)

    def wait(self) -> None:
        self._observer.advance(self._applied - self._fed_forward)

    def feed_back(self, applied: float, owner: Owner) -> Owner:
        """Returns the owner as the controller is to see it."""
        self._applied, braked, self._braked = applied, self._braked, False
        if owner is OTHER:
            self._stand_down()
        # The controller forgets the move that it lost, unless it will take it back after a wrong reading.
        return LIMITER if braked and owner is not OTHER and not self._observer.doubted else owner

    def take_over(self, previous: "GuardController") -> None:
        self._applied, self._fed_forward = previous._applied, previous._fed_forward
        self._observer.take_over(previous._observer)
        self._calm_load = (self._observer.load,) * 2
        self._plan(previous._setpoint)
        for side in self._sides:
            for old in previous._sides:
                if old.sign == side.sign:
                    side.acting, side.beaten, side.pushed = old.acting, old.beaten, old.pushed
        self._publish()

    def _plan(self, setpoint: float) -> None:
        """Work out the times and margins that follow from the room between the setpoint and the bounds."""
        law, motion, period, observer = self._law, self._motion, self._period, self._observer
        band = sum(side.bound for side in self._sides) if len(self._sides) == 2 else 0.0
        noise = max(law.noise, observer.noise)
        least = max(band / 20, 10 * noise, abs(motion.gain) * self._max_move * period / 100)
        for side in self._sides:
            side.room = max(side.bound - side.sign * setpoint, least)
        room = min(side.room for side in self._sides)
        load, self._crossing = largest_upset(law, motion, period, room, self._high - self._low)
        nearest = max(min(side.bound - side.sign * setpoint for side in self._sides), _CALM * noise)
        observer.expect(load * (min(nearest / (_NARROW * noise), 1.0) if noise else 1.0), self._crossing, room)
        self._late = period + self._uncertainty * (law.model.dead_time + motion.fast_lag) + _LATE * self._crossing
        self._calming = filter_share((noise * sqrt(period) / (_QUIET * load)) ** (2 / 3), period)
        self._horizon = _HORIZON * self._crossing
        self._hold = int(_HOLD * self._crossing / period) + 1
        self._alarm_hold = self._hold // 8 + 2
        self._setpoint, self._setpoint_slack, self._noise = setpoint, room / 10, observer.noise
        for side in self._sides:
            side.aim = side.bound - 3 * self._noise - _MARGIN * side.room
            last = side.bound - min(_CALM * self._noise + (_MARGIN + _RETREAT) * least, (band or inf) / 2)
            self._lowest, self._highest = (self._lowest, last) if side.sign > 0 else (-last, self._highest)

    def _gently(self, output: float) -> float:
        """Add what the controller's own move lacks of the steady rate that stops the PV short of a bound."""
        motion, observer = self._motion, self._observer
        ahead, (once, twice) = observer.ahead()[0], self._calm_load
        once += self._calming * (observer.load - once)
        self._calm_load = once, twice + self._calming * (once - twice)
        drive = motion.gain * (self._applied - self._fed_forward) + self._calm_load[1]
        for side in self._sides:
            slope = side.sign * drive - motion.leak * side.aim  # which it would still have at the bound
            if slope <= 0:
                continue
            room = max(side.aim - _RETREAT * side.room - side.sign * ahead, _MARGIN * side.room)
            rate = (_RESERVE + _NEAR_RESERVE * side.room / room) * slope * slope / (2 * room)
            own = side.sign * (self._kp * (drive - motion.leak * ahead) + self._ki * (ahead - self._setpoint))
            if (lacking := rate - own * abs(motion.gain)) > 0:
                return self._within_reach(output + side.brake * min(lacking * self._period, slope) / abs(motion.gain))
        return output

    def _safe(self, output: float) -> float:
        """`output`, or the nearest one that still lets the PV stop in time."""
        motion, observer = self._motion, self._observer
        ahead, pull = observer.ahead()
        load = observer.load - motion.gain * self._fed_forward + _GROWTH * (observer.load - observer.slow_load)
        drive, leaking = motion.gain * output + load, motion.leak * ahead
        for side in self._sides:
            # A quick, high guess of the peak, which is enough in nearly every scan.
            sign, rise = side.sign, 0.0
            slope = sign * ((drive if sign * (drive - pull) > 0 else pull) - leaking)
            if slope > 0:
                time = self._late + motion.fast_lag + slope / (2 * self._braking)
                rise = slope * (time if slope < abs(motion.gain * (side.end - output)) else time + self._horizon)
            if side.acting or sign * ahead + rise > side.aim or sign * observer.pv > side.bound:
                output = self._protect(side, output, sign * ahead, sign * pull)
                self._publish()
        return output

    def _protect(self, side: _Side, asked: float, pv: float, pull: float) -> float:
        """`pv` and `pull` are those of one dead time ahead."""
        motion, observer, sign = self._motion, self._observer, side.sign
        load = sign * (observer.load - motion.gain * self._fed_forward)
        risen = sign * (observer.load - observer.slow_load)
        doubt = middle(0.0, risen, 3 * observer.load_error)  # the part of that rise which may be noise
        aim = side.aim - (_RETREAT * side.room if side.acting else 0.0)
        wary_pv, wary_pull, wary_load = pv, pull, load + _GROWTH * max(risen - doubt, 0.0)
        if side.acting and self._law.model.dead_time:
            # The braking that is still in the dead time has not shown its strength yet.
            share, (unbraked_pv, unbraked_pull) = _WARY * self._uncertainty, observer.ahead_unchanged()
            wary_pv += share * max(sign * unbraked_pv - pv, 0.0)
            wary_pull += share * max(sign * unbraked_pull - pull, 0.0)
            wary_load += share * max(sign * observer.arriving - side.gain * (self._applied - self._fed_forward), 0.0)

        side.acting, side.beaten = max(side.acting - 1, 0), max(side.beaten - 1, 0)
        if sign * observer.pv > side.bound:
            side.acting, side.beaten = self._hold, self._alarm_hold
        most = self._drive_back(side, pv) if side.beaten and pv > side.bound else inf

        def stops(output: float) -> bool:
            drive, reach = side.gain * output + wary_load, abs(side.gain * (side.end - output)) + doubt
            if drive > most:
                return False
            late = motion.after(self._late, wary_pv, wary_pull, drive)
            peak = motion.peak(*late, drive, self._braking, reach, self._horizon)
            return (motion.after(_RETURN * self._crossing, *late, drive)[0] if peak is None else peak) <= aim

        if stops(asked):
            if side.acting and pv < aim - _CLEAR * side.room:
                return self._ease(side, asked, pv, load + max(-risen, 0.0))
            side.pushed *= bool(side.acting)
            return asked
        side.acting = self._hold
        safe, unsafe = self._within_reach(side.end), asked
        if stops(safe):
            while abs((safe - unsafe) * side.gain) * self._crossing > side.room / 200:
                trial = (safe + unsafe) / 2
                safe, unsafe = (trial, unsafe) if stops(trial) else (safe, trial)
        elif side.beaten or self._is_lost(side, safe, pv, pull, load, risen, doubt):
            side.beaten = self._alarm_hold
        side.pushed += side.brake * (safe - asked)
        return safe

    def _is_lost(
        self, side: _Side, output: float, pv: float, pull: float, load: float, risen: float, doubt: float
    ) -> bool:
        """Whether the PV passes the bound even with luck, and with the output going on flat out."""
        doubt = max(2 / 3 * doubt, (_LUCK - 1) * risen)
        drive, reach = side.gain * output + load - doubt, _LUCK * abs(side.gain * (side.end - output))
        peak = self._motion.peak(pv, pull - doubt, drive, self._full_braking, reach, _WARNING * self._crossing)
        now = side.sign * self._observer.pv
        return (pv if peak is None else peak) - now > _LUCK * (side.bound - now)

    def _drive_back(self, side: _Side, pv: float) -> float:
        """The drive that brings a PV back inside its bound, as fast as still lets it stop half way to the setpoint."""
        distance = pv - side.bound + side.room / 2
        delay = self._late + self._motion.fast_lag + (self._crossing + self._law.model.dead_time) / 2
        return self._motion.leak * pv - 2 * distance / (delay + sqrt(delay * delay + 2 * distance / self._braking))

    def _ease(self, side: _Side, asked: float, pv: float, load: float) -> float:
        """Take back braking that sends the PV home faster than the controller would, and so on past the setpoint."""
        setpoint, pace = side.sign * self._setpoint, min(self._pace, 1 / (_RETURN * self._crossing))
        enough = self._motion.leak * setpoint - pace * max(pv - setpoint, 0.0)
        surplus = min((enough - side.gain * asked - load) / abs(side.gain), side.pushed)
        if surplus <= 0:
            return asked
        output = self._within_reach(asked - side.brake * surplus * min(1.0, 2 * self._period / self._crossing))
        side.pushed += side.brake * (output - asked)
        side.acting += surplus * abs(side.gain) > pace * side.room / 2  # it stays on until most is taken back
        return output

    def _within_reach(self, output: float) -> float:
        return towards(self._applied, middle(self._low, output, self._high), self._max_move)

    def _stand_down(self) -> None:
        for side in self._sides:
            side.acting = side.beaten = 0
            side.pushed = 0.0
        self.level = 0

    def _publish(self, least: int = 0) -> None:
        self.level = max(2 if side.beaten else 1 if side.acting else int(least) for side in self._sides)
