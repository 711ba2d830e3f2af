"""The I-P controller: integral action on the error, proportional action on the PV alone."""

from collections.abc import Sequence
from math import exp, expm1, inf, isfinite

from steadyloop.control.controller import Controller
from steadyloop.control.law import Law
from steadyloop.control.models import require_number

# Limits that hold the output down and up by turns, three times within this many scans, are met by noise.
_NOISE_MEMORY = 50
_TREND_HOLDS = 1.0  # s without a PV, across which it is expected to go on as before
# A damped transmitter fails, and comes back, through several wrong readings. They take about this long, or this many.
_SLIDE, _SLIDE_SCANS = 2.0, 3


def filter_share(time_constant: float, period: float) -> float:
    """The share of the way to its input that a first-order filter goes in one period."""
    return -expm1(-period / time_constant) if time_constant else 1.0


def middle(a: float, b: float, c: float) -> float:
    """The median: `b`, kept between the other two."""
    if a > c:
        a, c = c, a
    return a if b < a else c if b > c else b


def towards(value: float, target: float, most: float) -> float:
    """`target`, or as near to it as a move of `most` from `value` comes."""
    return value + most if target - value > most else value - most if value - target > most else target


class Ip(Controller):
    """`Δoutput = ki·period·(setpoint − pv) − kp·Δpv`, on the filtered PV.

    It goes on from the output that the plant really got, so new gains cannot bump it. The integral goes as far as a
    limit and no further, so it cannot wind up. What a limit cuts off a P move is kept, and fades with the integral
    time: if it were forgotten, the move back after one wrong reading would be made in full, and displace the valve.
    """

    __slots__ = (
        "_cut", "_demand", "_doubted", "_earlier", "_fading", "_first_lag", "_held_down", "_high", "_ki_period", "_kp",
        "_last_place", "_low", "_next_mark", "_noisy_until", "_old", "_old_cut", "_older", "_place", "_range",
        "_resuming", "_scans", "_share", "_slide", "_trend_holds", "_turns", "_two_lags", "_unseen",
        "_without_integral", "_yielded_at", "filtered", "output",
    )  # fmt: skip

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None = None) -> None:
        self._kp = law.kp
        self._ki_period = law.ki * period
        self._fading = 1 - exp(-abs(self._ki_period / law.kp)) if law.kp else 1.0
        self._two_lags = law.filter_lags == 2
        self._share = filter_share(law.pv_filter / law.filter_lags, period)
        self._trend_holds = _TREND_HOLDS / period
        self._slide = max(round(_SLIDE / period), _SLIDE_SCANS)
        self._range = self._low, self._high = output_range or (-inf, inf)
        self.output = 0.0
        self.reset(0.0, 0.0)

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        self.filtered = self._first_lag = self._earlier = require_number("pv", pv)
        self._resuming = False
        self._unseen = 0  # periods without a PV
        self._doubted = 0  # readings that may yet show `filtered` to have been taken from a wrong one
        self._scans = self._noisy_until = self._next_mark = 0
        self._held_down = False
        self._turns = (-_NOISE_MEMORY, -_NOISE_MEMORY)  # the last scans in which that changed
        self.yield_to(require_number("output", output))

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        setpoint, pv = float(setpoint), float(pv)  # in numpy's float32, a slow loop's small moves would be lost
        if not isfinite(setpoint + self._kp * pv + feedforward):
            self.track(None, self.output)
            return self.output
        return self._move(feedforward - self._kp * self._filter(pv), setpoint)

    def follow(self, output: float, auxiliary: Sequence[float] = ()) -> None:
        if isfinite(output) and output != self.output:
            if (output < self.output) != self._held_down:
                self._held_down = not self._held_down
                self._noisy_until = self._turns[0] + _NOISE_MEMORY
                self._turns = (self._turns[1], self._scans)
            self.output = output
            self._keep_cut(self._inside(output))

    def yield_to(self, output: float) -> None:
        self.output = self._without_integral = self._demand = self._place = self._last_place = output
        self._cut = self._old_cut = 0.0
        self._yielded_at = self._scans
        self._old = self._older = self.filtered  # the PV at two marks, up to one and two slides ago
        if not self._doubted:
            self._earlier = self.filtered

    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        seen = pv is not None and isfinite(pv)
        if pv is not None and seen:
            self._start_from(pv)
        self._unseen = 0 if seen else self._unseen + 1
        if seen or (isfinite(output) and output != self.output):
            self.yield_to(output if isfinite(output) else self.output)

    def resume(self) -> None:
        self._resuming = True

    def shift(self, change: float) -> None:
        """Take this much of the PV's next change as no move of the process."""
        self.filtered += change
        self._first_lag += change
        self._earlier += change
        self._old += change
        self._older += change

    def go_on_from(self, output: float) -> None:
        """Like `yield_to`, but what a limit has cut off is still due."""
        self.output = self._without_integral = self._demand = output

    def take_over(self, previous: Controller) -> None:
        old = previous.core
        assert isinstance(old, Ip)
        self.filtered, self._earlier, self._old, self._older = old.filtered, old._earlier, old._old, old._older
        self._first_lag = old._first_lag if old._two_lags else old.filtered
        self._resuming, self._doubted, self._unseen = old._resuming, old._doubted, old._unseen
        self.go_on_from(old.output)
        self._place, self._last_place = old._place, old._last_place
        # The cut part goes out unless the PV comes back, and the way back is made with the new gain.
        self._cut = self._old_cut = old._cut * self._kp / old._kp if old._kp else 0.0

    def _filter(self, pv: float) -> float:
        """Take in a reading, and return the change that P acts on."""
        if self.output != self._place:
            self._last_place, self._place = self._place, self.output
        if self._doubted:
            self._doubt(pv)
        last, unseen, self._unseen = self.filtered, self._unseen, 0
        if self._resuming:
            # P acts on as much of the change as goes on from the trend before a brief gap. It also takes back the wrong
            # readings that a wire often gives as it comes loose.
            trend = (last - self._earlier) * (unseen + 1) if unseen <= self._trend_holds else 0.0
            came_back = unseen and abs(pv - self._older) < abs(pv - last) / 4
            before = self._older if came_back and abs(pv - self._older) < abs(pv - self._earlier) else self._earlier
            self.filtered = middle(before, last, pv) + middle(0.0, trend, pv - last)
            change = self.filtered - last
            # Of what was cut off, only the way back from the output's last move is still due.
            due = (self._kp * change, self._last_place - self.output)
            self._cut = max((middle(0.0, self._cut, each) for each in due), key=abs)
            self._start_from(pv, self._slide if unseen and self._yielded_at != self._scans else 1)
            return change
        if self._doubted:
            return 0.0
        if self._two_lags:
            pv = self._first_lag = self._first_lag + self._share * (pv - self._first_lag)
        change = self._share * (pv - last)
        self._earlier, self.filtered = last, last + change
        return change

    def _start_from(self, pv: float, doubted: int = 1) -> None:
        """A filter that still had to catch up would kick through kp."""
        self._earlier = self.filtered
        self._first_lag = self.filtered = self._old = self._older = pv
        self._resuming, self._doubted = False, doubted

    def _doubt(self, pv: float) -> None:
        """P did not act on the change across a gap, so it must not act on the way straight back either."""
        self._first_lag = self.filtered = self._old = self._older = middle(self._earlier, self.filtered, pv)
        self._doubted = self._doubted - 1 if self.filtered == pv and not self._resuming else 0
        if not self._doubted:
            self._earlier = self.filtered

    def _move(self, move: float, setpoint: float) -> float:
        """Add `move` and the integral's part to the output, inside its range."""
        self._scans += 1
        if self._scans >= self._next_mark:
            self._older, self._old, self._next_mark = self._old, self.filtered, self._scans + self._slide
        self._old_cut, self._cut = self._cut, 0.0
        start = self._old_cut + (self.output if self._low <= self.output <= self._high else self._inside(self.output))
        self._without_integral = start + move
        self.output = self._demand = demand = start + (self._ki_period * (setpoint - self.filtered) + move)
        if demand > self._high or demand < self._low:
            self.follow(self._high if demand > self._high else self._low)
        return self.output

    def _inside(self, output: float) -> float:
        """An output that was left outside the range goes on from its end. The way there is no move of the law's."""
        return middle(self._range[0], output, self._range[1])

    def _keep_cut(self, output: float) -> None:
        """The last `_move` got only as far as `output`."""
        # Noise meets a rate limit in most scans. Were the integral dropped each time, little of it would be left.
        noise = self._scans < self._noisy_until
        cut = (self._demand if noise else middle(self._without_integral, output, self._demand)) - output
        # A part fades only from its second scan on, so that one wrong reading is taken back in full at any period.
        self._cut = cut - self._fading * middle(0.0, cut, self._old_cut)
