"""A bump test in the place of a loop's controller. One that is cut short takes its step back before it ends."""

from steadyloop.control.bump import BumpTest
from steadyloop.loop.actuator import Actuator, towards
from steadyloop.loop.sensor import Sensor

# The way back is a ramp, but a short one: the step may be what is driving the PV out of its band.
_RETURN_TIME = 2.0  # s
_MOST_RETURN_SCANS = 20


class BumpRun:
    def __init__(self, test: BumpTest, pv: Sensor, output: Actuator, period: float) -> None:
        assert output.value is not None
        self._test, self._pv, self._output = test, pv, output
        self._home = output.value
        self._return_scans = min(max(round(_RETURN_TIME / period), 1), _MOST_RETURN_SCANS)
        self._return_move = 0.0
        self._start: float | None = None
        self._outcome: str | None = None

    def abort(self, reason: str) -> None:
        if self._outcome is None:
            self._outcome = reason
            self._return_move = abs((self._output.value or 0.0) - self._home) / self._return_scans * (1 + 1e-9)

    def step(self, now: float) -> str | None:
        """Demand this scan's output, or give the test's outcome."""
        pv, output = self._pv.value, self._output
        if output.value is None or not output.ready or output.fault:
            return self._outcome or self._pv.fault or output.fault or "the output is not available"
        if output.foreign:
            return self._outcome or "something else moved the output"
        if pv is None:
            self.abort(self._pv.fault or "")
        elif self._outcome is None:
            try:
                self._run(now, pv)
            except Exception as error:
                self.abort(f"it failed: {error!r}")
        if self._outcome is None or output.value == self._home:
            return self._outcome
        output.demand(towards(output.value, self._home, self._return_move))
        return None

    def _run(self, now: float, pv: float) -> None:
        if self._start is None:
            self._start = now
            self._test.reset(pv, self._home)
        wanted = self._test.step(pv, pv)
        if self._test.outcome is None:
            self._output.demand(wanted)
        else:
            self.abort(self._test.outcome)

    def finish(self, now: float) -> tuple[float, str, float] | None:
        """After the write: the `bump_test` of this scan's sample."""
        if self._start is None or self._output.value is None:
            return None
        self._test.follow(self._output.value)
        return self._test.progress, "taking the step back" if self._outcome else self._test.phase, now - self._start
