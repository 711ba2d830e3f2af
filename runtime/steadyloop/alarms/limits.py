"""Whether the real plant keeps the limits that its loop was tuned for.

The tuner's promise covers one step, no larger than the design's, from a steady state. So a loop is judged only once it
has settled from whatever else moved it, and only by what stands clear of its noise. Time passes in blocks of scans,
each one response time long.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from steadyloop.alarms.noise import Noise
from steadyloop.config.loop import LoopConfig
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.control.predictor import lags_of
from steadyloop.terms.messages import Sample
from steadyloop.tuning.problem import Problem

LIMIT_ALARMS = ("limit_deviation", "limit_overshoot", "limit_output", "limit_output_rate")

MARGIN = 1.1  # the best gains run right up to a limit
PERSISTS = 3  # scans in a row
STEADY = 0.05  # of a design step's effect
MEMORY = 10  # response times, by which any one step is over


def response_time(problem: Problem, law: Law) -> float:
    """About the slowest time constant of the closed loop, in s, from the roots of `a·s² + b·s + c`."""
    model = problem.model
    a, b, c = 1.0, abs(model.gain * law.kp), abs(model.gain * law.ki)
    if not isinstance(model, Integrating):
        a, b = sum(lags_of(model)), b + 1
    return max(b / c, 2 * a / b) + model.dead_time + law.pv_filter if b and c else math.inf


@dataclass(slots=True)
class _Block:
    """Sums over its scans."""

    scans: int = 0
    errors: float = 0.0
    squares: float = 0.0
    outputs: float = 0.0


def judged_limits(config: LoopConfig, problem: Problem, law: Law) -> dict[str, float]:
    """By their alarms' names. Feedforward moves the output in ways that the tuner knows nothing of."""
    names = ("limit_deviation", "limit_overshoot") if config.feedforward else LIMIT_ALARMS
    limits = {name: getattr(problem.limits, name.removeprefix("limit_")) for name in names}
    settles = math.isfinite(response_time(problem, law))
    return {name: limit for name, limit in limits.items() if limit is not None and settles}


