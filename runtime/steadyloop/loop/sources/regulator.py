"""A loop's controller and its guard: their demands, and their feedback. A failure of theirs cannot crash the scan."""

import math
from collections.abc import Sequence

from steadyloop.config.loop import LoopConfig
from steadyloop.control.antiwindup import fading
from steadyloop.control.arithmetic import middle, towards
from steadyloop.control.build import CONTROLLERS, build_guard
from steadyloop.control.controller import NOBODY, OTHER, Controller, Owner
from steadyloop.control.feedforward import BRIEF_FAULT
from steadyloop.control.guard import GuardController
from steadyloop.control.law import Law
from steadyloop.control.predictor import lags_of
from steadyloop.control.ripple import Ripple
from steadyloop.loop.measure.gaps import slide_scans
from steadyloop.loop.measure.scatter import Scatter
from steadyloop.loop.output import Output
from steadyloop.terms.signals import Cause, Kind, cause_at

_SHORT_DELAY = 1.0  # s of missed scans, or three periods if that is more
_MOST_WAITS = 20
# Shares of the span.
_AT_LIMIT = 0.01  # noise keeps a saturated output from resting exactly on its limit
_SETTLED = 0.01
_HIDDEN = 0.05
_OF_THE_ROOM, _OF_THE_RANGE = 0.85, 0.6
_GUARDING = (
    None,
    cause_at("guard", Kind.GUARD, "it has taken over, to keep the PV inside its bounds", lasting=True),
    cause_at("guard", Kind.GUARD_FAILING, "the output cannot keep the PV inside its bounds", lasting=True),
)


