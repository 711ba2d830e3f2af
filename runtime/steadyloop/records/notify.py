"""Telling people of alarms. Each target has an outbox of its own, which outlives an outage and a restart."""

import asyncio
import json
import logging
import socket
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from steadyloop.alarms.news import News, Note, Told
from steadyloop.config.load import ConfigFile
from steadyloop.config.records import Target
from steadyloop.process.delivery import Message, deliver, mark
from steadyloop.records.alarms import Alarms
from steadyloop.records.database import Damaged, Database
from steadyloop.records.entries import Entry
from steadyloop.station.requests import Change, Refusal
from steadyloop.station.station import Station
from steadyloop.terms.alarms import PRIORITIES

log = logging.getLogger(__name__)

GATHER = 2.0  # s in which alarms that come together become one message
MAX_WAITING = 200  # notes for one target
MAX_LINES = 20  # in one message
FLOOD, FLOOD_TIME = 10, 600.0  # messages in so many seconds, as ISA-18.2 counts a flood
FLOOD_PAUSE = 60.0  # s between messages during one
RETRY = (3.0, 120.0)  # least and most s between tries, which is otherwise a quarter of the outage so far


def station_name(file: Path | None) -> str:
    """Under systemd every file is config.yaml, in a folder that has the instance's name."""
    name = "steadyloop" if file is None else file.absolute().parent.name if file.stem == "config" else file.stem
    return f"{name} on {socket.gethostname()}"


async def try_targets(file: ConfigFile, *, send: bool) -> list[str | None]:
    """For each target, why it fails. Without `send`, its URL is only read."""
    name = station_name(file.path)
    message = Message(f"{name}: test", f"This is a test. The alarms of {name} will come this way.") if send else None
    tries = (deliver(target.url.get_secret_value(), message) for target in file.config.notify)
    return [outcome.failure for outcome in await asyncio.gather(*tries)]


class Kept(NamedTuple):
    """What waits in an outbox."""

    notes: list[Note]
    dropped: int
    mark: str = ""  # of its URL. Format 1 has none


def _mark(target: Target) -> str:
    return mark(target.url.get_secret_value())


class Outbox:
    def __init__(self, place: int, target: Target, station: str) -> None:
        self.place, self.target, self._station = place, target, station
        self.waiting: deque[Note] = deque()
        self.dropped = 0
        self._failure: str | None = None
        self._news = asyncio.Event()
        self.task = asyncio.create_task(self._run())

    @property
    def problem(self) -> str | None:
        return self._failure and f"Messages cannot be sent to {self.target.label(self.place)}: {self._failure}"

    @property
    def kept(self) -> Kept:
        return Kept(list(self.waiting), self.dropped, _mark(self.target))

    def take_over(self, kept: list[Kept], targets: tuple[Target, ...]) -> None:
        """What waited for its URL. A new URL may be a mended one, so it gets what waited for all that are gone."""
        own = [each for each in kept if each.mark == _mark(self.target)]
        own = own or [each for each in kept if each.mark not in map(_mark, targets)]
        self.dropped += max((each.dropped for each in own), default=0)
        newest_first = dict.fromkeys(note for each in own for note in reversed(each.notes))
        for note in reversed(newest_first):
            self.add(note)

    def add(self, note: Note) -> None:
        if PRIORITIES.index(note.priority) <= PRIORITIES.index(self.target.priority):
            self.waiting.append(note)
            if len(self.waiting) > MAX_WAITING:  # the oldest of the least urgent, and first what someone has
                gone = max(self.waiting, key=lambda each: (bool(each.reached), PRIORITIES.index(each.priority)))
                self.waiting.remove(gone)
                self.dropped += not gone.reached
            self._news.set()

    async def _run(self) -> None:
        if not self.waiting:  # so that a wrong URL shows before the first alarm
            self._judge((await deliver(self.target.url.get_secret_value(), None)).failure)
        sent: deque[float] = deque(maxlen=FLOOD)
        while True:
            await self._news.wait()
            began = time.monotonic()
            while self.waiting or self._news.is_set():
                if self._news.is_set():
                    sent.append(time.monotonic())
                    self._news.clear()
                for reached in dict.fromkeys(note.reached for note in self.waiting):
                    await self._send(reached)
                if len(sent) == FLOOD and time.monotonic() - sent[0] < FLOOD_TIME:
                    await asyncio.sleep(FLOOD_PAUSE)
                elif self.waiting:
                    with suppress(TimeoutError):  # news does not wait for a recipient who fails
                        async with asyncio.timeout(min(max((time.monotonic() - began) / 4, RETRY[0]), RETRY[1])):
                            await self._news.wait()

    async def _send(self, reached: str) -> None:
        """All that waits for the same recipients goes in one message."""
        if not (notes := [note for note in self.waiting if note.reached == reached]):
            return
        dropped, sent = 0 if reached else self.dropped, set(map(id, notes))
        message = _message(self._station, notes, dropped)._replace(reached=reached)
        failure, now = await deliver(self.target.url.get_secret_value(), message)
        self._judge(failure)
        if failure is None or now:
            left = (note for note in self.waiting if failure or id(note) not in sent)
            self.waiting = deque(note._replace(reached=now) if id(note) in sent else note for note in left)
            self.dropped -= dropped

    def _judge(self, failure: str | None) -> None:
        before, self._failure = self._failure, failure
        if failure != before:
            news = self.problem or f"{self.target.label(self.place)} takes messages again"
            log.log(logging.ERROR if failure else logging.INFO, "%s", news)


