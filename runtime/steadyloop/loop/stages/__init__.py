"""The parts of an output, and which of them the keys of the file ask for."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.config.output import Output as OutputConfig
from steadyloop.control.curves import Curve
from steadyloop.loop.channel import Channel, Witness
from steadyloop.loop.drive import Absent, Drive, Stage
from steadyloop.loop.output import Output
from steadyloop.loop.stages.cascade import Inner, InnerSetpoint
from steadyloop.loop.stages.curve import ValveCurve
from steadyloop.loop.stages.least_move import LeastMove
from steadyloop.loop.stages.limit import Limit
from steadyloop.loop.stages.motor import Motor
from steadyloop.loop.stages.pulse import Relay
from steadyloop.loop.stages.pumps import Pumps
from steadyloop.loop.stages.rate import Rate


def max_move(point: OutputConfig, period: float, inner: Inner | None) -> float:
    return min(point.max_rate or math.inf, (inner and inner.config.setpoint_ramp) or math.inf) * period


def build_output(
    label: str,
    point: OutputConfig,
    loop: LoopConfig,
    inner: Inner | None,
    first: float | None,
    memory: Mapping[str, Any],
) -> Output:
    """`first` is where the output was left, for a drive that cannot read that from the plant."""
    period, most = loop.period, max_move(point, loop.period, inner)
    stages: list[Stage] = []
    if most < math.inf:
        stages.append(Rate(most))
    if point.min_move:
        stages.append(LeastMove(point, most))
    if point.curve:
        stages.append(ValveCurve(point.curve))

    refresh = math.inf if point.refresh == "never" else point.refresh or 0.0
    channel = partial(Witness if loop.watch else Channel, period=period, reads_back=point.read_back, refresh=refresh)
    position = Curve(point.curve).forward
    first = None if first is None else position(first)
    drive: Drive
    if not loop.has_output:
        drive = Absent()
    elif inner:
        drive = InnerSetpoint(point, inner)
    elif point.overrides:
        drive = Limit(point, period, first)
    elif point.pumps:
        drive = Pumps(channel, point, period, loop.band, memory)
    elif point.motor:
        drive = Motor(channel, label, point, period, memory)
    elif point.pulse:
        safe = position(point.range[0] if point.safe == "hold" else point.safe)
        coil = channel(label, point, cycle=point.pulse.cycle)
        drive = Relay(coil, point, period, safe if first is None else first, memory)
    else:
        drive = channel(label, point, ends=(position(point.range[0]), position(point.range[1])))
        drive.first = first
    return Output(label, point, stages, drive)
