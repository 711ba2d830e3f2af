"""A loop's controller, kept in step with what its outputs really got, and kept from crashing the scan."""

import math
from collections.abc import Sequence

from steadyloop.config.loop import LoopConfig
from steadyloop.control.build import build_controller
from steadyloop.control.controller import Controller
from steadyloop.control.flexible import Flexible
from steadyloop.control.ip import towards
from steadyloop.control.law import Law
from steadyloop.loop.output import Output
from steadyloop.terms.signals import Cause, Kind, cause_at

# Across a short gap the controller acts on the PV's change as usual, or a flaky link would rob it of P action. After a
# longer one that would be a bump, so it goes on from the new PV.
_SHORT_GAP = 0.5  # s without a PV or a way to the output; one scan always is short, and three never are
_SHORT_DELAY = 1.0  # s of missed scans, or three periods if that is more
_AT_LIMIT = 0.01  # of the span: noise keeps a saturated output from resting exactly on its limit
_GUARDING = (
    None,
    cause_at("guard", Kind.GUARD, "it has taken over, to keep the PV inside its bounds", lasting=True),
    cause_at("guard", Kind.GUARD_FAILING, "the output cannot keep the PV inside its bounds", lasting=True),
)


class Regulator:
    __slots__ = (
        "_auxiliaries", "_controller", "_deviation", "_feedforward_due", "_gap", "_near_high", "_near_low",
        "_output", "_period", "_range", "_rests", "_short_gap", "_sides", "_stepped", "_wanted", "cause", "error",
        "held_back", "law", "missed", "saturated",
    )  # fmt: skip

    def __init__(self, config: LoopConfig, law: Law | None, output: Output, auxiliaries: Sequence[Output]) -> None:
        self._period = config.period
        self._output, self._auxiliaries = output, tuple(auxiliaries)
        self._rests = [auxiliary.rest for auxiliary in config.auxiliaries.values()]
        self._sides = dict(zip(config.auxiliaries, zip(auxiliaries, self._rests, strict=True), strict=True))
        self._range = low, high = config.output.control_range
        self._near_low, self._near_high = low + _AT_LIMIT * (high - low), high - _AT_LIMIT * (high - low)
        self.law = law
        self._controller: Controller | None = None  # made, and reset, when there is a PV and an output to start from
        self._gap = 0  # scans in a row in which the loop was not closed
        self._short_gap = 2 if 2 * config.period <= _SHORT_GAP else 1
        self._feedforward_due = 0.0
        #: The scans that were missed before the last one.
        self.missed = 0
        self._wanted = self._deviation = 0.0
        self._stepped = False
        #: Whether the ranges kept it from doing what it wanted, and whether those or a rate limit did.
        self.saturated = self.held_back = False
        #: The guard, or a failure. Each scan tries afresh.
        self.cause: Cause | None = None
        self.error: Exception | None = None

    def auxiliaries_for(self, output: float) -> Sequence[float | None]:
        """Where the law has the auxiliaries for a manual output; None for one that may stay where it is."""
        return self._controller.auxiliary_for(output) if isinstance(self._controller, Flexible) else ()

    def set_law(self, law: Law) -> None:
        """Change gains without a bump. If this raises, the old ones stay."""
        controller = build_controller(law, self._period, self._range)
        if self._controller:
            controller.take_over(self._controller)
            self._controller = controller
        self.law = law

    def take_over(self, previous: "Regulator") -> None:
        """Go on from the regulator of the same loop before an edit, as far as its state still fits."""
        law, old = self.law, previous.law
        fits = law and old and law.controller == old.controller and previous._period == self._period
        if law and fits and previous._sides.keys() == self._sides.keys():
            self._controller, self._gap = previous._controller, previous._gap
            self.set_law(law)

    def resume(self) -> None:
        """The PV's next change is no move of the process."""
        if self._controller:
            self._controller.resume()

    def skip(self, scans: int) -> bool:
        """Let missed scans pass. True if the gap was so long that the controller starts afresh."""
        usual, self.missed = self.missed, scans
        # On a link so slow that every scan is late, starting afresh each time would leave no P action.
        if scans >= 3 * (usual + 1) and scans * self._period >= _SHORT_DELAY:
            self._controller = None
            return True
        if self._controller and self._output.value is not None:
            try:
                for _ in range(scans):
                    self._controller.track(None, self._output.value, self._auxiliary_values())
            except Exception as error:
                self._fail(error)
        return False

    def step(self, setpoint: float, pv: float, feedforward: float) -> bool:
        """Set the outputs. False if it did not, as the primary's value is not known or the controller failed."""
        output = self._output
        if not output.ready or output.value is None or self.law is None:
            return False
        try:
            controller = self._controller or self._start(self.law, pv, output.value)
            if output.moved or (self._auxiliaries and any(each.moved for each in self._auxiliaries)):
                self._yield(controller, output.value)
                controller.resume()
            elif self._gap > self._short_gap:
                controller.resume()
            if feedforward or self._feedforward_due:  # what max_rate holds back comes in the next scans
                due = self._feedforward_due + feedforward
                feedforward = towards(0.0, due, output.max_move)
                self._feedforward_due = due - feedforward
            self._wanted = wanted = controller.step(setpoint, pv, feedforward)
            if not math.isfinite(wanted + sum(controller.auxiliary) if self._auxiliaries else wanted):
                raise ArithmeticError("the output is not a finite number")
            self._deviation = setpoint - pv
            output.control(wanted)
            if self._auxiliaries:
                for auxiliary, wanted in zip(self._auxiliaries, controller.auxiliary, strict=True):
                    auxiliary.control(wanted)
            self._stepped, self.cause = True, _GUARDING[controller.guarding]
        except Exception as error:
            self._fail(error)
        return self._stepped

    def finish(self, pv: float | None, *, overridden: bool) -> None:
        """After the writes, in every scan. `overridden` says that the output is someone else's, and not just stuck."""
        output, controller, stepped = self._output, self._controller, self._stepped
        value, self._stepped = output.value, False
        closed = pv is not None and (overridden or (stepped and not output.cause))
        self._gap = 0 if closed else self._gap + 1
        self.saturated = self.held_back = False
        if value is None:
            return
        try:
            if controller is None:
                if self.law and pv is not None and output.ready:  # a predictor must see manual moves too
                    self._start(self.law, pv, value).track(pv, value, self._auxiliary_values())
            elif stepped:
                self._follow(controller, value)
            else:
                self._feedforward_due = 0.0
                lasting = overridden or output.moved or self._gap > self._short_gap
                controller.track(pv if lasting else None, value, self._auxiliary_values())
                if pv is None and (output.moved or (overridden and self._auxiliaries)):
                    self._yield(controller, value)
        except Exception as error:
            self._fail(error)

    def _follow(self, controller: Controller, value: float) -> None:
        self.held_back = value != self._wanted
        if self.held_back or (self._auxiliaries and self._auxiliary_values() != list(controller.auxiliary)):
            controller.follow(value, self._auxiliary_values())
        if self._near_low < value < self._near_high or self.law is None:
            return
        push = self._deviation * (self.law.ki or self.law.kp)
        if value >= self._near_high if push > 0 else value <= self._near_low and push < 0:
            self.saturated = self._no_help_left("high" if push > 0 else "low")
            self.held_back |= self.saturated

    def _yield(self, controller: Controller, value: float) -> None:
        if self._auxiliaries:
            controller.follow(value, self._auxiliary_values())
        controller.yield_to(value)

    def _start(self, law: Law, pv: float, value: float) -> Controller:
        controller = build_controller(law, self._period, self._range)
        controller.reset(pv, value, self._auxiliary_values())
        self._controller, self._gap = controller, 0
        return controller

    def _auxiliary_values(self) -> list[float]:
        """One that was never read back is taken to be at rest."""
        if not self._auxiliaries:
            return []
        return [rest if a.value is None else a.value for a, rest in zip(self._auxiliaries, self._rests, strict=True)]

    def _no_help_left(self, side: str) -> bool:
        """Whether no auxiliary can do more at this end of the primary's range."""
        if side not in self._sides:
            return True
        auxiliary, rest = self._sides[side]
        if auxiliary.value is None or not auxiliary.ready:
            return True
        low, high = auxiliary.point.control_range
        margin = _AT_LIMIT * (high - low)
        return min(auxiliary.value - low, high - auxiliary.value) <= margin < abs(auxiliary.value - rest)

    def _fail(self, error: Exception) -> None:
        self.cause = cause_at("controller", Kind.CONTROLLER, f"it failed with {type(error).__name__}")
        self.error, self._controller, self._stepped = error, None, False
