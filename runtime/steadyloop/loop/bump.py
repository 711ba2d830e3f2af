"""A bump test in the place of a loop's controller. One that is cut short takes its step back before it ends."""

from steadyloop.control.bump import BumpTest
from steadyloop.control.ip import towards
from steadyloop.loop.inputs import Sensor
from steadyloop.loop.measurement import Measurement
from steadyloop.loop.output import Output

# The way back is a ramp, but a short one: the step may be what is driving the PV out of its band.
_RETURN_TIME = 2.0  # s
_MOST_RETURN_SCANS = 20


class BumpRun:
    def __init__(self, test: BumpTest, output: Output, period: float) -> None:
        assert output.value is not None
        self._test, self._output = test, output
        self._home = output.value
        self._return_scans = min(max(round(_RETURN_TIME / period), 1), _MOST_RETURN_SCANS)
        self._return_move = 0.0
        self._start: float | None = None
        self._outcome: str | None = None

    def abort(self, reason: str) -> None:
        if self._outcome is None:
            self._outcome = reason
            self._return_move = abs((self._output.value or 0.0) - self._home) / self._return_scans * (1 + 1e-9)

    def step(self, sensor: Sensor | Measurement, now: float) -> str | None:
        """Set this scan's output, or give the test's outcome."""
        pv, output = sensor.value, self._output
        assert output.value is not None
        if cause := sensor.cause or output.cause:
            self.abort(cause.text)
        elif self._outcome is None and pv is not None:
            try:
                self._run(now, pv)
            except Exception as error:
                self.abort(f"it failed: {error!r}")
        if self._outcome is None or output.value == self._home:
            return self._outcome
        output.move(towards(output.value, self._home, self._return_move))
        return None

    def _run(self, now: float, pv: float) -> None:
        if self._start is None:
            self._start = now
            self._test.reset(pv, self._home)
        wanted = self._test.step(pv, pv)
        if self._test.outcome is None:
            self._output.move(wanted)
        else:
            self.abort(self._test.outcome)

    def finish(self, now: float) -> tuple[float, str, float] | None:
        """After the write: the `bump_test` of this scan's sample."""
        if self._start is None or self._output.value is None:
            return None
        self._test.follow(self._output.value)
        return self._test.progress, "taking the step back" if self._outcome else self._test.phase, now - self._start
