"""The one way in which a loop's settings change: authorise, store, apply in the scan, audit."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import replace

from steadyloop.settings.settings import Settings, to_record
from steadyloop.settings.store import Record, Store, StoreError
from steadyloop.station.order import Order
from steadyloop.station.requests import SCAN, Actor, Change, Reason, Refusal, shown
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.commands import COMMANDS, Role, read_arguments
from steadyloop.terms.messages import Command, Operating, Reply

_COMMAND_LIFE = 2.0  # s in which the scan may apply a command
_REPLY_TIME = 1.0  # s more, for its reply to arrive


def not_stored(why: str) -> str:
    """The answer to a command that stands, though the disk has not taken it."""
    return f"Done, but not stored, so a restart would lose it: {why}"


class Changes:
    def __init__(self, station: Station, store: Store, send: Callable[[Command], None]) -> None:
        self._station = station
        self._store = store
        self._send = send
        self._ids = itertools.count()
        self._replies: dict[int, asyncio.Future[Reply]] = {}
        self._reported: dict[str, Operating] = {}  # the scan's last word on each loop
        self._disk = asyncio.Lock()
        self._unwritten: dict[str, Record] = {}
        self._writing: asyncio.Future[StoreError | None] | None = None  # the write that will take `_unwritten`
        self._folder_seen = asyncio.Event()
        #: Called when the store had gone and has been written again, for the files beside it.
        self.on_rewritten: list[Callable[[], Awaitable[None]]] = []

    @contextmanager
    def attempt(self, actor: Actor, role: Role, loop: str, what: str, new: object = "") -> Iterator[Change]:
        """Check the actor's role, and audit what the block does or refuses. The block fills in `old`."""
        change = Change(time.time(), actor, shown(loop), what, new=shown(new))
        try:
            if not actor.may(role):
                raise Refusal(Reason.DENIED, f"this needs the role {role}, and {actor.name} has the role {actor.role}")
            yield change
        except Refusal as refusal:
            change.refusal = str(refusal)
            self._station.record(change)
            raise
        self._station.record(change)

    @contextmanager
    def order(
        self, actor: Actor, command: str, loop: str, sent: Mapping[str, object], seen: Mapping[str, object] = {}
    ) -> Iterator[Order]:
        """An `attempt` at a command of the table. It is refused unless the values in `seen` still hold."""
        given = {key: value for key, value in sent.items() if value is not None}
        new = given.get("value", given.get("values", given))
        with self.attempt(actor, COMMANDS[command].role, loop, command, new) as change:
            order = Order(self._station.loop(loop), change, seen)
            order.check_shown()
            yield order

    async def run(
        self, actor: Actor, command: str, loop: str, sent: Mapping[str, object] = {}, seen: Mapping[str, object] = {}
    ) -> str | None:
        """Carry out a command of the table, with its arguments as the client sent them. Answers with a message."""
        with self.order(actor, command, loop, sent, seen) as order:
            return await self._station.handlers[command](order, **read_arguments(command, sent))

    async def commit(
        self, loop: LoopState, settings: Settings, command: tuple[str, object] | None = None, *, urgent: bool = False
    ) -> str | None:
        """Store `settings` and have the scan apply `command`, or refuse and leave both as they were.

        An `urgent` command is applied first, and stands also if it cannot be stored: the answer then says so. The
        caller holds `loop.lock`.
        """
        work = asyncio.ensure_future(self._commit(loop, settings, command, urgent))
        try:
            await asyncio.shield(work)
        except asyncio.CancelledError:
            # A client that hangs up half way must not leave store, scan and audit trail at odds. The cancellation is
            # put off until the command has run to its end.
            await asyncio.wait([work])
            if task := asyncio.current_task():
                asyncio.get_running_loop().call_soon(task.cancel)
            work.result()
        return loop.unstored and not_stored(loop.unstored)

    async def _commit(
        self, loop: LoopState, settings: Settings, command: tuple[str, object] | None, urgent: bool
    ) -> None:
        stored = loop.settings
        if not urgent:
            self._require(loop)
            try:
                await self._save({loop.name: to_record(self._station.config, loop.name, settings)})
            except StoreError as error:
                message = f"the change was not made, as it cannot be stored: {error}"
                raise Refusal(Reason.UNAVAILABLE, message) from error
            stored, loop.unstored = settings, None
        if command:
            try:
                await self.ask(loop, *command)
            except Refusal:
                await self._settle(loop, loop.settings, stored=stored)
                raise
        await self._settle(loop, settings, stored=stored)

    def _require(self, loop: LoopState) -> None:
        if not self._station.has(loop):
            raise Refusal(Reason.UNKNOWN, "a reload has just removed this loop")

    async def ask(self, loop: LoopState, action: str, value: object) -> None:
        """Have the scan do something that is not stored."""
        self._require(loop)
        command = Command(next(self._ids), loop.name, action, value, time.monotonic() + _COMMAND_LIFE)
        self._replies[command.id] = asyncio.get_running_loop().create_future()
        self._send(command)
        try:
            reply = await asyncio.wait_for(self._replies[command.id], _COMMAND_LIFE + _REPLY_TIME)
        except TimeoutError:
            raise Refusal(Reason.UNAVAILABLE, "the scan does not answer") from None
        finally:
            del self._replies[command.id]
        if reply.error:
            raise Refusal(Reason.WRONG_STATE, reply.error)

    def take_reply(self, reply: Reply) -> None:
        self._reported[reply.loop] = reply.operating
        if reply.id in self._replies and not self._replies[reply.id].done():
            self._replies[reply.id].set_result(reply)

    def take_operating(self, name: str, operating: Operating) -> None:
        """Note what the scan says that a loop is doing; `follow_scan` then stores it."""
        self._reported[name] = operating

    def as_scanned(self, loop: LoopState, settings: Settings | None = None) -> Settings:
        """The loop's settings, or these, with the scan's last word on mode, setpoint and output."""
        settings = settings or loop.settings
        return replace(settings, operating=self._reported.get(loop.name, settings.operating))

    async def follow_scan(self, loop: LoopState) -> None:
        async with loop.lock:
            before = loop.mode
            await self._settle(loop, loop.settings, stored=loop.settings)
            if loop.mode != before:
                self._station.record(Change(time.time(), SCAN, loop.name, "mode", before, loop.mode))

    async def _settle(self, loop: LoopState, settings: Settings, *, stored: Settings) -> None:
        """Make `settings` current, with the scan's word on mode, setpoint and output, and bring the store in line."""
        loop.settings = self.as_scanned(loop, settings)
        self._station.updated(loop)
        if loop.settings != stored:
            await self.store([loop])

    async def store(self, loops: Sequence[LoopState], beside: Mapping[str, Record] = {}) -> None:
        """Store settings that are in force already. If that fails, the loops raise an alarm until it succeeds.

        The caller holds their locks. The records `beside` go into the same write.
        """
        loops, why = list(filter(self._station.has, loops)), None  # a reload may have had the locks first
        records = {loop.name: to_record(self._station.config, loop.name, loop.settings) for loop in loops}
        try:
            await self._save({**beside, **records})
        except StoreError as error:
            why = str(error)
        for loop in loops:
            before, loop.unstored = loop.unstored, why
            if bool(before) != bool(why):
                self._station.updated(loop)

    def take_folder(self, lost: str | None) -> None:
        self._store.barred = lost
        self._folder_seen.set()

    async def keep_stored(self) -> None:
        """Until cancelled: catch up each time that it has just been seen whose the folder is."""
        while await self._folder_seen.wait():
            await self.catch_up()
            self._folder_seen.clear()

    async def catch_up(self) -> None:
        """Store what could not be stored when it happened, and everything if the store is no longer ours."""
        gone = bool(self._store.barred) or await asyncio.to_thread(self._store.is_gone)
        if loops := [loop for loop in self._station.loops.values() if gone or loop.unstored]:
            async with holding(loops):
                await self.store(loops)

    async def _save(self, records: Mapping[str, Record]) -> None:
        """What comes in while the disk is busy is written together, as when every loop reports at a stop."""
        if self._writing is None:
            self._writing = asyncio.ensure_future(self._write())
        self._unwritten |= records
        if error := await asyncio.shield(self._writing):
            raise error

    async def _write(self) -> StoreError | None:
        """The error is returned, since a stop may have left nobody to catch it."""
        async with self._disk:
            records, self._unwritten, self._writing = self._unwritten, {}, None
            try:
                had_gone = await asyncio.to_thread(self._store.save, records)
            except StoreError as error:
                return error
            if had_gone:
                news = "its file was deleted or replaced, and has been written again"
                self._station.record(Change(time.time(), SCAN, "", "store", new=news))
                for listener in self.on_rewritten:
                    await listener()
            return None


@asynccontextmanager
async def holding(loops: Iterable[LoopState]) -> AsyncIterator[None]:
    """Hold these loops' locks. They are always taken in the same order, so that no two holders wait for each other."""
    async with AsyncExitStack() as held:
        for loop in sorted(loops, key=lambda loop: loop.name):
            await held.enter_async_context(loop.lock)
        yield
