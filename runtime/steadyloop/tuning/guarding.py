"""The largest load that a guard holds, found by running it. Standard library only."""

from collections import deque
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import inf, sqrt
from random import Random

from steadyloop.control.arithmetic import middle, towards
from steadyloop.control.build import build_controller
from steadyloop.control.guard import largest_upset
from steadyloop.control.law import GuardLaw, Law
from steadyloop.control.models import FirstOrder, Integrating, Model, SecondOrder
from steadyloop.control.motion import Motion

_SCANS = 40  # at most, in the time in which the largest load crosses the room
_CALM, _DURATION = 0.5, 6.0  # before and after the load, in units of that time
_RESERVE = 0.05  # for other noise than was tried, and for a load that comes between two scans


@dataclass(frozen=True)
class Follower:
    """How the output is really carried out, as by an inner loop. The guard does not know it."""

    delay: float = 0.0  # s
    max_rate: float = inf
    low: float = -inf
    high: float = inf
    start: float | None = None  # where it rests


EXACT = Follower()


def travels(guard: GuardLaw, output: float, output_range: tuple[float, float]) -> dict[float, float]:
    """How far the output can move to keep the PV off each bound: 1 is the high bound, and −1 the low one."""
    low, high = output_range
    signs = [sign for sign, bound in ((1.0, guard.high), (-1.0, guard.low)) if bound is not None]
    return {sign: max(output - low if sign * guard.model.gain > 0 else high - output, 0.0) for sign in signs}


@lru_cache(maxsize=256)
def largest_load(
    law: Law,
    period: float,
    setpoint: float,
    output: float,
    output_range: tuple[float, float] | None,
    follower: Follower = EXACT,
) -> float:
    """The largest load step, either way and in output units, after which the PV stays inside `law.guard` for good.

    The loop starts at rest at `setpoint` and `output`. The figure holds with the guard's noise, on every process within
    its uncertainty, and with up to one period of I/O latency.
    """
    if (guard := law.guard) is None:
        raise ValueError("the law has no guard")
    low, high = ends = output_range or (-inf, inf)
    load, trials = inf, []
    for sign, travel in travels(guard, output, (max(low, follower.low), min(high, follower.high))).items():
        room = sign * (((guard.high if sign > 0 else guard.low) or 0.0) - setpoint)
        if room <= 0 or (travel == 0 and isinstance(guard.model, Integrating)):
            return 0.0
        direction = sign if guard.model.gain > 0 else -sign
        trials.append(_Trial(law, period, setpoint, output, ends, follower, direction, room, travel))
    for trial in sorted(trials, key=lambda trial: trial.guess):
        for plant in _corners(guard):
            load = trial.largest(plant, load)
    return load * (1 - _RESERVE)


def _corners(guard: GuardLaw) -> list[Model]:
    """The corners of the uncertainty. The first is most often the worst: the highest gain, with the longest delay."""
    model, corners = guard.model, list[Model]()
    more, less = 1 + guard.uncertainty, 1 - guard.uncertainty
    for gain, delay, first, second in product((more, less), (more, less), (less, more), (less, more)):
        gain, delay = gain * model.gain, delay * model.dead_time
        if isinstance(model, Integrating):
            corners.append(Integrating(gain, delay))
        elif isinstance(model, FirstOrder):
            corners.append(FirstOrder(gain, first * model.time_constant, delay))
        else:
            corners.append(
                SecondOrder(gain, (first * model.time_constants[0], second * model.time_constants[1]), delay)
            )
    return list(dict.fromkeys(corners))


class _Trial:
    """Load steps towards one bound.

    A slow process is run at a longer period than its own, to bound the work. That can only make the guard later.
    """

    def __init__(
        self,
        law: Law,
        period: float,
        setpoint: float,
        output: float,
        output_range: tuple[float, float],
        follower: Follower,
        direction: float,
        room: float,
        travel: float,
    ) -> None:
        assert law.guard is not None
        guard, motion = law.guard, Motion(law.guard.model, period)
        self._setpoint, self._output, self._direction = setpoint, output, direction
        self._room, self._travel, self._latency, self._follower = room, travel, period + follower.delay, follower
        self._low = -inf if guard.low is None else guard.low - setpoint
        self._high = inf if guard.high is None else guard.high - setpoint
        load, time = largest_upset(guard, motion, period, room, travel)
        self.guess = load / abs(motion.gain)
        self._period = max(period, time / _SCANS)
        self._calm, self._scans = (
            round(_CALM * time / self._period),
            round(_DURATION * (time + follower.delay) / self._period),
        )
        self._noise = guard.noise * sqrt(period / self._period)  # of the mean of the readings in the longer period
        if self._period > period:
            law = _stable_at(self._period, law, motion)
        law = replace(law, guard=replace(guard, noise=self._noise))
        self._controller = build_controller(law, self._period, output_range, guard.max_rate)
        self._random = Random(0)

    def largest(self, plant: Model, most: float) -> float:
        """The largest load up to `most` that is held on this plant."""
        most = min(most, self._travel + (0.0 if isinstance(plant, Integrating) else self._room / abs(plant.gain)))
        held, lost = 0.0, min(most, 2 * self.guess)
        while self._holds(plant, lost):
            if lost == most:
                return most
            held, lost = lost, min(most, 2 * lost)
        while lost - held > 0.015 * lost and lost > 1e-3 * self.guess:
            load = (held + lost) / 2
            held, lost = (load, lost) if self._holds(plant, load) else (held, load)
        return held

    def _holds(self, plant: Model, load: float) -> bool:
        motion, controller, gauss = Motion(plant, self._period), self._controller, self._random.gauss
        whole, part = divmod(plant.dead_time + self._latency, self._period)
        pieces = motion.transition(part), motion.transition(self._period - part)
        moves = deque([0.0] * (int(whole) + 1))  # oldest first
        pv, pull, output, follower = 0.0, 0.0, self._output, self._follower
        controller.reset(self._setpoint, self._output)
        for scan in range(-self._calm, self._scans):
            wanted = controller.step(self._setpoint, self._setpoint + pv + gauss(0.0, self._noise))
            output = middle(follower.low, towards(output, wanted, follower.max_rate * self._period), follower.high)
            if output != wanted:
                controller.feed_back(output)
            moves.append(output - self._output)
            for (left, of_pull, of_drive, pull_left), move in zip(pieces, (moves.popleft(), moves[0]), strict=True):
                drive = motion.gain * (move + self._direction * load if scan >= 0 else move)
                pv, pull = left * pv + of_pull * pull + of_drive * drive, drive + pull_left * (pull - drive)
                if not self._low <= pv <= self._high:
                    return False
        return True


def _stable_at(period: float, law: Law, motion: Motion) -> Law:
    """`law`, slowed down if it is too quick for this period."""
    gain = abs(motion.gain)
    speed = gain * abs(law.kp) + sqrt(gain * abs(law.ki)) + gain * abs(law.kd) / max(motion.fast_lag, period)
    share = min(1.0, 0.5 / (speed * period)) if speed else 1.0
    return replace(law, kp=law.kp * share, ki=law.ki * share * share, kd=law.kd * share)
