"""The store: one SQLite file with a JSON record for each loop. A save has reached the disk when it returns."""

import json
import logging
import sqlite3
import time
import zlib
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from steadyloop.state.settings import Record

log = logging.getLogger(__name__)

VERSION = 1
FILE_NAME = "state.db"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class StoreError(Exception):
    """The store cannot be used. The message says why."""


class _Damaged(Exception):
    pass


class Store:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME

    def load(self) -> dict[str, Record]:
        """Every record, also of loops that the file no longer has. A damaged store is set aside, and gives none."""
        if not self.path.exists():
            return {}
        try:
            return self._read()
        except _Damaged as damage:
            self._set_aside(damage)
            return {}

    def save(self, records: Mapping[str, Record]) -> None:
        """Store all of these records, or none."""
        texts = {name: json.dumps(record) for name, record in records.items()}
        rows = [(name, text, zlib.crc32(text.encode())) for name, text in texts.items()]
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(self._connect()) as db:
                # EXTRA also syncs the journal's removal; without that, a power cut can undo a commit.
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute("BEGIN IMMEDIATE")
                if self._version(db) == 0:
                    db.execute("CREATE TABLE loops (name TEXT PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)")
                    db.execute(f"PRAGMA user_version = {VERSION}")
                db.executemany("INSERT OR REPLACE INTO loops VALUES (?, ?, ?)", rows)
                db.execute("COMMIT")
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"cannot write {self.path}: {error}") from error

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self.path, timeout=2, isolation_level=None)
        db.text_factory = bytes
        return db

    def _version(self, db: sqlite3.Connection) -> int:
        version: int = db.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise StoreError(
                f"{self.path} is from a newer steadyloop (format {version}; this one reads up to {VERSION}), and was "
                "left as it is. Upgrade steadyloop, or move the file away to start from the configuration alone."
            )
        return version

    def _read(self) -> dict[str, Record]:
        try:
            with closing(self._connect()) as db:
                if self._version(db) == 0 and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                    return {}  # the first save was cut short
                if db.execute("PRAGMA integrity_check(1)").fetchone()[0] != b"ok":
                    raise _Damaged("it fails SQLite's integrity check")
                rows = db.execute("SELECT name, record, crc FROM loops").fetchall()
            # SQLite does not notice a changed byte inside a value, and that byte may be a digit of a setpoint.
            if any(not isinstance(text, bytes) or zlib.crc32(text) != crc for _, text, crc in rows):
                raise _Damaged("a record fails its checksum")
            return {name.decode(): json.loads(text) for name, text, _ in rows}
        except UnicodeDecodeError as error:
            raise _Damaged("it holds text that is not UTF-8") from error
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in _DAMAGE:
                raise _Damaged(error) from error
            raise StoreError(f"cannot read {self.path}: {error}") from error

    def _set_aside(self, damage: _Damaged) -> None:
        try:
            aside = set_aside(self.path)
        except OSError as error:
            raise StoreError(f"{self.path} is damaged ({damage}), and cannot be set aside: {error}") from error
        log.error(
            "%s is damaged (%s). It was set aside as %s. The loops start from the configuration file: "
            "check their setpoints and modes.",
            self.path,
            damage,
            aside.name,
        )


def set_aside(path: Path) -> Path:
    """Rename a damaged SQLite file, with its journals, to a name that is not taken."""
    stem = f"{path.name}.damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
    aside, count = path.with_name(stem), 1
    while aside.exists():
        count += 1
        aside = path.with_name(f"{stem}.{count}")
    for suffix in ("-journal", "-wal", "-shm", ""):
        if Path(f"{path}{suffix}").exists():
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside
