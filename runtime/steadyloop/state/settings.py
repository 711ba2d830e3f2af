"""A loop's settings: the file's values under what was changed while it ran.

A record also holds what the file said when it was stored. Where the file now says something else, it was edited since,
and the edit wins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from steadyloop.config.cascades import outer_loops
from steadyloop.config.loop import LoopConfig
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.state.codec import decode, encode
from steadyloop.state.design import MODEL_KEYS, Design, design_problem, file_design
from steadyloop.terms.messages import Operating
from steadyloop.tuning.problem import Problem

Record = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    operating: Operating
    applied: Design  # the design in force
    draft: Design  # the design that the next retune will use
    problem: Problem | None  # of `applied`; None under fixed gains, and before a first retune gives a model
    law: Law | None

    @property
    def needs_tuning(self) -> bool:
        return self.problem is not None and self.law is None


def from_file(loop: LoopConfig) -> Settings:
    design = file_design(loop)
    return Settings(Operating(loop.mode, loop.setpoint), design, design, loop.problem(), loop.fixed_law())


def to_record(loop: LoopConfig, settings: Settings) -> Record:
    return {
        "file": _file_values(loop),
        "mode": settings.operating.mode,
        "setpoint": settings.operating.setpoint,
        "manual_output": settings.operating.manual_output,
        "applied": settings.applied,
        "draft": settings.draft,
        "problem": encode(settings.problem),
        "law": encode(settings.law),
    }


def restore(
    config: Config, records: dict[str, Record], warn: Callable[[str, str], None] = lambda *_: None
) -> dict[str, Settings]:
    """`warn` gets a loop's name and a message for each stored value that cannot be kept."""
    inner = outer_loops(config)
    return {
        name: _restore(loop, records[name], name in inner, partial(warn, name)) if name in records else from_file(loop)
        for name, loop in config.loops.items()
    }


def _file_values(loop: LoopConfig) -> Record:
    output = loop.output
    location = output.location and output.location.model_dump(mode="json", exclude_defaults=True)
    return {
        "mode": loop.mode,
        "setpoint": loop.setpoint,
        "output": [output.device, output.loop, location, encode(output.range), encode(output.raw)],
        "gains": loop.gains and [loop.gains.kp, loop.gains.ki, loop.gains.kd],
        "tuning": loop.model is not None and loop.tuning is not None,
        **file_design(loop),
    }


def _restore(loop: LoopConfig, record: Record, is_inner: bool, warn: Callable[[str], None]) -> Settings:
    now = _file_values(loop)
    edits = {key for key in now if key not in record["file"] or record["file"][key] != now[key]}

    def merged(stored: Design) -> Design:
        # Numbers of the file's model mean nothing in a model of another kind.
        whole_model = not edits.isdisjoint(MODEL_KEYS) and stored["model.kind"] != now["model.kind"]
        taken = edits.union(MODEL_KEYS) if whole_model else edits
        return {key: now[key] if key in taken else stored[key] for key in file_design(loop)}

    applied, draft = merged(record["applied"]), merged(record["draft"])
    problem, law = None, loop.fixed_law()
    if now["tuning"] or (record["problem"] is not None and edits.isdisjoint({"gains", "tuning"})):
        try:
            problem = design_problem(loop, applied)
        except ValueError as error:
            warn(f"the stored design does not fit the edited file ({error}), so the file's is used")
            applied, problem = file_design(loop), loop.problem()
        if problem is not None:
            law = decode(record["law"]) if encode(problem) == record["problem"] else None

    mode = loop.mode if "mode" in edits else record["mode"]
    if mode == "cascade" and not is_inner:
        mode = loop.mode
    if problem is None and law is None:
        mode = "manual"
    setpoint = loop.setpoint if "setpoint" in edits else record["setpoint"]
    low, high = loop.setpoint_range
    if setpoint is not None and not low <= setpoint <= high:
        warn(f"the stored setpoint {setpoint:g} is outside the file's limits, so the nearest inside them is used")
        setpoint = min(max(setpoint, low), high)
    manual_output = record["manual_output"] if mode == "manual" and "output" not in edits else None
    return Settings(Operating(mode, setpoint, manual_output), applied, draft, problem, law)
