"""An operator's commands: mode, output, setpoint, ratio, and pumps."""

from dataclasses import replace
from functools import partial

from steadyloop.settings.operating import ACTIONS, manual_values, operated
from steadyloop.station.changes import Changes
from steadyloop.station.order import Order
from steadyloop.station.station import Station
from steadyloop.terms.refusal import Reason, Refusal, shown


class Operate:
    def __init__(self, station: Station, changes: Changes) -> None:
        self._changes = changes
        station.handlers |= {command: partial(self._set, command) for command in ACTIONS} | {"pump": self._pump}

    async def _pump(self, order: Order, number: float, in_service: bool) -> str | None:
        async with order.holding() as loop:
            if number not in range(1, len(loop.config.output.pumps) + 1):
                raise Refusal(Reason.UNKNOWN, f"this loop has no pump {number:g}")
            order.change.new = f"{number:g} is {'in' if in_service else 'out of'} service"
            return await self._changes.commit(loop, loop.settings, ("set_pump", (int(number), in_service)), urgent=True)

    async def _set(self, command: str, order: Order, value: object) -> str | None:
        """Answers with a warning if the change could not be stored."""
        async with order.holding() as loop:
            before = loop.settings
            outputs = manual_values(loop.config, before.operating)
            live = dict(zip(outputs, (loop.sample.output, *loop.sample.auxiliary), strict=False)) if loop.sample else {}
            order.change.old = shown(live.get(command) if command in outputs else getattr(loop, command, None))
            now = replace(before.operating, setpoint=loop.setpoint)  # out of cascade, it stays where it was led
            operating = operated(loop.in_force, now, command, value, outer=loop.outer, has_gains=bool(before.law))
            takes_the_valve = command == "mode" or command in outputs
            # Whoever took the valve on a failing disk must also be able to give it back.
            urgent = takes_the_valve and (operating.mode == "manual" or bool(loop.unstored))
            settings = replace(before, operating=operating)
            if takes_the_valve:
                settings = replace(settings, lost=False, forced=None)
            if ACTIONS[command] == "set_auxiliary":
                value = command.removesuffix("_output"), value
            return await self._changes.commit(loop, settings, (ACTIONS[command], value), urgent=urgent)
