"""What an output's keys mean to the tuner. A new output stage tells it here, and nowhere else."""

from collections.abc import Iterator
from itertools import pairwise

from steadyloop.config.output import Output
from steadyloop.tuning.problem import Clamp, Stage


def clamps_of(output: Output) -> Iterator[Clamp]:
    """How far and how fast the output can move."""
    low, high = output.control_range
    yield Clamp("output.limits" if output.limits else "output.range", "output", abs(high - low))
    if output.max_rate:
        by_motor = output.motor and output.max_rate >= abs(output.span) / output.motor.travel_time
        yield Clamp("output.motor.travel_time" if by_motor else "output.max_rate", "output_rate", output.max_rate)


def stages_of(output: Output, period: float) -> Iterator[Stage]:
    """How late and how roughly it follows the demand."""
    if output.min_move:
        yield Stage("output.min_move", error=output.min_move)
    if pulse := output.pulse:
        least = max(pulse.min_on, pulse.min_off)
        yield Stage("output.pulse.cycle", delay=pulse.cycle, pulse_span=output.span, pulse_least=least)
    if motor := output.motor:
        yield Stage("output.motor.min_pulse", error=motor.least_move(period) * abs(output.span), unseen=True)


def count_of(output: Output) -> float:
    """The most that one count of the device is worth in demand."""
    slopes = [(x1 - x0) / (y1 - y0) for (x0, y0), (x1, y1) in pairwise(output.curve) if y1 > y0]
    return 0.0 if output.pulse else output.count * max(slopes, default=1.0)
