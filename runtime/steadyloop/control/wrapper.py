"""Controllers that stand round another one, and change some of its outputs."""

from collections.abc import Sequence
from math import isfinite

from steadyloop.control.controller import Controller
from steadyloop.control.ip import towards


class Wrapper(Controller):
    """Passes everything on to `inner`, and remembers the last output."""

    def __init__(self, inner: Controller) -> None:
        self.inner = inner
        self.output = 0.0

    @property
    def core(self) -> Controller:
        return self.inner.core

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        self.inner.reset(pv, output, auxiliary)
        self._note(output)

    def follow(self, output: float, auxiliary: Sequence[float] = ()) -> None:
        self.inner.follow(output, auxiliary)
        self._note(output)

    def yield_to(self, output: float) -> None:
        self.inner.yield_to(output)
        self._note(output)

    def resume(self) -> None:
        self.inner.resume()

    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        self.inner.track(pv, output, auxiliary)
        self._note(output)

    def take_over(self, previous: Controller) -> None:
        self.inner.take_over(previous)
        self._note(previous.output)

    def _note(self, output: float) -> None:
        if isfinite(output):
            self.output = float(output)


class RateLimited(Wrapper):
    """Keeps the output's moves within `max_rate`, for a caller that has no rate limit of its own."""

    def __init__(self, inner: Controller, period: float, max_rate: float) -> None:
        super().__init__(inner)
        self._max_move = max_rate * period

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        inner = self.inner
        wanted = inner.step(setpoint, pv, feedforward)
        output = towards(self.output, wanted, self._max_move)
        if output != wanted:
            inner.follow(output, inner.auxiliary)
        self._note(output)
        return output

    def _note(self, output: float) -> None:
        super()._note(output)
        self.auxiliary, self.guarding = self.inner.auxiliary, self.inner.guarding
