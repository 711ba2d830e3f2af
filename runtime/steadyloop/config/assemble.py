"""From the file's tree to a `Config`, with what one part takes from another filled in."""

from collections.abc import Callable
from functools import partial
from typing import Any

from steadyloop.config import spelling
from steadyloop.config.equipment import Equipment
from steadyloop.config.loop import POINTS, LoopConfig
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
    for place, section in POINTS.items():
        loop = _changed(loop, place, partial(equipment.point, section, keys=("loops", name, *place)))
    if isinstance(output := loop.get("output"), dict) and output.get("loop") is not None:
        loop["output"] = _from_inner(loops.get(str(output["loop"]))) | output
    return loop


def _changed(data: Any, place: tuple[str, ...], change: Callable[[Any], Any]) -> Any:
    """A copy of `data` with what stands at `place` changed, if anything does."""
    if not place:
        return change(data)
    if not isinstance(data, dict) or place[0] not in data:
        return data
    return data | {place[0]: _changed(data[place[0]], place[1:], change)}


def _from_inner(inner: Any) -> dict[str, Any]:
    """The defaults of an output that is `inner`'s setpoint. What is wrong in `inner` is reported there."""
    try:
        low, high = sorted(map(spelling.number, inner.get("setpoint_limits") or inner["pv"]["range"]))
        unit = inner["pv"].get("unit")
    except (AttributeError, KeyError, TypeError, ValueError):
        return {"range": UNKNOWN}
    return {"range": (low, high) if low < high else UNKNOWN, "unit": unit if isinstance(unit, str) else ""}