def _message(station: str, notes: list[Note], dropped: int) -> Message:
    # Where there are too many, the alarms come before the good news, and the urgent and new before the others.
    places = sorted(range(len(notes)), key=lambda at: (notes[at].good, PRIORITIES.index(notes[at].priority), -at))
    lines = [notes[at].text for at in sorted(places[:MAX_LINES])]
    if rest := [notes[at].headline for at in sorted(places[MAX_LINES:])]:
        lines.append(f"And {len(rest)} more: {'; '.join(rest)[:1500]}.")
    if dropped:
        lines.append(f"{dropped} more could not be kept. The audit trail has them all.")
    first, more = notes[places[0]], f", and {len(notes) - 1} more" * (len(notes) > 1)
    title = " ".join(f"{station}: {first.headline}{more}".split())
    return Message(
        title, "\n".join(lines), "success" if first.good else "failure" if first.priority == "high" else "warning"
    )


class Stored(Database):
    NAME = "notify.db"
    VERSION = 2
    SCHEMA = "CREATE TABLE state (id INTEGER PRIMARY KEY, json TEXT NOT NULL);"

    def save(self, text: str) -> None:
        with self.writing() as db:
            db.execute("INSERT OR REPLACE INTO state VALUES (1, ?)", (text,))

    def load(self) -> tuple[dict[tuple[str, str], Told], list[Kept]]:
        """What people were told, and what waits for each target."""
        with self.reading() as db:
            (text,) = db.execute("SELECT json FROM state").fetchone() or ("[[], []]",)
        try:
            told, outboxes = json.loads(text)
            return (
                {(where, name): Told(*values) for where, name, *values in told},
                [Kept([Note(*note) for note in notes], *rest) for notes, *rest in outboxes],
            )
        except (ValueError, TypeError) as error:
            raise Damaged(f"{self.path} is damaged ({error})") from error


class Notifier:
    def __init__(self, station: Station, alarms: Alarms) -> None:
        self._station = station
        self._name = station_name(station.file.path if station.file else None) + " (simulated)" * station.simulated
        self._news = News(alarms)
        self.file = Stored(station.config.state_dir)
        self._outboxes: list[Outbox] = []
        self._unplanned = False
        self._saved = self._state()
        alarms.listeners.append(lambda alarm: self._news.hear(alarm) if self._outboxes else None)
        station.on_reload.insert(0, lambda news: self._news.rename(news.renamed))  # before it hears the new names
        station.on_change.append(self._take_change)

    @property
    def problems(self) -> list[str]:
        """A sentence for each target that fails."""
        return [outbox.problem for outbox in self._outboxes if outbox.problem]

    async def open(self, last: Entry | None, renamed: Mapping[str, str]) -> None:
        """`last` is the audit trail's latest start or stop."""
        self._unplanned = last is not None and (last.what == "start" or last.new.startswith("unplanned"))
        self._follow_file()
        self._saved = self._state()  # so that a stop during the next lines leaves the file as it is
        self._station.on_reload.append(lambda _: self._follow_file())
        with suppress(Refusal):  # the first write says why
            self._news.told, kept = await self.file.query(self.file.load) if self._outboxes else ({}, [])
            self._news.rename(renamed)
            for told in self._news.told.values():
                told.cleared = None if told.standing else time.monotonic()  # the steady clock has begun anew
            for outbox in self._outboxes:
                outbox.take_over(kept, self._station.config.notify)

    async def gather(self) -> None:
        while True:
            await asyncio.sleep(GATHER)
            self._gather()

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(GATHER / 4)
            await self._save()

    async def close(self) -> None:
        for outbox in self._outboxes:
            outbox.task.cancel()
        await asyncio.gather(*(outbox.task for outbox in self._outboxes), return_exceptions=True)
        self._gather()
        await self._save()
        self.file.close()

    def _gather(self) -> None:
        for note in self._news.notes(time.monotonic()) if self._outboxes else ():
            self._post(note)

    def _post(self, note: Note) -> None:
        note = note._replace(text=f"{time.strftime('%Y-%m-%d %H:%M:%S %Z')}: {note.text}")
        for outbox in self._outboxes:
            outbox.add(note)

    def _take_change(self, change: Change) -> None:
        if change.what == "start" and self._unplanned:
            text = "steadyloop has started again after a stop that was not planned, such as a power cut or a crash."
            self._post(Note("high", "unplanned restart", f"{text} Check that the loops are in their modes."))

    def _follow_file(self) -> None:
        old, self._outboxes, targets = self._outboxes, [], self._station.config.notify
        kept = [outbox.kept for outbox in old]
        for place, target in enumerate(targets):
            if outbox := next((each for each in old if each.target == target), None):
                old.remove(outbox)
                outbox.place = place
            else:
                outbox = Outbox(place, target, self._name)
                outbox.take_over(kept, targets)
            self._outboxes.append(outbox)
        for outbox in old:
            outbox.task.cancel()

    def _state(self) -> str:
        told = [[*key, *vars(told).values()] for key, told in self._news.told.items()]
        return json.dumps([told, [outbox.kept for outbox in self._outboxes]])

    async def _save(self) -> None:
        if (state := self._state()) != self._saved and await self.file.write(self.file.save, state):
            self._saved = state
