"""A loop's design: the values that an engineer can change while it runs.

A design is flat, with the keys of `terms/keys.py`. None is a value that is not set: no limit, no model yet.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, reduce
from itertools import pairwise
from typing import Any

from steadyloop.config import spelling
from steadyloop.config.loop import GuardConfig, LoopConfig, TuningConfig, WeightsConfig
from steadyloop.config.process import FirstOrderConfig, IntegratingConfig, SecondOrderConfig
from steadyloop.control.law import Law
from steadyloop.control.models import FirstOrder, Model, SecondOrder
from steadyloop.terms.keys import KEYS
from steadyloop.tuning.problem import Problem

Value = float | str | None
Design = dict[str, Value]

#: Each kind of model, with its section of the file and the keys of its lags.
_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "integrating": (IntegratingConfig, ()),
    "first_order": (FirstOrderConfig, ("model.time_constant",)),
    "second_order": (SecondOrderConfig, ("model.time_constant", "model.time_constant_2")),
}
KINDS = tuple(_KINDS)
_LAGS = _KINDS["second_order"][1]
MODEL_KEYS = tuple(key for key in KEYS if key.startswith("model."))
GUARD_KEYS = ("guard.low", "guard.high")
_LEVELS = ("alarms.low_low", "alarms.low", "alarms.high", "alarms.high_high")
ALARM_KEYS = (*_LEVELS, "alarms.deviation")
#: The gains do not depend on these.
BESIDE_THE_GAINS = frozenset((*GUARD_KEYS, *ALARM_KEYS))
#: For each key outside the model, the attributes that lead to it from a `LoopConfig`.
_PATHS = {key: row.file.replace("lambda", "lambda_").split(".") for key, row in KEYS.items() if key not in MODEL_KEYS}
_OPTIONAL_SECTIONS = {"tuning": cache(TuningConfig), "guard": cache(GuardConfig)}


def model_design(model: Model | None) -> Design:
    """The keys that describe `model`."""
    design: Design = dict.fromkeys(MODEL_KEYS)
    if model is not None:
        design |= {"model.kind": model.kind, "model.gain": model.gain, "model.dead_time": model.dead_time}
    if isinstance(model, FirstOrder):
        design["model.time_constant"] = model.time_constant
    elif isinstance(model, SecondOrder):
        design |= zip(_LAGS, model.time_constants, strict=True)
    return design


def file_design(loop: LoopConfig) -> Design:
    """The design as the file gives it. Its keys are all that this loop has."""
    design = model_design(loop.process(loop.model) if loop.model else None)
    rest: dict[str, Any] = {key: reduce(_part, path, loop) for key, path in _PATHS.items() if _has(loop, key)}
    if "filter" in rest and "filter" not in loop.pv.model_fields_set:
        rest["filter"] = None
    if isinstance(weights := rest.get("weights"), WeightsConfig):
        rest["weights"] = _weights_text(weights)
    return design | rest


def weights_section(value: Value) -> WeightsConfig | str | None:
    """The weights of a design as the file has them. Raises ValueError."""
    if value is None:
        return None
    if (text := str(value).strip().lower()) in ("tight", "averaging"):
        return text
    try:
        error, output_rate = map(spelling.number, text.split(":"))
        return WeightsConfig(error=error, output_rate=output_rate)
    except ValueError:
        raise ValueError("weights must be tight, averaging, or two positive numbers such as 1:20") from None


def _weights_text(weights: WeightsConfig | str | None) -> str | None:
    return f"{weights.error:.12g}:{weights.output_rate:.12g}" if isinstance(weights, WeightsConfig) else weights


def _has(loop: LoopConfig, key: str) -> bool:
    _, side, *_ = path = _PATHS[key]
    if path[0] == "auxiliary":
        return getattr(loop.auxiliary, side) is not None
    return key == "uncertainty" or key in ALARM_KEYS or (key == "lambda") == (loop.controller == "flexible")


def _part(section: Any, name: str) -> Any:
    part = getattr(section, name)
    return _OPTIONAL_SECTIONS[name]() if part is None and name in _OPTIONAL_SECTIONS else part


def _with(section: Any, path: list[str], value: object) -> Any:
    inner = _with(_part(section, path[0]), path[1:], value) if path[1:] else value
    return section.model_copy(update={path[0]: inner})


def designed(loop: LoopConfig, design: Mapping[str, Any]) -> LoopConfig:
    """The loop as if its file held `design`. Raises a ValueError for a model that is only half given."""
    file = file_design(loop)
    changed = [key for key in file if design[key] != file[key]]
    for key in changed:
        if key == "weights":
            loop = _with(loop, _PATHS[key], weights_section(design[key]))
        elif key == "filter" and design[key] is None:
            loop = _with(loop, _PATHS[key], 0.0)
            loop.pv.model_fields_set.discard("filter")  # which leaves it to the tuner
        elif key in _PATHS:
            unset = None if KEYS[key].clears else KEYS[key].unset
            loop = _with(loop, _PATHS[key], unset if design[key] is None else design[key])
    if any(key in MODEL_KEYS for key in changed):
        loop = loop.model_copy(update={"model": _model_section(design)})
    return loop


def design_problem(loop: LoopConfig, design: Mapping[str, Any]) -> Problem:
    """The tuner's problem for this loop under `design`. Raises a ValueError that names what is wrong or missing."""
    loop = designed(loop, design)
    sections = {"model": _model_section(design), "tuning": _part(loop, "tuning"), "gains": None}
    problem = loop.model_copy(update=sections).problem()
    assert problem is not None
    return problem


