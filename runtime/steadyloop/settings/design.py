"""A loop's design: the values that an engineer can change while it runs.

A design is flat, with the keys of `terms/keys.py`. None is a value that is not set: no limit, no model yet. It is a
patch on the loop's section of the file, and the file's own rules judge the result. All else follows from that section.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from steadyloop.config import spelling
from steadyloop.config.checks import faults
from steadyloop.config.checks.loops import NEED_AN_OUTPUT
from steadyloop.config.errors import WrongKey
from steadyloop.config.loop import LoopConfig, WeightsConfig
from steadyloop.config.patch import patched, section_at
from steadyloop.config.values import Section, keys_of, once
from steadyloop.control.law import Law
from steadyloop.control.models import FirstOrder, Model
from steadyloop.control.predictor import lags_of
from steadyloop.terms.keys import KEYS
from steadyloop.tuning.problem import Problem

Value = float | str | None
Design = dict[str, Value]

GAINS = ("kp", "ki", "kd")
KINDS = ("integrating", "first_order", "second_order")  # with no lag, one and two
_LAGS = ("model.time_constant", "model.time_constant_2")
MODEL_KEYS = tuple(key for key in KEYS if key.startswith("model."))
GUARD_KEYS = tuple(key for key in KEYS if key.startswith("guard."))
ALARM_KEYS = tuple(key for key in KEYS if key.startswith("alarms."))
#: The gains do not depend on these.
BESIDE_THE_GAINS = frozenset(key for key, row in KEYS.items() if not row.tunes)
_DRAFT_OF = {row.file: key for key, row in KEYS.items()}


def model_design(model: Model | None) -> Design:
    """The keys that describe `model`."""
    design: Design = dict.fromkeys(MODEL_KEYS)
    if model is not None:
        design |= {"model.kind": model.kind, "model.gain": model.gain, "model.dead_time": model.dead_time}
        design |= zip(_LAGS, lags_of(model), strict=False)
    return design


@once
def file_design(loop: LoopConfig) -> Design:
    """The design as the file gives it. Its keys are all that this loop has."""
    design: dict[str, Any] = model_design(loop.process(loop.model) if loop.model else None)
    sections: dict[str, Section | None] = {}
    for key, row in KEYS.items():
        if key not in design and row.flexible in (None, loop.controller == "flexible"):
            place, _, name = row.file.rpartition(".")
            if place not in sections:
                sections[place] = section_at(loop, place)
            if section := sections[place]:
                design[key] = getattr(section, keys_of(type(section))[name].attribute)
    if "filter" in design and "filter" not in loop.pv.model_fields_set:
        design["filter"] = None  # which leaves it to the tuner
    if isinstance(weights := design.get("weights"), WeightsConfig):
        design["weights"] = _weights_text(dict(weights))
    return design


@once
def draftable(loop: LoopConfig) -> list[str]:
    """The keys of its design that this loop can take a value for."""
    return [key for key in file_design(loop) if loop.has_output or KEYS[key].file.split(".")[0] not in NEED_AN_OUTPUT]


def differing(design: Design, other: Mapping[str, Any]) -> list[str]:
    return [key for key, value in design.items() if other[key] != value]


def design_patch(loop: LoopConfig, design: Mapping[str, Any]) -> dict[str, Any]:
    """What must change in the file for it to hold `design`. Raises ValueError for a model that is only half given."""
    changed = differing(file_design(loop), design)
    patch = {KEYS[key].file: design[key] for key in changed if key not in MODEL_KEYS}
    if model_keys := [key for key in changed if key in MODEL_KEYS]:
        model = _model_section(design)
        if model and loop.model and (loop.model.kind == model["kind"] or model_keys == ["model.dead_time"]):
            paths = ("model.time_constants" if key in _LAGS and design[_LAGS[1]] else key for key in model_keys)
            patch = {path: model[path.removeprefix("model.")] for path in paths} | patch
        else:
            patch = {"model": model} | patch
    if "weights" in changed:
        patch["tuning.weights"] = _weights_section(design["weights"])
    if loop.guard and all(design[key] is None for key in GUARD_KEYS):
        patch["guard"] = None
    return patch


def designed(loop: LoopConfig, design: Mapping[str, Any]) -> LoopConfig:
    """The loop as if its file held `design`. Raises ValueError for a value that is wrong in itself."""
    return patched(loop, design_patch(loop, design))


def gains_patch(loop: LoopConfig, own: Law | None) -> dict[str, Any]:
    """What must change for the loop to run on these gains of its own, or with None to be tuned."""
    if own is None:
        empty = not (loop.tuning and loop.tuning.model_dump(exclude_defaults=True))
        return {"gains": None} | ({"tuning.uncertainty": 0.0} if empty else {})  # an empty section is no section
    fixed, patch = loop.fixed_law(), dict[str, Any]()
    if any(getattr(own, key) != getattr(fixed, key, None) for key in GAINS):
        patch["gains"] = {key: getattr(own, key) for key in GAINS if key != "kd" or own.kd}
    if loop.tuning:
        patch["gains.over_tuning"] = True
    shape = {"pv.filter": "pv_filter", "pv.filter_lags": "filter_lags"}
    if own.controller == "pid":
        shape["setpoint_weight"] = "setpoint_weight"
        if own.kd and own.derivative_filter is not None:
            shape["derivative_filter"] = "derivative_filter"
    return patch | {
        key: getattr(own, field) for key, field in shape.items() if getattr(own, field) != loop.shape[field]
    }


def judged(
    loop: LoopConfig, design: Mapping[str, Any], *, tuned: bool, own: Law | None = None, setpoint: float | None = None
) -> LoopConfig:
    """The loop with `design`: to be `tuned`, on its `own` gains, or with no gains yet.

    Raises a ValueError if the file's rules refuse that. It starts with the draft at fault. With no `setpoint`, the
    rules on the setpoint are skipped.
    """
    try:
        as_it_will_run = {"setpoint": setpoint, "watch": loop.watch and not (tuned or own)}
        loop = designed(loop, design).model_copy(update=as_it_will_run)
        if tuned and loop.model is None:
            raise WrongKey("model.gain", _NO_MODEL)
        if tuned or own:
            loop = patched(loop, gains_patch(loop, own))
        elif loop.has_output:  # without one, a file may not even hold `tuning` for later
            loop = patched(loop, {"gains": None, "tuning": None, "mode": "manual"})
        for keys, message in faults(loop):
            if keys != ("setpoint",) or setpoint is not None:
                raise WrongKey(".".join(map(str, keys)), message)
    except WrongKey as fault:
        name = _DRAFT_OF.get(fault.key, fault.key.removeprefix("gains."))
        raise ValueError(fault.message if name == "tuning" else f"{name} {fault.message}") from None
    return loop


def design_problem(loop: LoopConfig, design: Mapping[str, Any]) -> Problem:
    """The tuner's problem for this loop under `design`. Raises a ValueError that names what is wrong or missing."""
    problem = judged(loop, design, tuned=True).problem()
    assert problem is not None
    return problem


