"""An operator's change of mode, setpoint, output or ratio, judged with no I/O."""

import math
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

from steadyloop.config.checks import faults
from steadyloop.config.loop import LoopConfig
from steadyloop.terms.commands import read_arguments
from steadyloop.terms.messages import Operating
from steadyloop.terms.refusal import Reason, Refusal, within
from steadyloop.terms.wording import words

#: The commands that change `Operating`, each with its action in the scan.
ACTIONS = {
    "mode": "set_mode",
    "output": "set_output",
    "high_output": "set_auxiliary",
    "low_output": "set_auxiliary",
    "setpoint": "set_setpoint",
    "ratio": "set_ratio",
}


def first_operating(loop: LoopConfig) -> Operating:
    """With nothing stored. An override that starts in manual limits nothing."""
    return Operating(loop.mode, loop.setpoint, loop.output.no_limit if loop.mode == "manual" else None)


def manual_values(loop: LoopConfig, now: Operating) -> dict[str, float | None]:
    """For each output, by the command that sets it: where the operator wants it. None is wherever it is."""
    values = (now.manual_output, *now.auxiliary) if now.mode == "manual" else ()
    commands = (label.replace(" ", "_") for label in loop.labelled_outputs)
    return dict(zip(commands, chain(values, repeat(None)), strict=False))


def operated(
    loop: LoopConfig, now: Operating, command: str, value: object, *, outer: str | None, has_gains: bool = True
) -> Operating:
    """`now` after one of `ACTIONS`. Raises a Refusal. `outer` is the loop that sets this one's setpoint in cascade."""
    new: Any = read_arguments(command, {"value": value})["value"]
    if loop.watches and command not in ("setpoint", "ratio"):
        raise _not_now("this loop only watches, and writes nothing")
    match command:
        case "mode":
            if new == "cascade" and not (outer or loop.remote_setpoint):
                raise _not_now("this loop has no cascade: it has no outer loop and no remote_setpoint")
            if new != "manual" and not has_gains:
                raise _not_now("this loop has no gains yet: type them, or give it a model and retune")
            return now if new == now.mode else replace(now, mode=new, manual_output=None, auxiliary=())
        case "output" | "high_output" | "low_output":
            if (point := loop.labelled_outputs.get(words(command))) is None:
                raise Refusal(Reason.UNKNOWN, f"this loop has no {words(command)}")
            within(f"the {words(command)}", new, point.range, point.unit)
            if now.mode != "manual":
                raise _not_now(f"the output can be set in manual only, and this is {now.mode}")
            primary, *auxiliary = (manual_values(loop, now) | {command: new}).values()
            return replace(now, manual_output=primary, auxiliary=tuple(auxiliary))
        case "setpoint":
            within("the setpoint", new, loop.setpoint_range, loop.pv.unit)
            if now.mode == "cascade":
                raise _not_now(f"in cascade, the setpoint comes from {outer or 'the point remote_setpoint'}")
            for keys, message in faults(loop.model_copy(update={"setpoint": new})):
                if keys == ("setpoint",):
                    raise Refusal(Reason.OUT_OF_RANGE, f"the setpoint {message}")
            return replace(now, setpoint=new)
        case _:
            if loop.remote_setpoint is None:
                raise _not_now("this loop has no remote_setpoint, so it has no ratio")
            if not math.isfinite(new):
                raise Refusal(Reason.OUT_OF_RANGE, f"the ratio must be a finite number, not {new:g}")
            return replace(now, ratio=new)


def _not_now(why: str) -> Refusal:
    return Refusal(Reason.WRONG_STATE, why)
