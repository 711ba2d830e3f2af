"""What the page knows of loops and keys, as JSON values."""

import math

import numpy as np
from numpy.typing import NDArray

from steadyloop.config.point import Point
from steadyloop.control.law import Law
from steadyloop.interfaces.views import Values
from steadyloop.interfaces.web.wording import label
from steadyloop.settings.design import ALARM_KEYS, KINDS, MODEL_KEYS, draftable
from steadyloop.station.station import LoopState
from steadyloop.terms.keys import KEYS, Key

MAX_POINTS = 2000  # in one curve

#: The form's headings, where they are not OPC UA's.
_GROUPS = {"Tuning": "Design for", "Auxiliary": "Auxiliaries", "AlarmLevels": "Alarms"}


def gains(law: Law | None) -> Values | None:
    return {"kp": law.kp, "ki": law.ki, "kd": law.kd, "pv_filter": law.pv_filter} if law else None


def levels(loop: LoopState) -> dict[str, float]:
    every = {name: loop.settings.applied[f"alarms.{name}"] for name in ("high_high", "high", "low", "low_low")}
    return {name: level for name, level in every.items() if isinstance(level, int | float)}


def points(curve: NDArray[np.floating]) -> list[float]:
    kept: list[float] = curve[:: math.ceil(len(curve) / MAX_POINTS)].tolist()
    return kept


def description(loop: LoopState) -> Values:
    """What stays the same until the file is edited."""
    config = loop.config
    return {
        "name": loop.name,
        "description": config.description,
        "period": config.period,
        "controller": config.controller,
        "pv": _scale(config.pv),
        "output": _scale(config.output) | {"limits": config.output.limits} if config.has_output else None,
        "limits": config.output.overrides,
        "pulse_cycle": config.output.pulse and config.output.pulse.cycle,
        "auxiliary": {side: _scale(auxiliary.output) for side, auxiliary in config.auxiliaries.items()},
        "setpoint_range": config.setpoint_range,
        "outer": loop.outer,
        "remote": config.remote_setpoint and {"bias": config.remote_setpoint.bias},
        "cascade": loop.outer is not None or config.remote_setpoint is not None,
        "inner": config.output.loop,
    }


def draft_units(loop: LoopState) -> dict[str, str]:
    """Of the drafts that are the fields of its form."""
    config = loop.config
    return {name: KEYS[name].unit_in(config.pv.unit, config.output.unit) for name in draftable(config)}


def _scale(point: Point) -> Values:
    return {"range": point.range, "unit": point.unit}


def design_form() -> Values:
    """The keys of the drafts, and for each kind of model the keys of its lags."""
    lags = [key for key in MODEL_KEYS if "time_constant" in key]
    return {
        "keys": {name: _field(name, key) for name, key in KEYS.items()},
        "kinds": {kind: lags[:count] for count, kind in enumerate(KINDS)},
    }


def _field(name: str, key: Key) -> Values:
    folder = key.path.partition(".")[0]
    empty = "default" if key.unset is None else "not set"
    if key.unset in (math.inf, -math.inf):
        empty = "off" if name in ALARM_KEYS else "no limit"
    return {
        "label": key.label,
        "name": label(name),
        "file": key.file,
        "help": key.help.replace("`", ""),
        "group": _GROUPS.get(folder, folder),
        "empty": empty,
        "text": isinstance(key.unset, str),
        "fraction": name.endswith(("uncertainty", ".share")),
    }