def with_guard(loop: LoopConfig, law: Law) -> Law:
    """`law` as the scan runs it: with the loop's guard."""
    return replace(law, guard=loop.guard_law()) if loop.guard or law.guard else law


def reshaped(loop: LoopConfig, law: Law, fields: Collection[str]) -> Law:
    """Gains that stay take the loop's model, and these fields of its `shape`. Filters that a tuner chose stay too."""
    fields = {*fields, "filter_lags"} if "pv_filter" in fields else fields
    changes = {field: value for field, value in loop.shape.items() if field in fields}
    if law.controller == "smith" and loop.model:
        changes["model"] = loop.process(loop.model)
    return replace(law, **changes)


def edited(loop: LoopConfig, design: Design, changes: Design, setpoint: float | None = None) -> Design:
    """`design` with `changes`. Raises ValueError for a value that no other edit could make right.

    Whether the values fit together is judged when they are applied, since a client may write them one at a time.
    """
    result = design | {key: None if _unsets(loop, key, design[key], value) else value for key, value in changes.items()}
    if isinstance(weights := _weights_section(result.get("weights")), dict):
        result["weights"] = _weights_text(weights)
    elif weights:
        result["weights"] = weights
    if (kind := result["model.kind"]) is not None:
        if kind not in KINDS:
            raise ValueError(f"model.kind must be one of {', '.join(KINDS)}")
        for place, key in enumerate(_LAGS, 1):
            if place > KINDS.index(kind):
                if key in changes and result[key] is not None:
                    raise ValueError(f"{key} does not apply to a model of kind {kind}: change model.kind first")
                result[key] = None
            elif key in changes and result[key] is None and "model.kind" not in changes:
                raise ValueError(f"{key} must be positive in a model of kind {kind}")
    # Each value is tried alone, in a design that is known to be valid.
    sound = file_design(loop) | dict.fromkeys(BESIDE_THE_GAINS & design.keys())
    if loop.has_output:
        sound |= model_design(FirstOrder(1.0, 1.0))
        sound |= {step: 1.0 for step in ("load_step", "setpoint_step") if step in design}
    for key in changes:
        if key in GUARD_KEYS and result[key] is not None:
            unknown = model_design(None) if result["model.gain"] is None else {}
            judged(loop, sound | unknown | {each: result[each] for each in GUARD_KEYS}, tuned=False, setpoint=setpoint)
        elif result[key] is not None and key != "model.kind":
            judged(loop, sound | {_LAGS[0] if key in _LAGS else key: result[key]}, tuned=loop.has_output)
    return result


