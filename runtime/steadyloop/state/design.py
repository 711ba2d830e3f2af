"""A loop's design: the values of its model and tuning that an engineer can change while it runs.

A design is flat, keyed as below. None is a value that is not set: no limit, no such step, no model yet.
"""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from steadyloop.config.loop import LoopConfig, TuningConfig
from steadyloop.config.process import FirstOrderConfig, IntegratingConfig, SecondOrderConfig
from steadyloop.control.models import FirstOrder, Model, SecondOrder
from steadyloop.tuning.problem import Limits, Problem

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
MODEL_KEYS = ("model.kind", "model.gain", *_LAGS, "model.dead_time")
_LIMITS = tuple(field.name for field in fields(Limits))
_STEPS = ("load_step", "setpoint_step")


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
    tuning = loop.tuning or TuningConfig()
    design = model_design(loop.process(loop.model) if loop.model else None)
    design["uncertainty"] = tuning.uncertainty
    if loop.controller == "flexible":
        design["lambda"] = tuning.lambda_
        for side, auxiliary in loop.auxiliaries.items():
            design |= {f"{side}.share": auxiliary.share, f"{side}.start": auxiliary.start}
        return design
    design |= {key: getattr(tuning, key) for key in _STEPS}
    return design | {f"limits.{name}": getattr(tuning.limits, name) for name in _LIMITS}


def design_problem(loop: LoopConfig, design: Mapping[str, Any]) -> Problem:
    """The tuner's problem for this loop under `design`. Raises a ValueError that names what is wrong or missing."""
    tuning = (loop.tuning or TuningConfig()).model_copy(update={"uncertainty": design["uncertainty"] or 0.0})
    changes: dict[str, Any] = {"model": _model_section(design), "gains": None}
    if loop.controller == "flexible":
        changes["tuning"] = tuning.model_copy(update={"lambda_": design["lambda"]})
        sides = {
            side: auxiliary.model_copy(update={key: design[f"{side}.{key}"] for key in ("share", "start")})
            for side, auxiliary in loop.auxiliaries.items()
        }
        changes["auxiliary"] = loop.auxiliary.model_copy(update=sides)
    else:
        limits = tuning.limits.model_copy(update={name: design[f"limits.{name}"] for name in _LIMITS})
        steps = {key: design[key] for key in _STEPS}
        changes["tuning"] = tuning.model_copy(update={"limits": limits, **steps})
    problem = loop.model_copy(update=changes).problem()
    assert problem is not None
    return problem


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
        kind=kind, gain=design["model.gain"], dead_time=design["model.dead_time"] or 0.0, **values
    )


def edited(loop: LoopConfig, design: Design, changes: Design) -> Design:
    """`design` with `changes`. Raises ValueError for a value that no other edit could make right.

    Whether the values fit together is left to the retune, since a client may write them one at a time.
    """
    result = design | {key: None if _unsets(loop, key, design[key], value) else value for key, value in changes.items()}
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
        probe |= dict.fromkeys(_STEPS, 1.0)
    if probe["model.kind"] is None:
        probe |= model_design(FirstOrder(1.0, 1.0))
    for key in changes:
        value = result[key]
        if isinstance(value, float) and key in _LAGS:
            FirstOrder(1.0, value)
        elif isinstance(value, float) and key.endswith(".start"):
            low, high = loop.output.range
            if not low <= value <= high:
                raise ValueError(f"{key} must be in the primary's range, {low:g} to {high:g}, not {value:g}")
        elif isinstance(value, float):
            design_problem(loop, probe | {key: value})
    return result


def stand_in(loop: LoopConfig, key: str) -> float | str:
    """What a key that is not set shows to a client that has no word for that."""
    if key.startswith("limits."):
        return math.inf
    if key.endswith(".start"):
        return sum(loop.output.range) / 2  # the tuner's default
    return "" if key == "model.kind" else 0.0


def _unsets(loop: LoopConfig, key: str, old: Value, new: Value) -> bool:
    """A stand-in that is written back changes nothing. It also clears a key that is optional and cannot take it."""
    clears = key.startswith("limits.") or key in (*_STEPS, *_LAGS, "lambda", "model.kind")
    return new == stand_in(loop, key) and (old is None or clears)
