"""What the files of the records share: a version, a thread, and what to do when the disk fails."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from steadyloop.settings.store import StoreError, set_aside
from steadyloop.station.requests import Reason, Refusal

log = logging.getLogger(__name__)
T = TypeVar("T")

MAX_QUERIES = 16  # that may wait for one file
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
# These errors have no code of their own.
_DAMAGE_WORDS = ("no such ", "unsupported file format", "has no column", "values were supplied")


class Damaged(StoreError):
    pass


class Database:
    """An SQLite file that is opened for each use, so that nothing stale is held when a disk comes back.

    It has a rollback journal: unlike a write-ahead log, that writes new data once, and can be read on a read-only disk.
    In the service, all its work goes through `query` and `write` to one thread, in the order in which it was asked for.
    """

    NAME: ClassVar[str]
    VERSION: ClassVar[int]
    SCHEMA: ClassVar[str]

    def __init__(self, folder: Path) -> None:
        self.path = folder.absolute() / self.NAME
        self.problem: str | None = None  # why the last write failed
        self._thread = ThreadPoolExecutor(1, self.path.stem)
        self._queries = 0

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One view of the file, which is empty before the first write. A writer waits for it, so keep it short."""
        with self._explained("read"):
            if self.path.exists():
                # Not mode=ro, which could not undo a write that was cut short.
                with closing(self._connect(f"{self.path.as_uri()}?mode=rw")) as db:
                    db.execute("BEGIN")
                    if self._version(db):
                        yield db
                        return
            with closing(self._connect(":memory:")) as db:
                db.executescript(self.SCHEMA)
                yield db

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """What the block has not committed when it fails is undone."""
        with self._explained("write"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(self._connect(self.path.as_uri())) as db:
                if not (version := self._version(db)):
                    db.executescript(
                        "PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL;"
                        f"BEGIN; {self.SCHEMA} PRAGMA user_version = {self.VERSION}; COMMIT;"
                    )
                elif version < self.VERSION:
                    db.execute(f"PRAGMA user_version = {self.VERSION}")  # so that an older release leaves it alone
                db.execute("PRAGMA secure_delete = OFF")  # some builds write zeros over all that is dropped
                yield db
                db.commit()

    def _connect(self, uri: str) -> sqlite3.Connection:
        db = sqlite3.connect(uri, timeout=5, uri=True)
        db.text_factory = lambda data: data.decode(errors="replace")
        return db

    def _version(self, db: sqlite3.Connection) -> int:
        """0 for a file that is not set up yet."""
        version: int = db.execute("PRAGMA user_version").fetchone()[0]
        if version > self.VERSION:
            raise StoreError(
                f"{self.path} is from a newer steadyloop (format {version}; this one reads up to {self.VERSION}), and "
                "was left as it is. Upgrade steadyloop, or move the file away"
            )
        if version < 1 and db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise Damaged(f"{self.path} is damaged (it has no version)")
        return max(version, 0)

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            garbled = isinstance(error, UnicodeDecodeError) or any(words in str(error) for words in _DAMAGE_WORDS)
            if garbled or getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
                raise Damaged(f"{self.path} is damaged ({error})") from error
            raise StoreError(f"cannot {verb} {self.path}: {error}") from error

    def _run(self, function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def query(self, function: Callable[..., T], *arguments: Any) -> T:
        if self._queries >= MAX_QUERIES:
            raise Refusal(Reason.UNAVAILABLE, "too many queries are waiting: try again in a moment")
        self._queries += 1
        try:
            return await self._run(self._mending, function, *arguments)
        except StoreError as error:
            raise Refusal(Reason.UNAVAILABLE, str(error)) from error
        finally:
            self._queries -= 1

    async def write(self, function: Callable[..., object], *arguments: Any) -> bool:
        """Whether it worked. The log tells of the first failure and of the recovery, and of nothing between."""
        # It may hold the only copy of some records, so it goes on and tells of its failure even if nobody waits.
        return await asyncio.shield(self._run(self._write, function, *arguments))

    def _write(self, function: Callable[..., object], *arguments: Any) -> bool:
        try:
            self._mending(function, *arguments)
        except Exception as error:
            if self.problem is None:
                expected = isinstance(error, StoreError)
                log.error("%s. Control goes on, and the newest records wait in memory.", error, exc_info=not expected)
            self.problem = str(error)
            return False
        if self.problem is not None:
            log.info("%s is being written again", self.path)
        self.problem = None
        return True

    def _mending(self, function: Callable[..., T], *arguments: Any) -> T:
        try:
            return function(*arguments)
        except Damaged as damage:
            try:
                aside = set_aside(self.path)
            except OSError as error:
                raise StoreError(f"{damage}, and cannot be set aside: {error}") from error
            log.error("%s. It was set aside as %s, and a new one begins.", damage, aside.name)
            return function(*arguments)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


def check_range(start: float, end: float) -> None:
    if not start <= end:
        raise Refusal(Reason.OUT_OF_RANGE, "the start must be a time no later than the end")