def stand_in(loop: LoopConfig, key: str) -> float | str:
    """What a key that is not set shows to a client that has no word for that."""
    unset = KEYS[key].unset
    return sum(loop.output.control_range) / 2 if unset is None else unset


def _unsets(loop: LoopConfig, key: str, old: Value, new: Value) -> bool:
    """A stand-in that is written back changes nothing. It also clears a key that is optional and cannot take it."""
    return new == stand_in(loop, key) and (old is None or KEYS[key].clears)


_NO_MODEL = "is not set: enter it, or find the model with a bump test"


def _model_section(design: Mapping[str, Any]) -> dict[str, Any] | None:
    if all(design[key] is None for key in MODEL_KEYS):
        return None
    # A loop that is being commissioned may have been given numbers and no kind.
    kind = design["model.kind"] or KINDS[sum(design[key] is not None for key in _LAGS)]
    lag_keys = _LAGS[: KINDS.index(kind)]
    for key in ("model.gain", *lag_keys):
        if design[key] is None:
            raise WrongKey(key, _NO_MODEL)
    lags = [design[key] for key in lag_keys]
    named = {"time_constants": lags} if len(lags) == 2 else {"time_constant": lags[0]} if lags else {}
    return {"kind": kind, "gain": design["model.gain"], **named, "dead_time": design["model.dead_time"] or 0.0}


def _weights_section(value: Value) -> dict[str, float] | str | None:
    """A design has them as one text, so that each of its keys is one value."""
    if value is None:
        return None
    if (text := str(value).strip().lower()) in ("tight", "averaging"):
        return text
    try:
        error, output_rate = map(spelling.number, text.split(":"))
        return dict(WeightsConfig(error=error, output_rate=output_rate))
    except ValueError:
        raise ValueError("weights must be tight, averaging, or two positive numbers such as 1:20") from None


def _weights_text(weights: Mapping[str, float]) -> str:
    return f"{weights['error']:.12g}:{weights['output_rate']:.12g}"
