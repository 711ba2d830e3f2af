"""A loop's controller, kept in step with what its actuators really got, and kept from crashing the scan."""

import logging
from collections.abc import Sequence

from steadyloop.config.loop import LoopConfig
from steadyloop.control.build import build_controller
from steadyloop.control.controller import Controller
from steadyloop.control.flexible import Flexible
from steadyloop.control.law import Law
from steadyloop.loop.actuator import Actuator, towards

log = logging.getLogger(__name__)

# Across a short gap the controller acts on the PV's change as usual, or a flaky link would rob it of P action. After a
# longer one that would be a bump, so it goes on from the new PV.
_SHORT_BLINDNESS = 2, 0.5  # scans and seconds with a bad PV, whichever is less
_SHORT_DELAY = 1.0  # s of missed scans, or three periods if that is more
_AT_LIMIT = 0.01  # of the span: noise keeps a saturated output from resting exactly on its limit


class Regulator:
    def __init__(self, config: LoopConfig, law: Law | None, actuators: Sequence[Actuator]) -> None:
        self._period = config.period
        self._actuators = actuators
        self._output, *self._auxiliaries = actuators
        self._rests = [auxiliary.rest for auxiliary in config.auxiliaries.values()]
        self._sides = dict(zip(config.auxiliaries, zip(self._auxiliaries, self._rests, strict=True), strict=True))
        margin = _AT_LIMIT * (self._output.high - self._output.low)
        self._near_low, self._near_high = self._output.low + margin, self._output.high - margin
        self.law = law
        self._controller: Controller | None = None  # made, and reset, when there is a PV and an output to start from
        self._blind = 0
        self._short_blindness = min(_SHORT_BLINDNESS[0], int(_SHORT_BLINDNESS[1] / config.period))
        self._feedforward_due = 0.0
        #: The scans that were missed before the last one.
        self.missed = 0
        self._wanted = self._push = 0.0
        #: Whether the controller set this scan's outputs.
        self.stepped = False
        #: Whether the ranges, or else a rate limit, kept it from doing what it wanted.
        self.saturated = self.limited = False
        #: Why the controller does not work, until it does again.
        self.failure: str | None = None

    @property
    def interrupted(self) -> bool:
        """In a scan with a bad PV: whether it has been bad for so long that its change is not acted on."""
        return self._blind >= self._short_blindness

    def auxiliaries_for(self, output: float) -> Sequence[float | None]:
        """Where the law has the auxiliaries for a manual output; None for one that may stay where it is."""
        return self._controller.auxiliary_for(output) if isinstance(self._controller, Flexible) else ()

    def set_law(self, law: Law) -> None:
        """Change gains without a bump. If this raises, the old ones stay."""
        controller = self._build(law)
        if self._controller:
            controller.take_over(self._controller)
            self._controller = controller
        self.law = law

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

    def step(self, setpoint: float, pv: float, feedforward: float) -> None:
        """Set the outputs, if the primary's present value is known."""
        output = self._output
        self.stepped = False
        if not output.ready or output.value is None:
            return
        try:
            controller = self._controller
            if controller is None:
                controller = self._start(pv)
            elif self._blind > self._short_blindness or output.moved or (self._auxiliaries and self._auxiliary_moved()):
                controller.track(pv, output.value, self._auxiliary_values())  # go on from here, with no kick
            if controller is None or self.law is None:
                return
            if feedforward or self._feedforward_due:  # what max_rate holds back comes in the next scans
                due = self._feedforward_due + feedforward
                feedforward = towards(0.0, due, output.max_move)
                self._feedforward_due = due - feedforward
            self._wanted = controller.step(setpoint, pv, feedforward)
            self._push = (setpoint - pv) * (self.law.ki or self.law.kp)
            output.demand(self._wanted)
            if self._auxiliaries:
                for auxiliary, wanted in zip(self._auxiliaries, controller.auxiliary, strict=True):
                    auxiliary.demand(wanted)
            self.stepped, self.failure = True, None
        except Exception as error:
            self._fail(error)

    def finish(self, pv: float | None) -> None:
        """After the writes, in every scan."""
        value = self._output.value
        self._blind = 0 if pv is not None else self._blind + 1
        self.saturated = self.limited = False
        try:
            if self._controller is None and pv is not None and self._output.ready:
                self._start(pv)  # a predictor must see manual moves too
            controller = self._controller
            if controller is not None and value is not None:
                if not self.stepped:
                    self._feedforward_due = 0.0
                    controller.track(pv, value, self._auxiliary_values())
                else:
                    self.limited = value != self._wanted
                    if self.limited or (self._auxiliaries and self._auxiliary_values() != list(controller.auxiliary)):
                        controller.follow(value, self._auxiliary_values())
                    if value >= self._near_high if self._push > 0 else value <= self._near_low and self._push < 0:
                        self.saturated = self._spent("high" if self._push > 0 else "low")
        except Exception as error:
            self._fail(error)
        for actuator in self._actuators:
            actuator.moved = actuator.foreign = False

    def _build(self, law: Law) -> Controller:
        return build_controller(law, self._period, (self._output.low, self._output.high))

    def _start(self, pv: float) -> Controller | None:
        if self.law is not None and self._output.value is not None:
            controller = self._build(self.law)
            controller.reset(pv, self._output.value, self._auxiliary_values())
            self._controller, self._blind = controller, 0
        return self._controller

    def _auxiliary_values(self) -> list[float]:
        """One that was never read back is taken to be at rest."""
        return [rest if a.value is None else a.value for a, rest in zip(self._auxiliaries, self._rests, strict=True)]

    def _auxiliary_moved(self) -> bool:
        return any(auxiliary.moved for auxiliary in self._auxiliaries)

    def _spent(self, side: str) -> bool:
        """Whether no auxiliary is left to help at this end of the primary's range."""
        if side not in self._sides:
            return True
        auxiliary, rest = self._sides[side]
        if auxiliary.value is None or not auxiliary.ready:
            return True
        margin = _AT_LIMIT * (auxiliary.high - auxiliary.low)
        room = min(auxiliary.value - auxiliary.low, auxiliary.high - auxiliary.value)
        return room <= margin < abs(auxiliary.value - rest)

    def _fail(self, error: Exception) -> None:
        failure = f"controller: it failed with {type(error).__name__}"
        if failure != self.failure:
            log.error("a controller failed, and starts afresh", exc_info=error)
        self.failure, self._controller, self.stepped = failure, None, False
