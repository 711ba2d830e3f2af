"""A bump test in the place of a loop's controller, for as long as PV and output can be trusted."""

from steadyloop.control.bump import BumpTest
from steadyloop.scan.actuator import Actuator
from steadyloop.scan.sensor import Sensor


class BumpRun:
    def __init__(self, test: BumpTest, pv: Sensor, output: Actuator) -> None:
        self._test, self._pv, self._output = test, pv, output
        self._start: float | None = None
        self._elapsed = 0.0

    def step(self, now: float) -> str | None:
        """Demand this scan's output, or give the test's outcome."""
        test, pv, output = self._test, self._pv.value, self._output
        if pv is None or output.value is None or not output.ready or output.fault:
            return self._pv.fault or output.fault or "the output is not available"
        if output.moved:
            return "something else moved the output"
        try:
            if self._start is None:
                self._start = now
                test.reset(pv, output.value)
            self._elapsed = now - self._start
            wanted = test.step(pv, pv)
            if test.outcome is None:
                output.demand(wanted)
        except Exception as error:
            return f"it failed: {error!r}"
        return test.outcome

    def finish(self) -> tuple[float, str, float] | None:
        """After the write: the `bump_test` of this scan's sample."""
        if self._start is None or self._output.value is None:
            return None
        self._test.follow(self._output.value)
        return self._test.progress, self._test.phase, self._elapsed
