"""A loop's settings: the file's values under what was changed while it ran.

A record also holds what the file said when it was stored. Where the file now says something else, it was edited since,
and the edit wins.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from steadyloop.config.cascades import outer_loops
from steadyloop.config.loop import LoopConfig
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.settings.codec import decode, encode
from steadyloop.settings.design import (
    ALARM_KEYS,
    BESIDE_THE_GAINS,
    GUARD_KEYS,
    MODEL_KEYS,
    Design,
    check_alarms,
    check_guard,
    design_problem,
    designed,
    file_design,
    guard_bounds,
    with_guard,
)
from steadyloop.settings.store import Record
from steadyloop.terms.keys import KEYS
from steadyloop.terms.messages import Operating
from steadyloop.tuning.problem import Problem

Warn = Callable[[str], None]

#: An edit of one of these keys of `_file_values` replaces typed gains.
_SOURCE_OF_GAINS = {"gains", "tuning", "controller"}
_OF_THE_OUTPUT = {"clamps", "stages", "output_step", "min_move", "pulse_cycle", "pulse_span", "pulse_least"}
UNJUDGED = "The stored gains have not been judged yet."


class Gains(NamedTuple):
    """A law, and what it came from."""

    applied: Design
    problem: Problem | None
    law: Law | None


@dataclass(frozen=True)
class Settings:
    operating: Operating
    applied: Design  # the design in force
    draft: Design  # the design that the next retune will use
    problem: Problem | None  # of `applied`; None under fixed or typed gains, and before a first retune gives a model
    law: Law | None  # with the guard of `applied`
    previous: Gains | None = None  # before the last retune or typed gains; the law has no guard
    lost: bool = False  # the stored settings were damaged, and no operator has taken the loop in hand since
    doubt: str | None = None  # why gains that an older release stored break today's rules; or `UNJUDGED`

    @property
    def needs_tuning(self) -> bool:
        return self.problem is not None and self.law is None

    @property
    def gains(self) -> Gains:
        return Gains(self.applied, self.problem, self.law)

    @property
    def previous_law(self) -> Law | None:
        return self.previous.law if self.previous else None

    def under(self, loop: LoopConfig, gains: Gains) -> "Settings":
        """These settings with `gains` in force, and the guard of their design in the law."""
        law = gains.law and with_guard(designed(loop, gains.applied), gains.law)
        same = law and self.law and replace(law, guard=self.law.guard) == self.law and gains.problem == self.problem
        return replace(self, applied=gains.applied, problem=gains.problem, law=law, doubt=self.doubt if same else None)


def from_file(loop: LoopConfig) -> Settings:
    design, law = file_design(loop), loop.fixed_law()
    return Settings(Operating(loop.mode, loop.setpoint), design, design, loop.problem(), law and with_guard(loop, law))


def to_record(loop: LoopConfig, settings: Settings, held_share: float | None = None) -> Record:
    """`held_share` serves the next start only."""
    operating = settings.operating
    return {
        "file": _file_values(loop),
        **vars(operating),
        "manual_output": operating.manual_output if operating.mode == "manual" else None,
        "held_share": held_share,
        "draft": settings.draft,
        **_gains_record(settings.gains),
        "previous": settings.previous and _gains_record(settings.previous),
        "lost": settings.lost,
        "doubt": settings.doubt,
    }


def _gains_record(gains: Gains) -> Record:
    law = gains.law and replace(gains.law, guard=None)  # which follows from the design and the file
    return {"applied": gains.applied, "problem": encode(gains.problem), "law": encode(law)}


def restore(
    config: Config,
    records: Mapping[str, Record],
    warn: Callable[[str, str], None] = lambda *_: None,
    *,
    damaged: bool = False,
) -> dict[str, Settings]:
    """`warn` gets a loop's name and a message for each stored value that cannot be kept.

    If the store is `damaged`, a loop with no record may have been left in manual, so that is how it starts.
    """
    inner, settings = outer_loops(config), {}
    for name, loop in config.loops.items():
        if name in records:
            settings[name] = restore_loop(loop, records[name], name in inner, partial(warn, name))
        elif damaged:
            settings[name] = replace(from_file(loop), operating=Operating("manual", loop.setpoint), lost=True)
        else:
            settings[name] = from_file(loop)
    return settings


def _file_values(loop: LoopConfig) -> Record:
    output, fixed = loop.output, loop.fixed_law()
    location = output.location and output.location.model_dump(mode="json", exclude_defaults=True)
    return {
        "mode": loop.mode,
        "setpoint": loop.setpoint,
        "ratio": loop.remote_setpoint and loop.remote_setpoint.ratio,
        "output": [output.device, output.loop, location, encode(output.range), encode(output.raw)],
        "gains": fixed and [fixed.kp, fixed.ki, fixed.kd],
        "tuning": loop.model is not None and loop.tuning is not None,
        "aims": loop.tuning and loop.tuning.model_dump(mode="json", exclude_defaults=True),
        "controller": loop.controller,
        **_shape(loop),
        **file_design(loop),
    }


def _shape(loop: LoopConfig) -> dict[str, Any]:
    """The fields of a law that the file gives beside the gains."""
    return {
        "pv_filter": loop.pv.filter,
        "filter_lags": loop.pv.filter_lags,
        "derivative_filter": loop.derivative_filter,
        "setpoint_weight": loop.setpoint_weight or 0.0,
    }


def restore_loop(loop: LoopConfig, record: Record, is_inner: bool, warn: Warn) -> Settings:
    """A key that an older release did not store counts as not set."""
    now = _file_values(loop)
    edits = {key for key in now if record["file"].get(key) != now[key]}
    gains, previous = _restore_gains(loop, record, now, edits, warn), None
    if record.get("previous") and edits <= {"mode", "setpoint", "ratio", "output", *BESIDE_THE_GAINS}:
        previous = _restore_gains(loop, record["previous"], now, edits, lambda _: None)

    mode = loop.mode if "mode" in edits else record["mode"]
    if mode == "cascade" and not (is_inner or loop.remote_setpoint):
        mode = loop.mode
    if gains.problem is None and gains.law is None:
        mode = "manual"
    setpoints = [loop.setpoint, record["setpoint"]] if "setpoint" in edits else [record["setpoint"], loop.setpoint]
    share = record.get("held_share") if loop.output.pulse else None
    output = record["manual_output"] if mode == "manual" else share
    operating = Operating(
        mode,
        _allowed_setpoint(loop, gains.applied, setpoints, warn),
        None if "output" in edits else output,
        None if "ratio" in edits else record.get("ratio"),
        () if "output" in edits or mode != "manual" else tuple(record.get("auxiliary", ())),
        {} if "output" in edits else record.get("memory", {}),
    )
    lost = bool(record.get("lost")) and "mode" not in edits
    draft = _merged(record["draft"], now, edits)
    settings = Settings(operating, {}, draft, None, None, previous if previous and previous.law else None, lost)
    unjudged = gains.law and record.get("doubt", UNJUDGED)
    return replace(settings.under(loop, gains), doubt=UNJUDGED if unjudged else None)


def _merged(stored: Design, now: Record, edits: set[str]) -> Design:
    # Numbers of the file's model mean nothing in a model of another kind.
    whole_model = not edits.isdisjoint(MODEL_KEYS) and stored["model.kind"] != now["model.kind"]
    taken = edits.union(MODEL_KEYS) if whole_model else edits
    return {key: now[key] if key in taken else stored.get(key) for key in now if key in KEYS}


def _restore_gains(loop: LoopConfig, stored: Record, now: Record, edits: set[str], warn: Warn) -> Gains:
    """The law is None where the problem has changed, and must be tuned again."""
    applied, law = _merged(stored["applied"], now, edits), decode(stored["law"])
    for what, keys, check in (
        ("guard", GUARD_KEYS, partial(check_guard, loop)),
        ("alarm level", ALARM_KEYS, check_alarms),
    ):
        try:
            check(applied)
        except ValueError as error:
            warn(f"the stored {what} does not fit the edited file ({error}), so the file's is used")
            applied |= {key: now[key] for key in keys}
    overruled = _SOURCE_OF_GAINS.union(("aims", *MODEL_KEYS) if now["tuning"] else ())
    try:
        if law and stored["problem"] is None and edits.isdisjoint(overruled):
            return Gains(applied, None, _reshaped(designed(loop, applied), law, edits))
        if now["tuning"] or (stored["problem"] is not None and edits.isdisjoint({"gains", "tuning"})):
            problem = design_problem(loop, applied)
            return Gains(applied, problem, law if _same_problem(problem, stored["problem"]) else None)
        return Gains(applied, None, designed(loop, applied).fixed_law())
    except ValueError as error:
        warn(f"the stored design does not fit the edited file ({error}), so the file's is used")
        return from_file(loop).gains


def _same_problem(problem: Problem, stored: Record | None) -> bool:
    """Release 0.1 stored no clamps, and the output's stages in another form. Its gains go on, and are judged anew."""
    now = encode(problem)
    if stored is None or "clamps" in stored:
        return bool(now == stored)
    return all(now.get(key) == stored.get(key) for key in (now.keys() | stored.keys()) - _OF_THE_OUTPUT)


def _reshaped(loop: LoopConfig, law: Law, edits: set[str]) -> Law:
    """Typed gains stay, and take what was edited around them."""
    changes = {field: value for field, value in _shape(loop).items() if field in edits}
    if "pv_filter" in edits:
        changes["filter_lags"] = loop.pv.filter_lags
    if law.model and loop.model and not edits.isdisjoint(MODEL_KEYS):
        changes["model"] = loop.process(loop.model)
    return replace(law, **changes)


def _allowed_setpoint(loop: LoopConfig, design: Design, choices: list[float | None], warn: Warn) -> float | None:
    """The first of `choices`, unless the limits or the guard forbid it."""
    if (wanted := choices[0]) is None:
        return None
    (low, high), (bottom, top) = loop.setpoint_range, guard_bounds(design)
    near = [min(max(choice, low), high) for choice in choices if choice is not None]
    # On its bound, the guard would act all the time, so that is the last choice.
    setpoint = next((each for each in near if bottom <= each <= top), min(max(near[0], bottom), top))
    if setpoint != wanted:
        where = "the file's limits" if setpoint == near[0] else "the guard"
        warn(f"the setpoint {wanted:g} is outside {where}, so {setpoint:g} is used")
    return setpoint