class Regulator:
    __slots__ = (
        "_auxiliaries", "_config", "_controller", "_deviation", "_feedforward_due", "_guard", "_max_move", "_model",
        "_near_high", "_near_low", "_next", "_no_flow", "_output", "_patience", "_period", "_pv", "_range", "_ripple",
        "_scatter", "_sides", "_waited", "auxiliary", "bounds", "cause", "demand", "error", "fed", "held_back",
        "law", "missed", "saturated", "urge",
    )  # fmt: skip

    def __init__(
        self, config: LoopConfig, law: Law | None, outputs: Sequence[Output], max_move: float, scatter: Scatter
    ) -> None:
        self._period, self._max_move, self._scatter = config.period, max_move, scatter
        self.expect(config)
        self._output, self._auxiliaries = outputs[0], tuple(outputs[1:])
        rests = (auxiliary.rest for auxiliary in config.auxiliaries.values())
        self._sides = dict(zip(config.auxiliaries, zip(self._auxiliaries, rests, strict=True), strict=True))
        low, high = config.output.control_range
        if select := config.output.select:  # a bound must be able to stand clear of an output that is at its end
            low, high = (low, 2 * high - low) if select == "low" else (2 * low - high, high)
        self._range = low, high
        self._near_low, self._near_high = low + _AT_LIMIT * (high - low), high - _AT_LIMIT * (high - low)
        self.law = law
        self._controller: Controller | None = None  # made when there is a PV and an output to start from
        self._guard: GuardController | None = None
        self._next: Controller | None = None  # with new gains, until it can take over
        self._ripple: Ripple | None = None
        self._feedforward_due = self._waited = self._deviation = self._pv = 0.0
        #: The sum of the feedforward's moves. It fades with the integral time.
        self.fed = 0.0
        self._patience = 0
        #: 1 or −1 while the guard or another loop insists that the output goes up or down.
        self.urge = 0
        #: The least and the most that its `limits` and other loops allow.
        self.bounds = config.output.control_range
        #: The scans that were missed before the last one.
        self.missed = 0
        #: This scan's demands.
        self.demand: float | None = None
        self.auxiliary: Sequence[float] = ()
        #: Whether the ranges kept it from doing what it wanted, and whether those or a rate limit did.
        self.saturated = self.held_back = False
        #: The guard, or a failure. Each scan tries afresh.
        self.cause: Cause | None = None
        self.error: Exception | None = None

    def expect(self, config: LoopConfig) -> None:
        self._config, self._model = config, config.process(config.model) if config.model else None
        self._no_flow = config.pv.range[0] if config.pv.curve == "square_root" else -math.inf

    def set_law(self, law: Law) -> None:
        """Change gains without a bump. If this raises, the old ones stay."""
        controller = CONTROLLERS[law.controller](law, self._period, self._range)
        guard = build_guard(law, self._period, self._range)
        if type(controller) is type(self._controller) and (self._guard or not guard):
            if guard and self._guard:
                guard.take_over(self._guard)
            self._next, self._guard, self._patience = controller, guard, slide_scans(self._period)
        else:
            self._controller = None
        self.law = law

    def take_over(self, previous: "Regulator") -> None:
        """Go on from the regulator of the same loop before an edit, as far as its state still fits."""
        if self.law and previous._period == self._period and previous._sides.keys() == self._sides.keys():
            self._controller, self._guard, self._ripple = previous._controller, previous._guard, previous._ripple
            self.set_law(self.law)
            self._patience *= previous._range == self._range

    def skip(self, scans: int) -> bool:
        """Let missed scans pass. True if they are a gap, across which P must not act."""
        usual, self.missed = self.missed, scans
        # On a link so slow that every scan is late, a gap each time would leave no P action.
        gap = scans >= 3 * (usual + 1) and scans * self._period >= _SHORT_DELAY
        predicts = self.law and (self.law.model or self.law.guard)
        if gap and predicts and self._controller and self._is_settled(self._controller):
            self._controller = None  # which is quicker than taking its model through them all
        waited = self._waited  # what the feedforward signal did meanwhile is still to come
        for _ in range(min(scans, _MOST_WAITS) if gap else scans):
            self.step(None, None, None, 0.0)
        self._waited = waited
        return gap

    def step(self, setpoint: float | None, pv: float | None, shift: float | None, feedforward: float) -> None:
        """Find this scan's demands, whatever the mode. There are none without a PV, gains or a known output."""
        self.demand = self.cause = None
        self.urge = 0
        try:
            if self._controller is None:
                self._start(pv)
                shift = None
            elif self._next and pv is not None:
                self._retune(self._controller, self._next)
            controller, guard = self._controller, self._guard
            if controller is None:
                self._deviation = 0.0 if setpoint is None or pv is None else setpoint - pv  # for the `headroom`
                return
            if ripple := self._ripple:
                move = ripple.step(self._output.excess)
                if guard:
                    guard.explain(move)
            if setpoint is None or pv is None:
                self._feedforward_due, self._waited = self._feedforward_due + feedforward, self._waited + self._period
                controller.wait()
                if guard:
                    guard.wait()
                return
            if self._config.feedforward:
                feedforward = self._feed_forward(feedforward)
            seen = pv - ripple.value if ripple else pv
            aim = guard.allowed(setpoint) if guard else setpoint
            if aim <= self._no_flow:  # some flow hides under the meter's cut-off, and must be shut off too
                aim -= _HIDDEN * self._config.pv.span
            demand = controller.step(aim, seen, shift, feedforward)
            if guard:
                if (safe := guard.step(setpoint, pv, shift, feedforward, demand)) is not None:
                    demand, self.urge = safe, (1 if safe > demand else -1) * bool(guard.level)
                self.cause = _GUARDING[guard.level]
            self.auxiliary = controller.auxiliary
            if not math.isfinite(demand + sum(self.auxiliary) if self._auxiliaries else demand):
                raise ArithmeticError("the output is not a finite number")
            self.demand, self._deviation, self._pv = demand, setpoint - pv, pv
        except Exception as error:
            self._fail(error)

    def _feed_forward(self, move: float) -> float:
        """What `max_rate` or a brief fault holds back comes in the next scans."""
        due = move + self._feedforward_due
        if self._waited > BRIEF_FAULT:  # more than taking back its last moves would be a bump
            due = middle(0.0, due, -self.fed)
        self._waited = 0.0
        move = towards(0.0, due, self._max_move)
        self._feedforward_due = due - move
        self.fed += move - self.fed * (fading(self.law, self._period) if self.law else 1.0)
        return move

    def overruled(self, side: int) -> None:
        """Another loop keeps the output from going this way."""
        self.cause = _GUARDING[2] if self.urge == side else self.cause
        self.urge = -side

    def need(self, band: float) -> float:
        """The band ends short of the guard and the outer alarm level, and well short of the end of the PV's range."""
        setpoint, guard, alarms = self._pv + self._deviation, self.law.guard if self.law else None, self._config.alarms
        above = self._deviation < 0
        bounds = [
            (guard.high if above else guard.low) if guard else None,
            alarms.high_high if above else alarms.low_low,
        ]
        rooms = [_OF_THE_ROOM * abs(bound - setpoint) for bound in bounds if bound is not None]
        return self._error / (
            min(band, _OF_THE_RANGE * abs(self._config.pv.range[above] - setpoint), *rooms) or math.inf
        )

    def headroom(self, side: int) -> float:
        return self._reach * max(side * self._error + self._scatter.band / 2, 0.0)

    @property
    def jitter(self) -> float:
        return abs(self.law.kp) * (self._scatter.band + self._config.pv.count) if self.law else 0.0

    @property
    def _error(self) -> float:
        """Positive where it calls for more output."""
        return self._deviation * math.copysign(1.0, self.law.ki or self.law.kp) if self.law else 0.0

    @property
    def _reach(self) -> float:
        """The output move for a unit of PV: what the process needs, or what P gives if that is more."""
        config, model = self._config, self._model
        needed = config.output.span / config.pv.span if model is None else bool(lags_of(model)) / abs(model.gain)
        return max(abs(self.law.kp) if self.law else 0.0, needed) or config.output.span / config.pv.span

    def feed_back(self, owner: Owner) -> None:
        """Tell the controller what the plant got."""
        controller, applied, demand = self._controller, self._output.applied, self.demand
        self.saturated = self.held_back = False
        if controller is None or applied is None:
            return
        if owner is OTHER or demand is None:
            self.cause = None
            if owner is OTHER:
                self._feedforward_due = self.fed = 0.0
        elif self._output.drive.ready or owner is not NOBODY:
            self.held_back = applied != demand
            if not self._near_low < applied < self._near_high or applied >= self._output.drive.most:
                self._check_limits(applied)
        try:
            owner = self._guard.feed_back(applied, owner) if self._guard else owner
            controller.feed_back(applied, self._auxiliary_values() if self._auxiliaries else (), owner)
        except Exception as error:
            self._fail(error)

    def _start(self, pv: float | None) -> None:
        law, applied = self.law, self._output.applied
        if law and pv is not None and applied is not None and self._output.drive.ready:
            controller = CONTROLLERS[law.controller](law, self._period, self._range)
            controller.reset(pv, applied, self._auxiliary_values())
            self._guard = build_guard(law, self._period, self._range)
            if self._guard:
                self._guard.reset(pv, applied)
            self._controller, self._next, self._ripple, self._feedforward_due = controller, None, None, 0.0
            self._expect_ripple(law)

    def _expect_ripple(self, law: Law) -> None:
        if swing := self._output.drive.swing:
            self._ripple = Ripple(law, self._model, self._reach, swing, self._period, self._ripple)

    def _retune(self, old: Controller, new: Controller) -> None:
        """New gains wait a few scans at most, so that the old ones take back what a wrong reading did with them."""
        if self._patience > 0 and not self._is_settled(old):
            self._patience -= self._output.drive.cause is None
        else:
            new.take_over(old)
            self._controller, self._next = new, None
            if self.law:
                self._expect_ripple(self.law)

    def _is_settled(self, controller: Controller) -> bool:
        return controller.unsettled <= _SETTLED * (self._range[1] - self._range[0])

    def _check_limits(self, applied: float) -> None:
        push = self._deviation * (self.law.ki or self.law.kp) if self.law else 0.0
        if (
            applied >= min(self._near_high, self._output.drive.most)
            if push > 0
            else applied <= self._near_low and push < 0
        ):
            in_its_band = abs(self._deviation) < 1.1 * self._output.drive.swing < math.inf  # of pumps that cycle
            self.saturated = not in_its_band and self._no_help_left("high" if push > 0 else "low")
            self.held_back |= self.saturated

    def _auxiliary_values(self) -> list[float]:
        """One that was never read back is taken to be at rest."""
        return [rest if each.applied is None else each.applied for each, rest in self._sides.values()]

    def _no_help_left(self, side: str) -> bool:
        """Whether no auxiliary can do more at this end of the primary's range."""
        if side not in self._sides:
            return True
        auxiliary, rest = self._sides[side]
        if auxiliary.applied is None or not auxiliary.drive.ready:
            return True
        low, high = auxiliary.point.control_range
        margin = _AT_LIMIT * (high - low)
        return min(auxiliary.applied - low, high - auxiliary.applied) <= margin < abs(auxiliary.applied - rest)

    def _fail(self, error: Exception) -> None:
        self.cause = cause_at("controller", Kind.CONTROLLER, f"it failed with {type(error).__name__}")
        self.error, self._controller, self.demand = error, None, None
