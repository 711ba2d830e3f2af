"""An operator's commands: setpoint, mode, output and ratio.

Each has a function that only judges its value, so that several changes can be judged before the first is made.
"""

import math
from dataclasses import replace

from steadyloop.settings.design import check_guard
from steadyloop.station.changes import Changes
from steadyloop.station.requests import Actor, Reason, Refusal, number, out_of_range, shown, within
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.signals import MODES, Mode


class Operate:
    def __init__(self, station: Station, changes: Changes) -> None:
        self._station = station
        self._changes = changes

    async def set_setpoint(self, actor: Actor, name: str, value: object) -> None:
        with self._changes.attempt(actor, "operator", name, "setpoint", value) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                change.old = shown(loop.setpoint)
                setpoint = valid_setpoint(loop, value, loop.mode)
                operating = replace(loop.settings.operating, setpoint=setpoint)
                await self._changes.commit(
                    loop, replace(loop.settings, operating=operating), ("set_setpoint", setpoint)
                )

    async def set_mode(self, actor: Actor, name: str, value: object) -> str | None:
        """`value` is a mode's name. Answers with a warning if the change could not be stored."""
        with self._changes.attempt(actor, "operator", name, "mode", value) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                change.old = loop.mode
                mode = valid_mode(loop, value, has_gains=loop.settings.law is not None)
                operating = loop.settings.operating
                if mode != operating.mode:
                    operating = replace(operating, mode=mode, setpoint=loop.setpoint, manual_output=None)
                # Whoever took the valve on a failing disk must also be able to give it back.
                urgent = mode == "manual" or "not_stored" in loop.problems
                settings = replace(loop.settings, operating=operating, lost=False)
                return await self._changes.commit(loop, settings, ("set_mode", mode), urgent=urgent)

    async def set_output(self, actor: Actor, name: str, value: object) -> str | None:
        """Answers with a warning if the change could not be stored."""
        with self._changes.attempt(actor, "operator", name, "output", value) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                change.old = shown(loop.sample and loop.sample.output)
                output = valid_output(loop, value, loop.mode)
                operating = replace(loop.settings.operating, manual_output=output)
                settings = replace(loop.settings, operating=operating, lost=False)
                return await self._changes.commit(loop, settings, ("set_output", output), urgent=True)

    async def set_ratio(self, actor: Actor, name: str, value: object) -> None:
        with self._changes.attempt(actor, "operator", name, "ratio", value) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                change.old = shown(loop.ratio)
                ratio = valid_ratio(loop, value)
                operating = replace(loop.settings.operating, ratio=ratio)
                await self._changes.commit(loop, replace(loop.settings, operating=operating), ("set_ratio", ratio))


def valid_setpoint(loop: LoopState, value: object, mode: Mode) -> float:
    setpoint = within("the setpoint", value, loop.config.setpoint_range, loop.config.pv.unit)
    if mode == "cascade":
        source = loop.outer or "the point remote_setpoint"
        raise Refusal(Reason.WRONG_STATE, f"in cascade, the setpoint comes from {source}")
    with out_of_range():
        check_guard(loop.config, loop.settings.applied, setpoint)
    return setpoint


def valid_mode(loop: LoopState, value: object, *, has_gains: bool) -> Mode:
    if value not in MODES:
        raise Refusal(Reason.OUT_OF_RANGE, f"the mode must be one of {', '.join(MODES)}")
    if value == "cascade" and not (loop.outer or loop.config.remote_setpoint):
        raise Refusal(Reason.WRONG_STATE, "this loop has no cascade: it has no outer loop and no remote_setpoint")
    if value != "manual" and not has_gains:
        raise Refusal(Reason.WRONG_STATE, "this loop has no gains yet: type them, or give it a model and retune")
    return value


def valid_output(loop: LoopState, value: object, mode: Mode) -> float:
    output = within("the output", value, loop.config.output.range, loop.config.output.unit)
    if mode != "manual":
        raise Refusal(Reason.WRONG_STATE, f"the output can be set in manual only, and this is {mode}")
    return output


def valid_ratio(loop: LoopState, value: object) -> float:
    if loop.ratio is None:
        raise Refusal(Reason.WRONG_STATE, "this loop has no remote_setpoint, so it has no ratio")
    ratio = number("the ratio", value)
    if not math.isfinite(ratio):
        raise Refusal(Reason.OUT_OF_RANGE, f"the ratio must be a finite number, not {ratio:g}")
    return ratio