class LimitWatch:
    """For a design that has `judged_limits`."""

    def __init__(self, config: LoopConfig, problem: Problem, law: Law, report: Callable[..., None]) -> None:
        self._config, self._report, self._limits = config, report, judged_limits(config, problem, law)
        self._most = {name: MARGIN * self._limits.get(name, math.inf) for name in LIMIT_ALARMS}
        period, out = config.period, config.output
        self._load_step, self._setpoint_step = abs(problem.load_step or 0), abs(problem.setpoint_step or 0)
        self._length = max(10, round(response_time(problem, law) / period))  # scans in a block
        self._rest_scans = max(10, self._length // 4, math.ceil(2 * problem.model.dead_time / period))
        self._rest: float | None = None  # the output at which control began, while the loop stays at rest there
        self._lag = max(3.0, self._length / 20)  # scans over which the output's speed is averaged
        self._integral = abs(law.ki) * self._length * period  # output move in a block, for each unit of error
        self._settled = STEADY * min(self._load_step or math.inf, self._integral * self._setpoint_step or math.inf)
        self._noise = Noise(config, law)
        slew = out.span / out.max_rate / period / self._length if out.max_rate else 0
        self._patience = MEMORY + slew  # blocks after which a loop that will not settle is judged all the same
        self._setpoint: float | None = None
        self._means: deque[float] = deque(maxlen=MEMORY)  # of the output, in blocks; the first is the steady state
        self._runs: dict[str, int] = {}  # scans in a row past a limit
        self._broken: dict[str, int] = {}  # active alarms, and the response times since each was last seen
        self._time = self._trail = 0.0
        self.excuse(None)

    def excuse(self, time: float | None) -> None:
        """Something that the promise does not cover has moved the loop."""
        self._armed = self._steady = False
        self._step, self._near = 0.0, 0  # the setpoint step that is being judged, and the scans near its end
        self._block, self._blocks = _Block(), 0
        while self._broken:
            self._report(self._broken.popitem()[0], None, time)

    def check(self, samples: Iterable[Sample]) -> None:
        period, lag, noise = self._config.period, self._lag, self._noise
        most_error, _, most_travel, most_speed = self._most.values()
        for sample in samples:
            time, setpoint, pv, output = sample.time, sample.setpoint, sample.pv, sample.output
            if sample.state != "control" or pv is None or output is None or setpoint is None or sample.cycling:
                if self._setpoint is not None:
                    self._setpoint = None
                    self.excuse(time)
                continue
            if setpoint != self._setpoint:
                if self._setpoint is None:
                    self._time = time
                    noise.resume(pv, output)
                self._new_setpoint(setpoint, time)
            # The output's lead over its own moving average is at most `lag` of its largest moves. A scan that comes
            # late makes up for those that were missed.
            move, scans, self._time = noise.take(pv, output), (time - self._time) / period, time
            self._trail = (self._trail + (move / scans if scans > 1.5 else move)) * lag / (lag + 1.0)
            error, block = pv - setpoint, self._block
            if self._armed:
                speed, travel = abs(self._trail) / (lag * period), abs(output - self._means[0])
                if self._step or self._runs or abs(error) > most_error or travel > most_travel or speed > most_speed:
                    self._judge(error, travel, speed, time)
            elif sample.saturated:
                continue  # a loop at its limit takes longer than any model says
            elif not self._blocks:
                self._check_rest(error, output)
            block.errors += error
            block.squares += error * error
            block.outputs += output
            block.scans += 1
            if block.scans >= self._length:
                self._end_block(time)

    def _check_rest(self, error: float, output: float) -> None:
        """A loop that begins at rest has nothing to settle from. Noise gets no allowance, as it is not yet known."""
        if not self._block.scans:
            self._rest = output
        if self._rest is None or max(abs(output - self._rest), self._integral * abs(error)) > self._settled:
            self._rest = None
        elif self._block.scans >= self._rest_scans:
            self._means.clear()
            self._means.append(self._block.outputs / self._block.scans)
            self._armed = True

    def _new_setpoint(self, setpoint: float, time: float) -> None:
        step = math.inf if self._setpoint is None else setpoint - self._setpoint
        self._setpoint = setpoint
        # The block that is under way counts too: a load may have struck since the last one ended.
        covered = self._steady and abs(step) <= self._setpoint_step * (1 + 1e-9) and self._is_calm(*self._so_far())
        self.excuse(time)
        if covered:
            self._armed, self._step = True, step

    def _judge(self, error: float, travel: float, speed: float, time: float) -> None:
        pv_noise, output_noise = self._noise.reach()
        seen = {}  # each value, and what is allowed for its noise
        if self._step or self._load_step:
            seen["limit_output"] = travel, output_noise
            seen["limit_output_rate"] = speed, output_noise / (self._lag * self._config.period)
        if self._step:
            size = abs(self._step)
            seen["limit_overshoot"] = error * self._step / size, pv_noise + 0.02 * size
            self._near += abs(error) < 0.1 * size
        elif self._load_step:
            seen["limit_deviation"] = abs(error), pv_noise
        past = [name for name, (value, noise) in seen.items() if value > self._most[name] + noise]
        self._runs = {name: self._runs.get(name, 0) + 1 for name in past}
        for name, run in self._runs.items():
            if run >= PERSISTS:
                if name not in self._broken:
                    self._report(name, self._message(name, seen[name][0]), time)
                self._broken[name] = 0
        if self._step and (self._near > self._length or self._blocks >= MEMORY):
            self._armed, self._step = False, 0.0  # it has arrived, and what comes now may be a load

    def _so_far(self) -> tuple[float, float]:
        """Mean error and output, with the scans that the block still lacks taken as steady."""
        block, length = self._block, self._length
        return block.errors / length, (block.outputs + (length - block.scans) * self._means[-1]) / length

    def _is_calm(self, error: float, output: float) -> bool:
        pv_noise, output_noise = self._noise.reach(self._length)
        most = min(self._settled / self._integral, STEADY * self._most["limit_deviation"]) + pv_noise
        return abs(error) <= most and abs(output - self._means[-1]) <= self._settled + output_noise

    def _end_block(self, time: float) -> None:
        block, self._block = self._block, _Block()
        error, output = block.errors / block.scans, block.outputs / block.scans
        self._steady = self._blocks > 0 and self._is_calm(error, output)
        if self._steady:
            self._noise.learn(math.sqrt(block.squares / block.scans))
        self._blocks += 1
        if self._steady or not self._armed:
            self._means.clear()
        self._means.append(output)
        if self._steady or self._blocks > self._patience:
            self._armed, self._step = True, 0.0
        for name in list(self._broken):
            self._broken[name] += 1
            if self._broken[name] > (1 if self._steady else MEMORY):
                del self._broken[name]
                self._report(name, None, time)

    def _message(self, name: str, value: float) -> str:
        pv, output = self._config.pv.unit, self._config.output.unit
        what, unit = {
            "limit_deviation": ("The PV strayed", pv),
            "limit_overshoot": ("The PV overshot by", pv),
            "limit_output": ("The output moved", output),
            "limit_output_rate": ("The output moved at", f"{output}/s"),
        }[name]
        unit = f" {unit}".rstrip()
        load = f"the upset was larger than the load_step of {self._load_step:g} {output}".rstrip()
        return (
            f"{what} {value:.3g}{unit} or more, past its tuning limit of {self._limits[name]:g}{unit}. "
            f"Either the model is wrong, or {'an upset came during the setpoint step' if self._step else load}. "
            "Check the model with a bump test, or retune for a larger step."
        )
