"""One loop as a client sees it: values with their quality and time, and the triggers."""

import contextlib
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import Any, NoReturn

from asyncua.ua import StatusCodes

from steadyloop.alarms.alarm import Alarm
from steadyloop.records import Records
from steadyloop.settings.design import stand_in
from steadyloop.station.commands import Commands
from steadyloop.station.requests import Actor, Change, Reason, Refusal, shown
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.commands import COMMANDS
from steadyloop.terms.signals import MODES
from steadyloop.uaserver.model import Reading, Refused

_SILENT = "the scan is not running"
_SAMPLE_DELAY = 2.0  # s, the longest that a sample is on its way here
_STATUS_OF = {
    Reason.DENIED: StatusCodes.BadUserAccessDenied,
    Reason.UNKNOWN: StatusCodes.BadNodeIdUnknown,
    Reason.WRONG_TYPE: StatusCodes.BadTypeMismatch,
    Reason.OUT_OF_RANGE: StatusCodes.BadOutOfRange,
    Reason.WRONG_STATE: StatusCodes.BadInvalidState,
    Reason.INFEASIBLE: StatusCodes.BadOutOfRange,
    Reason.UNAVAILABLE: StatusCodes.BadResourceUnavailable,
}

Start = Callable[[Coroutine[Any, Any, None]], object]  # runs work until it ends, or the server does


@contextlib.contextmanager
def as_status() -> Iterator[None]:
    """Turn a refusal into its status code."""
    try:
        yield
    except Refusal as refusal:
        raise Refused(_STATUS_OF[refusal.reason], str(refusal)) from None


