"""The parts of an output, and which of them the keys of the file ask for."""

import math
from collections.abc import Mapping
from typing import Any

from steadyloop.config.point import Output as OutputConfig
from steadyloop.loop.channel import Channel
from steadyloop.loop.drive import Drive, Stage
from steadyloop.loop.output import Output
from steadyloop.loop.scale import Curve
from steadyloop.loop.stages.cascade import Inner, InnerSetpoint
from steadyloop.loop.stages.curve import ValveCurve
from steadyloop.loop.stages.least_move import LeastMove
from steadyloop.loop.stages.pulse import Relay
from steadyloop.loop.stages.rate import Rate


def max_move(point: OutputConfig, period: float, inner: Inner | None) -> float:
    return min(point.max_rate or math.inf, (inner and inner.config.setpoint_ramp) or math.inf) * period


def build_output(
    label: str, point: OutputConfig, period: float, inner: Inner | None, first: float | None, memory: Mapping[str, Any]
) -> Output:
    """`first` is where the output was left, for a drive that cannot read that from the plant."""
    most = max_move(point, period, inner)
    stages: list[Stage] = []
    if most < math.inf:
        stages.append(Rate(most))
    if point.min_move:
        stages.append(LeastMove(point, most))
    if point.curve:
        stages.append(ValveCurve(point.curve))

    position = Curve(point.curve).forward
    drive: Drive
    if inner:
        drive = InnerSetpoint(point, inner)
    elif point.pulse:
        safe = point.range[0] if point.safe == "hold" else point.safe
        drive = Relay(label, point, period, position(safe if first is None else first), memory)
    else:
        ends = position(point.range[0]), position(point.range[1])
        drive = Channel(label, point, period, ends=ends, reads_back=point.read_back)
        drive.first = None if first is None else position(first)
    return Output(label, point, stages, drive)
