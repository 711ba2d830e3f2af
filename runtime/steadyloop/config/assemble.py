"""From the file's tree to a `Config`, with what one part takes from another filled in."""

from collections.abc import Callable
from functools import partial
from typing import Any

from steadyloop.config import spelling
from steadyloop.config.equipment import Equipment
from steadyloop.config.errors import Keys
from steadyloop.config.loop import POINTS, LoopConfig
from steadyloop.config.point import Transmitter
from steadyloop.config.schema import SWITCHES, Config
from steadyloop.config.sections import UNKNOWN, Validator, keys_of


def assemble(tree: dict[str, Any], validator: Validator, *, need_devices: bool) -> Config:
    """The configuration. If `validator` has found errors, then only its sound part."""
    errors, data = validator.errors, {}
    for key, value in tree.items():
        if key in keys_of(Config):
            data[key] = value
        elif not key.lower().startswith("x-"):
            errors.unknown_key((key,), keys_of(Config), tree)
    for key in SWITCHES:
        if key in data and not isinstance(data[key], dict):
            on = data[key] is None or spelling.switch(data[key])
            if on is None:
                errors.add((key,), "must be true, false or a section of keys")
            data[key] = {} if on else None

    devices, loops = _named(data, "devices", validator), _named(data, "loops", validator)
    if need_devices and not data.get("devices"):
        errors.add(("devices",), "is missing; without devices, a file can only be tuned and simulated")
    if not data.get("loops"):
        errors.add(("loops",), "is missing; add at least one loop, under its name")
    equipment = Equipment(validator, devices)
    outputs = [loop.get("output") for loop in loops.values() if isinstance(loop, dict)]
    inner = {str(output["loop"]) for output in outputs if isinstance(output, dict) and output.get("loop") is not None}
    parts = {
        "devices": equipment.devices,
        "heartbeats": equipment.heartbeats,
        "horns": equipment.horns,
        "loops": {
            name: validator.sound_part(LoopConfig, _loop(name, loops, equipment, name in inner), ("loops", name))
            for name in loops
        },
    }
    return validator.sound_part(Config, data | {"devices": {}, "loops": {}}, ()).model_copy(update=parts)


def _named(data: dict[str, Any], key: str, validator: Validator) -> dict[str, Any]:
    entries = data.get(key) or {}
    if isinstance(entries, dict):
        return entries
    validator.errors.add((key,), f"must give each of the {key} under its name, as `name:` with no dash before it")
    validator.errors.explained.add((key,))
    return {}


def _loop(name: str, loops: dict[str, Any], equipment: Equipment, is_inner: bool) -> object:
    """A loop's keys with its points made ready. The tree stays as it is, since an anchor's keys serve many loops."""
    if not isinstance(loops[name], dict):
        return loops[name]
    loop = dict(loops[name])
    if (is_inner or loop.get("remote_setpoint")) and loop.get("mode") is None:
        loop["mode"] = "cascade"  # in auto, it would ignore the setpoint that it is given
    equipment.watched = spelling.switch(loop.get("watch")) is True
    for place, section in POINTS.items():
        loop = _changed(loop, place, partial(equipment.point, section), ("loops", name))
    if isinstance(pv := loop.get("pv"), dict) and isinstance(pv.get("backup"), dict) and "curve" in pv:
        loop["pv"] = pv | {"backup": {"curve": pv["curve"]} | pv["backup"]}
    if isinstance(output := loop.get("output"), dict):
        loop["output"] = _from_the_other_loop(output, loops) | output
    return loop


def _changed(data: Any, place: tuple[str, ...], change: Callable[[Any, Keys], Any], keys: Keys) -> Any:
    """A copy of `data` with what stands at `place` changed, if anything does."""
    if not place:
        return change(data, keys)
    if place[0] == "*" and isinstance(data, list):
        return [_changed(each, place[1:], change, (*keys, index)) for index, each in enumerate(data)]
    if not isinstance(data, dict) or place[0] not in data:
        return data
    return data | {place[0]: _changed(data[place[0]], place[1:], change, (*keys, place[0]))}


def _from_the_other_loop(output: dict[str, Any], loops: dict[str, Any], seen: int = 0) -> dict[str, Any]:
    """The defaults of an output that sets or limits another loop. What is wrong there is reported there."""
    limits = None
    try:
        if output.get("loop") is not None:
            point = loops[str(output["loop"])]["pv"]
            ends = loops[str(output["loop"])].get("setpoint_limits") or _value_range(point)
        elif output.get("overrides") is not None and not seen:
            point = loops[str(output["overrides"])]["output"]
            point = _from_the_other_loop(point, loops, 1) | point
            ends, limits = point["range"], point.get("limits")
        else:
            return {}
        (low, high), unit = sorted(map(spelling.number, ends)), point.get("unit")
    except (AttributeError, KeyError, TypeError, ValueError):
        return {"range": UNKNOWN}
    return {
        "range": (low, high) if low < high else UNKNOWN,
        "unit": unit if isinstance(unit, str) else "",
        "limits": limits,
    }


def _value_range(pv: dict[str, Any]) -> tuple[float, float]:
    return Transmitter.model_validate({key: pv[key] for key in ("range", "raw", "curve") if key in pv}).range
