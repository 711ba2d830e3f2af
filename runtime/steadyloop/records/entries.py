"""The audit trail's file. Each kind of entry has room of its own, so that a flood of one pushes out no other."""

import math
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

from steadyloop.records.database import Database

#: `routine` is an accepted request that changed nothing: a login, a preview, a value written again.
Kind = Literal["change", "routine", "refusal", "alarm", "status"]

KEPT: dict[Kind, int] = {"change": 100_000, "routine": 10_000, "refusal": 10_000, "alarm": 50_000, "status": 20_000}
KINDS = tuple(KEPT)
STEP = ("loop", "what", "new", "door")  # an alarm's entries that agree in these are one step. A start needs its last
SORT_OUT_EVERY = 1000  # alarm entries, since it reads them all


class Entry(NamedTuple):
    time: float  # wall clock
    kind: Kind
    loop: str
    who: str
    door: str
    what: str  # a change's subject, an alarm's name, or "status"
    old: str
    new: str
    note: str = ""  # a refusal's reason, or an alarm's message
    id: int = 0  # rises in the order of recording


class Search(NamedTuple):
    """Which entries are wanted. None is any."""

    loop: str | None = None
    start: float = -math.inf
    end: float = math.inf
    kinds: Collection[str] = KINDS
    whats: Collection[str] | None = None
    who: str | None = None
    before: float = math.inf  # an id
    after: float | None = None  # an id. With it, a limit keeps the oldest entries, and not the newest

    def finds(self, entry: Entry) -> bool:
        return (
            self.start <= entry.time <= self.end
            and (self.after or 0) < entry.id < self.before
            and entry.kind in self.kinds
            and self.loop in (None, entry.loop)
            and self.who in (None, entry.who)
            and (self.whats is None or entry.what in self.whats)
        )


_FIELDS, _STEP = ", ".join(Entry._fields), ", ".join(STEP)
# The steps that were repeated most lose their oldest entries, and none loses its last.
_SORT_OUT = f"""
    DELETE FROM entries WHERE id IN (SELECT id FROM (
        SELECT id, row_number() OVER (PARTITION BY {_STEP} ORDER BY id DESC) AS age FROM entries WHERE kind = 'alarm'
        ORDER BY age, id DESC LIMIT -1 OFFSET ?
    ) WHERE age > 1)
"""


class Entries(Database):
    NAME = "audit.db"
    VERSION = 1
    SCHEMA = """
        CREATE TABLE entries (
            id INTEGER PRIMARY KEY, number INTEGER NOT NULL, time REAL NOT NULL, kind TEXT NOT NULL,
            loop TEXT NOT NULL, who TEXT NOT NULL, door TEXT NOT NULL, what TEXT NOT NULL, old TEXT NOT NULL,
            new TEXT NOT NULL, note TEXT NOT NULL
        );
        CREATE INDEX entries_by_kind ON entries (kind, number);
        CREATE INDEX entries_by_loop ON entries (loop, time);
    """

    def append(self, entries: Sequence[Entry]) -> None:
        with self.writing() as db:
            db.execute("PRAGMA temp_store = MEMORY")  # the folder for temporary files may be full
            query = "SELECT coalesce(max(number), 0) FROM entries WHERE kind = ?"
            counts = {kind: db.execute(query, (kind,)).fetchone()[0] for kind in KINDS}
            for entry in entries:
                counts[entry.kind] += 1
                db.execute("INSERT INTO entries VALUES (NULL, ?,?,?,?,?,?,?,?,?,?)", (counts[entry.kind], *entry[:-1]))
                if entry.kind == "alarm" and counts["alarm"] % SORT_OUT_EVERY == 0:
                    db.execute(_SORT_OUT, (KEPT["alarm"],))
            for kind in {entry.kind for entry in entries} - {"alarm"}:
                db.execute("DELETE FROM entries WHERE kind = ? AND number <= ?", (kind, counts[kind] - KEPT[kind]))

    def select(self, search: Search, limit: int | None = None, unwritten: Sequence[Entry] = ()) -> list[Entry]:
        """The newest first. `unwritten` entries count too, with the ids that they will get."""
        where = "time BETWEEN ? AND ? AND id > ? AND id < ?"
        values: list[object] = [search.start, search.end, search.after or 0, search.before]
        loops, people = ([each] if each is not None else None for each in (search.loop, search.who))
        # With the plus, SQLite walks back from the newest entry instead of sorting all of a kind.
        for column, wanted in (("loop", loops), ("+kind", search.kinds), ("what", search.whats), ("who", people)):
            if wanted is not None:
                where += f" AND {column} IN ({', '.join('?' * len(wanted))})"
                values += wanted
        newest = search.after is None
        with self.reading() as db:
            query = f"SELECT {_FIELDS} FROM entries WHERE {where} ORDER BY id {'DESC' * newest} LIMIT ?"
            found = list(map(Entry._make, db.execute(query, (*values, limit or -1))))
            (last,) = db.execute("SELECT coalesce(max(id), 0) FROM entries").fetchone()
        found += filter(search.finds, (entry._replace(id=id_) for id_, entry in enumerate(unwritten, last + 1)))
        found = sorted(found, key=lambda entry: entry.id, reverse=newest)[:limit]
        return found if newest else found[::-1]

    def loops(self) -> list[str]:
        """Those that were really changed or scanned: a refusal may name anything."""
        with self.reading() as db:
            return [name for (name,) in db.execute("SELECT DISTINCT loop FROM entries WHERE kind != 'refusal'") if name]

    def last_alarms(self) -> list[Entry]:
        """For each alarm of each loop, its last entry into each state by each way in, in the order of writing."""
        last = f"SELECT max(id) FROM entries WHERE kind = 'alarm' GROUP BY {_STEP}"
        with self.reading() as db:
            return list(map(Entry._make, db.execute(f"SELECT {_FIELDS} FROM entries WHERE id IN ({last}) ORDER BY id")))
