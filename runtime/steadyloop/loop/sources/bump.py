"""A bump test in the place of a loop's controller. One that is cut short takes its step back before it ends."""

import math

from steadyloop.control.arithmetic import towards
from steadyloop.control.bump import BumpTest
from steadyloop.terms.signals import Kind, cause_at

# The way back is a ramp, but a short one: the step may be what is driving the PV out of its band.
_RETURN_TIME = 2.0  # s
_MOST_RETURN_SCANS = 20

TESTING = cause_at("bump test", Kind.TEST, "it has the output")


class BumpRun:
    def __init__(self, test: BumpTest, home: float, period: float) -> None:
        self._test, self._home = test, home
        self._position = self.demand = home
        #: Where it may put the output.
        self.reach = (home - abs(test.size), home + abs(test.size))
        self._return_scans = min(max(round(_RETURN_TIME / period), 1), _MOST_RETURN_SCANS)
        self._return_move = 0.0
        self._start: float | None = None
        self._outcome: str | None = None

    def abort(self, reason: str) -> None:
        if self._outcome is None:
            self._outcome = reason
            self._return_move = abs(self._position - self._home) / self._return_scans * (1 + 1e-9)

    def step(self, pv: float | None, now: float) -> str | None:
        """Find this scan's `demand`, or give the test's outcome."""
        if self._outcome is None and pv is not None:
            try:
                self._run(pv, now)
            except Exception as error:
                self.abort(f"it failed: {error!r}")
        if self._outcome is None or self._position == self._home:
            return self._outcome
        self.demand = towards(self._position, self._home, self._return_move)
        return None

    def feed_back(self, position: float, now: float) -> tuple[float, str, float] | None:
        """Returns the `bump_test` of this scan's sample."""
        self._position = position
        if self._start is None:
            return None
        self._test.feed_back(position)
        return self._test.progress, "taking the step back" if self._outcome else self._test.phase, now - self._start

    def _run(self, pv: float, now: float) -> None:
        if self._start is None:
            self._start = now
            self._test.reset(pv, self._home)
        wanted = self._test.step(pv)
        if not math.isfinite(wanted):
            raise ArithmeticError("the output is not a number")
        if self._test.outcome is None:
            self.demand = wanted
        else:
            self.abort(self._test.outcome)