class LoopView:
    def __init__(self, loop: LoopState, station: Station, commands: Commands, records: Records, start: Start) -> None:
        self.name, self.loop = loop.name, loop
        self.station, self.commands, self.records = station, commands, records
        self.changed = time.time()  # when a setting last changed
        self.retuning = False  # RetuneRequest
        self._start = start
        self._written: dict[str, tuple[object, float, float]] = {}  # by command: value, monotonic and wall clock

    @property
    def description(self) -> str:
        return self.loop.config.description

    @property
    def has_history(self) -> bool:
        return bool(self.station.config.history)

    async def history(
        self, column: str, start: float, end: float, most: int, backwards: bool
    ) -> Iterable[tuple[float, float]]:
        with as_status():
            series = await self.records.history.raw(self.name, start, end, most, backwards)
        return zip(series.time.tolist(), getattr(series, column).tolist(), strict=True)

    def refused(self, actor: Actor, path: str, value: object, why: str) -> None:
        self.station.record(Change(time.time(), actor, self.name, "write", new=shown({path: value}), refusal=why))

    @property
    def alarms(self) -> list[Alarm]:
        return self.records.alarms.of(self.name)

    async def run(self, actor: Actor, command: str, **arguments: object) -> str:
        with as_status():
            return await self.commands.run(actor, command, self.name, arguments) or "Done."

    def _refuse(self, actor: Actor, command: str, value: object, reason: Reason, why: str) -> NoReturn:
        """With the check of the role, and the entry in the audit trail, that the command would have."""
        with as_status(), self.commands.order(actor, command, self.name, {"value": value}):
            raise Refusal(reason, why)

    def live(self, field: str, index: int | None = None) -> Reading | None:
        """A field of the latest sample."""
        sample = self.loop.sample
        if sample is None or (index is not None and index >= len(getattr(sample, field))):  # as just after a reload
            return None
        if not self.station.scan_running:
            return Reading(None, StatusCodes.BadNoCommunication, sample.time)
        value = getattr(sample, field) if index is None else getattr(sample, field)[index]
        return Reading(value, StatusCodes.BadDeviceFailure if value is None else StatusCodes.Good, sample.time)

    def of_scan(self, value: object) -> Reading:
        """What is known of the scan also while it is silent."""
        return Reading(value, StatusCodes.Good, self.loop.sample.time if self.loop.sample else self.changed)

    def pumps(self, key: str) -> Reading | None:
        if (details := self.live("details")) and details.value:
            return details._replace(value=[pump[key] for pump in details.value.get("pumps", ())])
        return details

    def status(self) -> Reading:
        sample = self.loop.sample
        return self.of_scan("starting" if sample is None else sample.status if self.station.scan_running else _SILENT)

    def causes(self) -> Reading:
        sample = self.loop.sample
        return self.of_scan([c.text for c in sample.causes] if sample and self.station.scan_running else [_SILENT])

    def output(self, command: str, side: str | None) -> object:
        """A value that was just written with `command` reads back at once, and not only after the next scan."""
        config = self.loop.config
        reading = self.live("auxiliary", list(config.auxiliaries).index(side)) if side else self.live("output")
        if reading and reading.value is not None and reading.time and command in self._written:
            value, monotonic, wall = self._written[command]
            recent = time.monotonic() - monotonic < config.period + _SAMPLE_DELAY  # the wall clock may step
            if recent and reading.time <= wall and self.loop.mode == "manual":
                return value
        return reading

    def draft(self, key: str) -> object:
        value = self.loop.settings.draft[key]
        return stand_in(self.loop.config, key) if value is None else value

    def gain(self, key: str, of: str = "law") -> float:
        return float(getattr(getattr(self.loop.settings, of), key, 0.0))

    @property
    def health(self) -> dict[str, Any]:
        return self.records.health.of(self.name)

    async def draft_suggestion(self, actor: Actor) -> str:
        if suggested := self.health["suggested"]:
            await self.run(actor, "draft", values=suggested)
            return f"Drafted: {shown(suggested)}. Retune applies it."
        self._refuse(actor, "draft", "", Reason.WRONG_STATE, "no better model or noise has been measured")

    async def set_mode(self, actor: Actor, value: Any) -> None:
        """By its name or its number."""
        numbered = not isinstance(value, bool) and value in range(len(MODES))
        await self.run(actor, "mode", value=MODES[int(value)] if numbered else value)

    async def set_gains(self, actor: Actor, gains: dict[str, object]) -> None:
        """A screen may write back what it has read, also where the gains cannot be typed."""
        same = all(not isinstance(value, bool) and value == self.gain(key) for key, value in gains.items())
        if not (same and actor.may("engineer")):
            await self.run(actor, "gains", **gains)

    async def set_output(self, actor: Actor, command: str, value: Any) -> None:
        await self.run(actor, command, value=value)
        self._written[command] = float(value), time.monotonic(), time.time()

    async def write_acknowledged(self, actor: Actor, value: object) -> None:
        """True while nothing waits is the value that it has, and no refusal."""
        if self._pulled(actor, "acknowledge", value) and not all(a.acknowledged for a in self.alarms):
            await self.run(actor, "acknowledge")

    async def request_retune(self, actor: Actor, value: object) -> None:
        """Answers at once: the client follows the trigger and the result."""
        if self._pulled(actor, "retune", value, busy=self.retuning):
            self.retuning = True
            self._start(self._retune(actor))
            self.station.updated(self.loop)

    def _pulled(self, actor: Actor, command: str, value: object, busy: bool = False) -> bool:
        """Whether a write sets a trigger off. False does nothing, since a button sends it when it is let go."""
        if actor.may(COMMANDS[command].role) and (value == 0 or (value == 1 and not busy)):
            return bool(value)
        if value == 1:
            self._refuse(actor, command, value, Reason.WRONG_STATE, "the last request is still running")
        self._refuse(actor, command, value, Reason.WRONG_TYPE, "a trigger must be true or false")

    async def _retune(self, actor: Actor) -> None:
        try:
            with contextlib.suppress(Refused):  # the loop's retune_result has it
                await self.run(actor, "retune")
        finally:
            self.retuning = False
            self.station.updated(self.loop)
