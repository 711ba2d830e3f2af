"""The history's file: batches of blocks, in tiers that grow coarser, under a cap on its size.

A batch holds one block for each loop. Batches form a tree: a family of batches in one tier is thinned into one parent
in the next. To make room, the oldest family is dropped and its parent stands in for it. Age is the order of writing,
never the wall clock, which may step.
"""

import itertools
import math
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from steadyloop.records.database import Damaged, Database
from steadyloop.records.series import Block, Series, between, break_at, joined, pack, thinned, unpack, without_breaks
from steadyloop.settings.store import StoreError
from steadyloop.station.rows import Rows

WIDTHS = (0.0, 5.0, 60.0, 600.0)  # s that each tier thins to two rows; the first holds every scan
SHARES = (0.5, 0.2, 0.15, 0.15)  # of the size, once that is reached
FAMILY = 12  # batches
MOST_ROWS = 1_000_000  # that `sampled` gives
PIECE = 64  # blocks that are read at once, which locks the file only for a moment
_TOP = len(WIDTHS) - 1
_DROPPED = -1  # the tier of batches whose room is taken back as it is needed, which keeps the journal small
_SLOTS = 1 << 20  # a block's id is batch * _SLOTS + loop, so that a batch is written in one piece and needs no index
_FILE_SHARE = 0.9  # of the cap; the rest is for the journal
_SPARE_PAGES = 8
_BLOCK = "SELECT data FROM blocks WHERE id = ?"

Batch = Mapping[str, Block]
Places = NDArray[np.void]  # where blocks are, with the fields of PLACE
PLACE = np.dtype([("start", "f8"), ("end", "f8"), ("tier", "i8"), ("id", "i8")])


