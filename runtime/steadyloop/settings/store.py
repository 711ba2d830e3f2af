"""The store: one SQLite file with a JSON record for each loop. A save has reached the disk when it returns.

Reading changes nothing, so the scan and the service reach the same verdict on a damaged file. The next save mends it.
"""

import errno
import json
import logging
import os
import sqlite3
import sys
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)

Record = dict[str, Any]

VERSION = 1  # a record may gain keys within one version, since a reader skips those that it does not know
FILE_NAME = "state.db"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_TOOBIG)
_MAY_PASS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)
#: Files that are made only after the store, and so show that a folder has had one.
_WITNESSES = ("audit.db", "history.db", f"{FILE_NAME}.damaged-*")


class StoreError(Exception):
    """The store cannot be used. The message says why."""


class StoreUnavailable(StoreError):
    """It may be usable in a moment: it is locked, or the disk fails."""


class Store:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        #: The records that were last read or saved, also of loops that the file no longer has.
        self.records: dict[str, Record] = {}
        #: What was wrong with the file when it was read. Records may then be missing.
        self.damage: str | None = None
        #: Why nothing may be saved: this instance has lost its hold on the folder.
        self.barred: str | None = None
        self._file: tuple[int, int] | None = None  # which file has `records`

    def load(self) -> dict[str, Record]:
        """Every sound record."""
        try:
            self._file = inode(self.path)
            self.records, self.damage = self._read()
        except (sqlite3.Error, OSError) as error:
            raise StoreUnavailable(f"cannot read {self.path}: {error}") from error
        return self.records

    def is_gone(self) -> bool:
        """Whether the file that was last read or saved has been deleted or replaced."""
        now = inode(self.path)
        return bool(self.records) and (now is None or now != self._file)

    def save(self, records: Mapping[str, Record]) -> bool:
        """Store all of these records, or none. A file that is damaged or gone is written again whole. True if gone."""
        if self.barred:
            raise StoreUnavailable(self.barred)
        whole, gone = self.records | dict(records), self.is_gone()
        try:
            if self.damage or gone or not self._update(records):
                self._replace(whole)
        except (sqlite3.Error, OSError) as error:
            raise StoreUnavailable(f"cannot write {self.path}: {error}") from error
        self.records, self.damage, self._file = whole, None, inode(self.path)
        return gone

    def _read(self) -> tuple[dict[str, Record], str | None]:
        if not self.path.exists():
            return {}, "it is missing" if any(any(self.path.parent.glob(name)) for name in _WITNESSES) else None
        rows, damage = [], None
        with closing(_connect(self.path)) as db:
            try:
                db.execute("PRAGMA writable_schema = ON")  # or nothing is read from a file that was cut short
                if self._version(db) != VERSION:
                    damage = "it is empty, or has no format number"
                for row in db.execute("SELECT name, record, crc FROM loops NOT INDEXED"):
                    rows.append(row)  # one at a time, to keep those before a damaged page
                db.execute("PRAGMA writable_schema = RESET")
                if db.execute("PRAGMA integrity_check(1)").fetchone()[0] != b"ok":
                    damage = "it fails SQLite's integrity check"
            except (sqlite3.Error, UnicodeDecodeError) as error:
                if not _is_damage(error):
                    raise
                damage = damage or str(error)
        sound = [(name, record) for row in rows for name, record in _sound(*row)]
        counts = Counter(name for name, _ in sound)
        records = {name: record for name, record in sound if counts[name] == 1}
        if len(records) < len(rows) or {name.encode() for name in records} != {row[0] for row in rows}:
            damage = damage or "a record fails its checksum, or has the wrong name"
        return records, damage

    def _version(self, db: sqlite3.Connection) -> int:
        version: int = db.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise StoreError(
                f"{self.path} is from a newer steadyloop (format {version}; this one reads up to {VERSION}), and was "
                "left as it is. Upgrade steadyloop, or move the file away to start every loop in manual."
            )
        return version

    def _update(self, records: Mapping[str, Record]) -> bool:
        """False if there is no sound file to write to."""
        if not self.path.exists():
            return False
        try:
            with closing(_connect(self.path)) as db:
                if self._version(db) != VERSION:
                    return False
                _write(db, records)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if not _is_damage(error):
                raise
            return False
        return True

    def _replace(self, records: Mapping[str, Record]) -> None:
        """Only a whole file gets the store's name, so an empty one is always a damaged one."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        new = self.path.with_name(f"{FILE_NAME}.new")
        for leftover in (new, Path(f"{new}-journal")):
            leftover.unlink(missing_ok=True)
        with closing(_connect(new)) as db:
            _write(db, records, create=True)
        if self.path.exists():
            log.error("%s was damaged or replaced, and is set aside as %s", self.path, set_aside(self.path).name)
        Path(f"{self.path}-journal").unlink(missing_ok=True)  # of a deleted store: it would be played into this one
        new.rename(self.path)
        if sys.platform != "win32":
            folder = os.open(self.path.parent, os.O_RDONLY)
            with suppress(OSError):  # some file systems cannot
                os.fsync(folder)
            os.close(folder)


def _connect(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, timeout=2, isolation_level=None)
    db.text_factory = bytes
    return db


def _is_damage(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in _DAMAGE


def _write(db: sqlite3.Connection, records: Mapping[str, Record], *, create: bool = False) -> None:
    texts = {name: json.dumps(record | {"name": name}) for name, record in records.items()}
    # EXTRA also syncs the journal's removal; without that, a power cut can undo a commit.
    db.execute("PRAGMA synchronous = EXTRA")
    db.execute("BEGIN IMMEDIATE")
    if create:
        db.execute("CREATE TABLE loops (name TEXT PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)")
        db.execute(f"PRAGMA user_version = {VERSION}")
    rows = [(name, text, zlib.crc32(text.encode())) for name, text in texts.items()]
    db.executemany("INSERT OR REPLACE INTO loops VALUES (?, ?, ?)", rows)
    db.execute("COMMIT")


def _sound(name: object, text: object, crc: object) -> list[tuple[str, Record]]:
    """The row's loop and record, or nothing. SQLite does not notice a changed byte, which may be a setpoint's digit."""
    if not (isinstance(text, bytes) and text and zlib.crc32(text) == crc):
        return []
    record = json.loads(text)
    # The name inside is under the checksum. The first release stored none.
    return [(record.pop("name", name.decode(errors="replace") if isinstance(name, bytes) else ""), record)]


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


def inode(file: Path | int) -> tuple[int, int] | None:
    """Which file has this name or handle now, if any."""
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_dev, status.st_ino


@contextmanager
def sole_instance(folder: Path) -> Iterator[Callable[[], None]]:
    """Hold the folder, or raise StoreError if another instance does. The system lets go when the process dies.

    The block gets a function that does the same again, if the folder has been deleted or replaced since.
    """
    handle = _locked(folder)

    def hold() -> None:
        nonlocal handle
        if sys.platform != "win32" and inode(handle) != inode(folder):  # Windows deletes no open file
            disk, _ = next(filter(None, map(inode, (folder, *folder.resolve().parents))))
            if disk != os.fstat(handle).st_dev and not (folder / FILE_NAME).exists():
                raise StoreError(f"the disk of {folder} has gone")  # a store left under its mount point would go stale
            handle, old = _locked(folder), handle
            os.close(old)

    try:
        yield hold
    finally:
        os.close(handle)


def _locked(folder: Path) -> int:
    try:
        folder.resolve().mkdir(parents=True, exist_ok=True)
        # Locking the folder itself also works on a disk that is full or read-only. Windows cannot open a folder.
        windows = sys.platform == "win32"
        handle = os.open(folder / "lock", os.O_RDWR | os.O_CREAT) if windows else os.open(folder, os.O_RDONLY)
    except OSError as error:
        failure = StoreUnavailable if error.errno in _MAY_PASS else StoreError
        raise failure(f"cannot use {folder} as the state folder: {error.strerror}. Check state_dir.") from error
    try:
        _lock(handle)
    except OSError:
        os.close(handle)
        advice = "Stop it, or give this file a state_dir of its own."
        raise StoreError(f"another steadyloop is already running on the state in {folder}. {advice}") from None
    return handle


def _lock(handle: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
