"""Loops and alarms as JSON values."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyloop.config.point import Point
from steadyloop.control.law import Law
from steadyloop.service.records import Records
from steadyloop.service.records.alarms import Alarm
from steadyloop.service.station import LoopState, Station

Values = dict[str, Any]

MAX_POINTS = 2000  # in one curve

_URGENCY = {"high": 0, "medium": 1, "low": 2}


def live_values(loop: LoopState, running: bool) -> Values:
    """A value that is bad or stale is None, so that no client takes it for a reading."""
    sample = loop.sample if running else None
    values: Values = {
        "pv": sample and sample.pv,
        "setpoint": loop.setpoint,
        "output": sample and sample.output,
        "mode": loop.mode,
        "status": sample.status if sample else "waiting for the first scan" if running else "the scan is not running",
        "time": loop.sample and loop.sample.time,
    }
    if loop.config.controller == "flexible":
        known = dict(zip(loop.config.auxiliaries, sample.auxiliary if sample else (), strict=False))
        values["auxiliary"] = {side: known.get(side) for side in loop.config.auxiliaries}
    return values


def gains(law: Law | None) -> Values | None:
    return {"kp": law.kp, "ki": law.ki, "kd": law.kd} if law else None


def points(curve: NDArray[np.floating]) -> list[float]:
    kept: list[float] = curve[:: math.ceil(len(curve) / MAX_POINTS)].tolist()
    return kept


def description(loop: LoopState) -> Values:
    """What stays the same while the service runs."""
    config = loop.config
    return {
        "name": loop.name,
        "period": config.period,
        "controller": config.controller,
        "pv": _scale(config.pv),
        "output": _scale(config.output),
        "auxiliary": {side: _scale(auxiliary.output) for side, auxiliary in config.auxiliaries.items()},
        "setpoint_range": config.setpoint_range,
        "levels": config.alarms.model_dump(include={"high_high", "high", "low", "low_low"}, exclude_none=True),
        "outer": loop.outer,
        "inner": config.output.loop,
    }


def _scale(point: Point) -> Values:
    return {"range": point.range, "unit": point.unit}


def listed_alarms(station: Station, records: Records) -> list[Alarm]:
    """Unacknowledged ones first, then active ones, then by priority, then the newest."""
    alarms = [alarm for name in station.loops for alarm in records.alarms.of(name)]
    return sorted(
        alarms, key=lambda alarm: (alarm.acknowledged, not alarm.active, _URGENCY[alarm.priority], -alarm.since)
    )


def alarm_values(alarm: Alarm) -> Values:
    return {
        "loop": alarm.loop,
        "alarm": alarm.name,
        "priority": alarm.priority,
        "active": alarm.active,
        "acknowledged": alarm.acknowledged,
        "since": alarm.since,
        "message": alarm.message,
    }