class Archive(Database):
    NAME = "history.db"
    VERSION = 2  # its blocks may hold `state`; those of format 1 stay as they are
    SCHEMA = """
        CREATE TABLE loops (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
        CREATE TABLE batches (
            id INTEGER PRIMARY KEY AUTOINCREMENT, tier INTEGER NOT NULL, start REAL NOT NULL, end REAL NOT NULL,
            size INTEGER NOT NULL, parent INTEGER, leaf INTEGER NOT NULL
        );
        CREATE INDEX batches_by_time ON batches (tier, end, start);
        CREATE INDEX batches_by_parent ON batches (tier, parent);
        CREATE TABLE blocks (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
    """

    def __init__(self, folder: Path, max_size: float = 0.0) -> None:
        """`max_size` is in MB, and matters only for writing."""
        super().__init__(folder)
        self._max_bytes = max_size * 1e6 * _FILE_SHARE

    def loops(self) -> list[str]:
        with self.reading() as db:
            return [name for (name,) in db.execute("SELECT name FROM loops ORDER BY id")]

    def find(self, loop: str, start: float, end: float, tier: int = 0) -> Places:
        """The blocks that cover a time once, oldest first: from `tier` where it has them, or else the nearest tier."""
        cursors = []
        with self.reading() as db:
            for each in range(_TOP, -1, -1):
                index, which = "batches_by_time", "leaf" if each > tier else "1"
                if each < tier:
                    index, which = "batches_by_parent", "parent IS NULL"
                query = (
                    f"SELECT start, end, tier, batches.id * {_SLOTS} + loops.id FROM loops, batches INDEXED BY {index} "
                    f"WHERE name = ? AND tier = ? AND end >= ? AND start <= ? AND {which} ORDER BY batches.id"
                )
                cursors.append(db.execute(query, (loop, each, start, end)))
            return np.fromiter(itertools.chain(*cursors), PLACE)

    def read(self, places: Places) -> Iterator[Rows]:
        """The rows of each of these blocks."""
        return (rows for _, rows in self.read_with_tiers(places))

    def read_with_tiers(self, places: Places) -> Iterator[tuple[int, Rows]]:
        """A block that has gone since it was found gives the thinned rows that are left of its time."""
        for first in range(0, len(places), PIECE):
            piece = places[first : first + PIECE].tolist()
            with self.reading() as db:
                blocks = [_block(db, *place) for place in piece]
            for (start, end, then, _), (tier, block) in zip(piece, blocks, strict=True):
                rows = _rows(block, start)
                yield tier, rows if tier == then else between(rows, start, end)

    def sampled(self, places: Places, start: float, end: float) -> Series:
        """The rows of these blocks in a bounded amount of memory: of too many, every second or third, and so on."""
        share = max(MOST_ROWS // max(len(places), 1), 1)
        blocks = map(without_breaks, self.read(places))
        return Series(joined(between(rows[:: math.ceil(len(rows) / share) or 1], start, end) for rows in blocks))

    def append(self, batch: Batch) -> None:
        """If this raises, the batch is not stored."""
        with self.writing() as db:
            for tier in range(_TOP):
                query = "SELECT id, start, size FROM batches WHERE tier = ? AND parent IS NULL ORDER BY id"
                family = db.execute(query, (tier,)).fetchall()
                # Under a small cap, a family is closed early, so that it has a parent by the time it must go.
                if len(family) >= FAMILY or sum(size for *_, size in family) > self._max_bytes * SHARES[tier] / 4:
                    self._thin(db, tier, {id_: start for id_, start, _ in family})
            self._make_room(db, batch)
            if batch:
                self._insert(db, 0, batch)

    def _thin(self, db: sqlite3.Connection, tier: int, family: dict[int, float]) -> None:
        batch = {}
        for slot, name in db.execute("SELECT id, name FROM loops").fetchall():
            blocks = (db.execute(_BLOCK, (id_ * _SLOTS + slot,)).fetchone() for id_ in family)
            rows = joined(map(_rows, blocks, family.values()))
            if len(rows):
                rows = thinned(rows, WIDTHS[tier + 1])
                with np.errstate(over="ignore"):
                    rows[:, 1:] = rows[:, 1:].astype(np.float32)  # packs to half the size
                batch[name] = pack(rows)
        self._make_room(db, batch)
        parent = self._insert(db, tier + 1, batch)
        if db.execute("UPDATE batches SET parent = ? WHERE tier = ? AND parent IS NULL", (parent, tier)).rowcount:
            db.execute("UPDATE batches SET leaf = 0 WHERE id = ?", (parent,))
        db.commit()

    def _insert(self, db: sqlite3.Connection, tier: int, batch: Batch) -> int:
        db.executemany("INSERT OR IGNORE INTO loops (name) VALUES (?)", [(name,) for name in batch])
        slots = dict(db.execute("SELECT name, id FROM loops"))
        start = min((block.start for block in batch.values()), default=0)
        end = max((block.end for block in batch.values()), default=0)
        values = (tier, start, end, _size(batch))
        id_ = db.execute("INSERT INTO batches VALUES (NULL, ?, ?, ?, ?, NULL, 1)", values).lastrowid or 0
        blocks = sorted((id_ * _SLOTS + slots[name], block.data) for name, block in batch.items())
        db.executemany("INSERT INTO blocks VALUES (?, ?)", blocks)
        return id_

    def _make_room(self, db: sqlite3.Connection, batch: Batch) -> None:
        def pragma(name: str) -> int:
            return int(db.execute(f"PRAGMA {name}").fetchone()[0])

        most = int(self._max_bytes / pragma("page_size"))
        needed = 2 * _size(batch) // pragma("page_size") + _SPARE_PAGES  # a page may be only half used
        if needed > most / 2:
            raise StoreError(f"history.max_size is too small for these loops, so {self.path} is not written")
        sizes: dict[int, float] = {}
        while pragma("page_count") - pragma("freelist_count") + needed > most:
            if not self._reclaim(db):
                sizes = sizes or dict(db.execute("SELECT tier, sum(size) FROM batches GROUP BY tier"))
                if not any(sizes.values()):
                    break
                self._drop(db, max(sizes, key=lambda tier: sizes[tier] / SHARES[tier]), sizes)
        if pragma("page_count") > most:  # the cap was lowered
            db.executescript(f"PRAGMA incremental_vacuum({pragma('page_count') - most})")
        pragma(f"max_page_count = {most}")

    def _drop(self, db: sqlite3.Connection, tier: int, sizes: dict[int, float]) -> None:
        """Drop the oldest family of `tier`, or first whatever finer batches it still stands for."""
        (parent,) = db.execute("SELECT min(parent) FROM batches WHERE tier = ?", (tier,)).fetchone()
        query = "SELECT id, size, leaf FROM batches WHERE tier = ? AND parent IS ? ORDER BY id LIMIT ?"
        family = db.execute(query, (tier, parent, -1 if parent else 1)).fetchall()
        if not family:
            raise Damaged(f"{self.path} is damaged (its batches do not form a tree)")
        if not all(leaf for *_, leaf in family):
            return self._drop(db, tier - 1, sizes)
        db.executemany(f"UPDATE batches SET tier = {_DROPPED}, parent = NULL WHERE id = ?", [row[:1] for row in family])
        db.execute("UPDATE batches SET leaf = 1 WHERE id = ?", (parent,))
        sizes[tier] -= sum(size for _, size, _ in family)

    def _reclaim(self, db: sqlite3.Connection) -> bool:
        """Free the room of some dropped batches, if there are any."""
        dropped = db.execute(f"SELECT id, size FROM batches WHERE tier = {_DROPPED}").fetchall()
        freed = 0
        for id_, size in dropped:
            db.execute("DELETE FROM blocks WHERE id >= ? AND id < ?", (id_ * _SLOTS, (id_ + 1) * _SLOTS))
            db.execute("DELETE FROM batches WHERE id = ?", (id_,))
            freed += size
            if freed > self._max_bytes / 100:
                break
        if dropped:
            db.commit()
        return bool(dropped)


def _block(db: sqlite3.Connection, start: float, end: float, tier: int, id_: int) -> tuple[int, tuple[bytes] | None]:
    """The block at a place, after its tier. For a batch that has gone, that of the nearest forebear that is left."""
    batch, slot = divmod(id_, _SLOTS)
    block = db.execute(_BLOCK, (id_,)).fetchone()
    if block or db.execute("SELECT 1 FROM batches WHERE id = ?", (batch,)).fetchone():
        return tier, block
    query = (
        "SELECT id, tier FROM batches NOT INDEXED "
        "WHERE id > ? AND tier > ? AND leaf AND end >= ? AND start <= ? ORDER BY id LIMIT 1"
    )
    batch, tier = db.execute(query, (batch, tier, start, end)).fetchone() or (batch, tier)
    return tier, db.execute(_BLOCK, (batch * _SLOTS + slot,)).fetchone()


def _rows(found: tuple[bytes] | None, start: float) -> Rows:
    """No rows if the loop did not run then. A damaged block is a break at `start`: the others are still good."""
    try:
        return unpack(found[0]) if found else joined([])
    except ValueError:
        return break_at(start)


def _size(batch: Batch) -> int:
    """Bytes, with about what SQLite adds."""
    return 100 + sum(len(block.data) + 16 for block in batch.values())