def with_guard(loop: LoopConfig, law: Law) -> Law:
    """`law` as the scan runs it: with the loop's guard."""
    return replace(law, guard=loop.guard_law())


def _model_section(design: Mapping[str, Any]) -> Any:
    # A loop that is being commissioned may have been given numbers and no kind.
    kind = design["model.kind"] or KINDS[sum(design[key] is not None for key in _LAGS)]
    section, lag_keys = _KINDS[kind]
    for key in ("model.gain", *lag_keys):
        if design[key] is None:
            raise ValueError(f"{key} is not set: enter it, or find the model with a bump test")
    lags = tuple(design[key] for key in lag_keys)
    values = {"time_constants": lags} if len(lags) == 2 else {"time_constant": lags[0]} if lags else {}
    return section.model_construct(
        kind=kind, gain=design["model.gain"], **values, dead_time=design["model.dead_time"] or 0.0
    )


def guard_bounds(design: Mapping[str, Any]) -> tuple[float, float]:
    """Infinite where there is no bound."""
    low, high = map(design.get, GUARD_KEYS)
    return -math.inf if low is None else low, math.inf if high is None else high


def check_guard(loop: LoopConfig, design: Mapping[str, Any], setpoint: float | None = None) -> None:
    """Raise a ValueError unless the guard of `design`, if it has one, can work on this loop at this setpoint."""
    (low, high), (bottom, top) = guard_bounds(design), loop.pv.range
    for key in GUARD_KEYS:
        if (bound := design.get(key)) is None:
            continue
        if design["model.gain"] is None:
            raise ValueError(f"{key} needs a model: enter one, or find it with a bump test")
        if loop.output.max_rate is None:
            raise ValueError(f"{key} needs output.max_rate, the valve's top speed: add that to the file")
        if not bottom <= bound <= top:
            raise ValueError(f"{key} must be inside the PV's range, {bottom:g} to {top:g}, not {bound:g}")
    if low >= high:
        raise ValueError(f"guard.low must be below guard.high, which is {high:g}, not {low:g}")
    if setpoint is not None and not low <= setpoint <= high:
        side = f"below guard.low, which is {low:g}" if setpoint < low else f"above guard.high, which is {high:g}"
        raise ValueError(f"the setpoint must be inside the guard, and {setpoint:g} is {side}")


def check_alarms(design: Mapping[str, Any]) -> None:
    """Raise a ValueError unless the alarm levels are in order."""
    for (lower, low), (upper, high) in pairwise((key, design[key]) for key in _LEVELS if design[key] is not None):
        if high <= low:
            raise ValueError(f"{upper} must be above {lower}, which is {low:g}, not {high:g}")


def edited(loop: LoopConfig, design: Design, changes: Design) -> Design:
    """`design` with `changes`. Raises ValueError for a value that no other edit could make right.

    Whether the values fit together is left to the retune, since a client may write them one at a time.
    """
    result = design | {key: None if _unsets(loop, key, design[key], value) else value for key, value in changes.items()}
    if "weights" in changes:
        result["weights"] = _weights_text(weights_section(result["weights"]))
    kind = result["model.kind"]
    if kind is not None and kind not in KINDS:
        raise ValueError(f"model.kind must be one of {', '.join(KINDS)}")
    for key in _LAGS:
        if isinstance(kind, str) and key not in _KINDS[kind][1]:
            if key in changes and result[key] is not None:
                raise ValueError(f"{key} does not apply to a model of kind {kind}: change model.kind first")
            result[key] = None
        elif kind is not None and key in changes and result[key] is None and "model.kind" not in changes:
            raise ValueError(f"{key} must be positive in a model of kind {kind}")
    # Each value is tried alone in a design that is known to be valid, so that the tuner's own checks judge it.
    probe = file_design(loop)
    if loop.controller != "flexible":
        probe |= {"load_step": 1.0, "setpoint_step": 1.0}
    if probe["model.kind"] is None:
        probe |= model_design(FirstOrder(1.0, 1.0))
    for key in changes:
        if not isinstance(value := result[key], float):
            continue
        if key in _LAGS:
            FirstOrder(1.0, value)
        elif key.endswith(".start"):
            low, high = loop.output.range
            if not low <= value <= high:
                raise ValueError(f"{key} must be in the primary's range, {low:g} to {high:g}, not {value:g}")
        elif key in ALARM_KEYS:
            if not (-math.inf if key in _LEVELS else 0) < value < math.inf:
                raise ValueError(f"{key} must be a {'finite' if key in _LEVELS else 'positive'} number, not {value:g}")
        elif key == "noise" and not 0 <= value <= loop.pv.span:
            raise ValueError(f"noise must be from 0 to the PV's span, {loop.pv.span:g}, not {value:g}")
        else:
            design_problem(loop, probe | {key: value})
    return result


def stand_in(loop: LoopConfig, key: str) -> float | str:
    """What a key that is not set shows to a client that has no word for that."""
    unset = KEYS[key].unset
    return sum(loop.output.control_range) / 2 if unset is None else unset


def _unsets(loop: LoopConfig, key: str, old: Value, new: Value) -> bool:
    """A stand-in that is written back changes nothing. It also clears a key that is optional and cannot take it."""
    return new == stand_in(loop, key) and (old is None or KEYS[key].clears)
