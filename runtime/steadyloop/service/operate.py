"""An operator's commands: setpoint, mode and output."""

from dataclasses import replace

from steadyloop.service.changes import Changes
from steadyloop.service.requests import Actor, Reason, Refusal, shown, within
from steadyloop.service.station import Station
from steadyloop.terms.signals import MODES


class Operate:
    def __init__(self, station: Station, changes: Changes) -> None:
        self._station = station
        self._changes = changes

    async def set_setpoint(self, actor: Actor, name: str, value: object) -> None:
        with self._changes.attempt(actor, "operator", name, "setpoint", value) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                change.old = shown(loop.setpoint)
                setpoint = within("the setpoint", value, loop.config.setpoint_range, loop.config.pv.unit)
                if loop.mode == "cascade":
                    raise Refusal(Reason.WRONG_STATE, f"in cascade, the setpoint comes from {loop.outer}")
                operating = replace(loop.settings.operating, setpoint=setpoint)
                await self._changes.commit(
                    loop, replace(loop.settings, operating=operating), ("set_setpoint", setpoint)
                )

    async def set_mode(self, actor: Actor, name: str, value: object) -> None:
        """`value` is a mode's name."""
        with self._changes.attempt(actor, "operator", name, "mode", value) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                change.old = loop.mode
                if value not in MODES:
                    raise Refusal(Reason.OUT_OF_RANGE, f"the mode must be one of {', '.join(MODES)}")
                if value == "cascade" and loop.outer is None:
                    raise Refusal(Reason.WRONG_STATE, "no other loop sets this one's setpoint, so it has no cascade")
                if value != "manual" and loop.settings.law is None:
                    raise Refusal(Reason.WRONG_STATE, "this loop has no gains yet: give it a model, and retune")
                operating = loop.settings.operating
                if value != operating.mode:
                    operating = replace(operating, mode=value, setpoint=loop.setpoint, manual_output=None)
                await self._changes.commit(loop, replace(loop.settings, operating=operating), ("set_mode", value))

    async def set_output(self, actor: Actor, name: str, value: object) -> None:
        with self._changes.attempt(actor, "operator", name, "output", value) as change:
            loop = self._station.loop(name)
            async with loop.lock:
                change.old = shown(loop.sample and loop.sample.output)
                output = within("the output", value, loop.config.output.range, loop.config.output.unit)
                if loop.mode != "manual":
                    raise Refusal(Reason.WRONG_STATE, f"the output can be set in manual only, and this is {loop.mode}")
                operating = replace(loop.settings.operating, manual_output=output)
                await self._changes.commit(loop, replace(loop.settings, operating=operating), ("set_output", output))
