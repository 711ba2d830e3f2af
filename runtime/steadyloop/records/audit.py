"""The audit trail: every attempt at a change, every step of an alarm, and every change of a loop's status."""

import asyncio
import itertools
import threading
from collections import defaultdict, deque
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter

from steadyloop.records import export
from steadyloop.records.database import check_range
from steadyloop.records.entries import KINDS, STEP, Entries, Entry, Kind, Search
from steadyloop.station.changes import not_stored
from steadyloop.station.order import Order
from steadyloop.station.requests import SCAN, Change, Reason, Refusal, within
from steadyloop.station.station import Station
from steadyloop.terms.messages import Sample
from steadyloop.terms.signals import OK

MAX_ENTRIES = 5000  # in one answer
MAX_WAITING = 2000  # of each kind, for a disk that refuses them
MAX_TEXT = 400  # bytes in a field
MARKS = ("retune", "gains", "restore_gains", "mode")
STATUS_BURST = 10  # changes of one loop's status that are kept at once
STATUS_EVERY = 60.0  # s for each further one
_GATHER = 1.0  # s in which all but accepted changes wait for company
_PATIENCE = 1.0  # s that an operator waits for the disk
_ALL = Search()


@dataclass(slots=True)
class _Status:
    """A loop's status, and its allowance of entries: a loose wire must not push out the other loops' records."""

    kept: str = OK  # in the last entry
    latest: str = OK
    changes: int = 0  # since the last entry
    allowance: float = STATUS_BURST
    settled: str | None = OK  # the status that needs no attention


class Audit:
    def __init__(self, station: Station) -> None:
        self.file = Entries(station.config.state_dir)
        self._numbers = itertools.count()  # until an entry is written, its id only keeps it in order
        self._waiting: dict[Kind, deque[Entry]] = {kind: deque(maxlen=MAX_WAITING) for kind in KINDS}
        self._last_steps: dict[tuple[str, ...], Entry] = {}  # of alarms: they wait even if a flood fills their queue
        self._lock = threading.Lock()  # for those, which the file's thread takes
        self._slow: str | None = None  # until a write has ended well, no further operator waits for one
        self._urgent = asyncio.Event()
        self._station = station
        self._statuses = defaultdict[str, _Status](_Status)
        station.on_change.append(self._take_change)
        station.on_samples.append(self._take_samples)

    def add(self, entry: Entry) -> None:
        texts = (text[:MAX_TEXT].encode(errors="replace")[:MAX_TEXT].decode(errors="ignore") for text in entry[2:-1])
        with self._lock:
            entry = Entry._make((entry.time, entry.kind, *texts, next(self._numbers)))
            self._waiting[entry.kind].append(entry)
            if entry.kind == "alarm":
                self._last_steps[attrgetter(*STEP)(entry)] = entry
        if entry.kind == "change":
            self._urgent.set()

    async def query(self, search: Search = _ALL, limit: int = 200) -> list[Entry]:
        """The newest first, with those that are not on the disk yet."""
        check_range(search.start, search.end)
        within("the number of entries", limit, (1, MAX_ENTRIES), "")
        loops = {*self._station.loops, *self._statuses}

        def select() -> list[Entry]:
            # A loop that the file no longer has keeps its past.
            if search.loop is not None and search.loop not in loops and search.loop not in self.file.loops():
                raise Refusal(Reason.UNKNOWN, "there is no such loop")
            return self.file.select(search, limit, self._unwritten())

        return await self.file.query(select)

    async def export(self, search: Search) -> AsyncGenerator[str, None]:
        """CSV in pieces, the oldest entry first."""
        header, search = export.AUDIT_HEADER, search._replace(after=search.after or 0)
        while entries := await self.query(search, MAX_ENTRIES):
            yield header + await asyncio.to_thread(export.audit_text, entries[::-1])
            header, search = "", search._replace(after=entries[0].id)
        if header:
            yield header

    async def marks(self, loop: str, start: float, end: float) -> list[Entry]:
        """A trend's retunes and mode changes, the oldest first."""
        try:
            return (await self.query(Search(loop, start, end, ["change"], MARKS), MAX_ENTRIES))[::-1]
        except Refusal:
            if self.file.problem:  # known and shown, and no reason to go without the trend
                return []
            raise

    async def keep_writing(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_GATHER):
                    await self._urgent.wait()
            self._urgent.clear()
            if self.file.problem or any(self._waiting.values()):
                await self.flush()
            if self.file.problem:
                await asyncio.sleep(_GATHER)

    async def flush(self) -> None:
        await self.file.write(self._write)

    async def storing(self, handler: Callable[..., Awaitable[str | None]], order: Order, **given: object) -> str | None:
        """Carry out a command that only this file remembers. It stands whatever the disk does."""
        answer = await handler(order, **given)
        try:
            if not self._slow:
                await asyncio.wait_for(self.flush(), _PATIENCE)
        except TimeoutError:
            self._slow = "the disk is slow"
        except asyncio.CancelledError:  # the client has hung up, and its change must still be audited
            self._station.record(order.change)
            raise
        why = self.file.problem or self._slow
        return not_stored(why) if why else answer

    def _write(self) -> None:
        self.file.append(entries := self._unwritten())
        written, self._slow = entries[-1].id if entries else -1, None
        with self._lock:
            self._last_steps = {step: entry for step, entry in self._last_steps.items() if entry.id > written}
            for queue in self._waiting.values():
                while queue and queue[0].id <= written:
                    queue.popleft()

    def _unwritten(self) -> list[Entry]:
        with self._lock:
            return sorted(set(self._last_steps.values()).union(*self._waiting.values()), key=lambda entry: entry.id)

    def _take_change(self, change: Change) -> None:
        same = change.what in ("setpoint", "mode", "output", "draft") and change.old == change.new
        routine = same or change.what in ("login", "logout", "preview")
        kind: Kind = "refusal" if change.refusal is not None else "routine" if routine else "change"
        who = change.actor
        texts = (change.loop, who.name, who.door, change.what, change.old, change.new, change.refusal or "")
        self.add(Entry(change.time, kind, *texts))

    def _take_samples(self, samples: list[Sample]) -> None:
        statuses = self._statuses
        for sample in samples:
            if sample.status != statuses[sample.loop].settled:
                self._take_status(statuses[sample.loop], sample)

    def _take_status(self, status: _Status, sample: Sample) -> None:
        refill = self._station.loops[sample.loop].config.period / STATUS_EVERY
        status.allowance = min(status.allowance + refill, STATUS_BURST)
        status.changes += sample.status != status.latest
        status.latest = sample.status
        if status.changes and status.allowance >= 1:
            note = f"{status.changes} changes since the last entry" if status.changes > 1 else ""
            texts = (sample.loop, SCAN.name, SCAN.door, "status", status.kept, sample.status, note)
            self.add(Entry(sample.time, "status", *texts))
            status.kept, status.changes = sample.status, 0
            status.allowance -= 1
        status.settled = sample.status if status.allowance == STATUS_BURST else None
