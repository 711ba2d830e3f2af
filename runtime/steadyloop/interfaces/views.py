"""Loops as JSON values, the same for the web and the command line."""

from typing import Any

from steadyloop.station.station import LoopState

Values = dict[str, Any]


def live_values(loop: LoopState, running: bool) -> Values:
    """A value that is bad or stale is None, so that no client takes it for a reading."""
    sample = loop.sample if running else None
    causes = sample.causes if sample else ()
    values: Values = {
        "pv": sample and sample.pv,
        "setpoint": loop.setpoint,
        "output": sample and sample.output,
        "mode": loop.mode,
        "state": loop.state if running else "stopped",
        "causes": [{"kind": cause.kind.value, "point": cause.point, "text": cause.text} for cause in causes],
        "status": sample.status if sample else "waiting for the first scan" if running else "the scan is not running",
        "time": loop.sample and loop.sample.time,
    }
    if loop.config.remote_setpoint:
        values["ratio"] = loop.ratio
    if loop.config.controller == "flexible":
        known = dict(zip(loop.config.auxiliaries, sample.auxiliary if sample else (), strict=False))
        values["auxiliary"] = {side: known.get(side) for side in loop.config.auxiliaries}
    return values | ((sample and sample.details) or {})
