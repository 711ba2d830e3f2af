"""Samples on their way to the history's file."""

import math
import struct
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from steadyloop.config.loop import LoopConfig
from steadyloop.records.archive import Archive
from steadyloop.records.series import COLUMNS, MOMENT, WIDTH, Block, Rows, break_at, joined, pack, unpack
from steadyloop.terms.messages import Sample
from steadyloop.terms.signals import MODES, STATES

MAX_FRESH = 500_000  # samples that may gather while a write hangs
MAX_WAITING = 360  # batches that may wait for a disk that refuses them
MAX_WAITING_BYTES = 16e6
KEPT_WHEN_OFF = 6  # batches, for the live trend
_ROW = struct.Struct(f"{WIDTH}d")
_MODE_NUMBERS = {mode: float(number) for number, mode in enumerate(MODES)}
_STATE_NUMBERS = {state: float(number) for number, state in enumerate(STATES)}
_HIGH = COLUMNS.index("high")


class _Track:
    """Its buffer serves batch after batch: hundreds that grew afresh, side by side, would fragment the heap."""

    __slots__ = ("buffer", "last", "longest", "low_only", "used")

    def __init__(self) -> None:
        self.buffer = bytearray()
        self.used = 0  # bytes
        self.last = -math.inf
        self.longest = 0.0  # s between two samples with no break
        self.low_only = False

    def add(self, row: Iterable[float | None]) -> None:
        if self.used == len(self.buffer):
            self.buffer += bytes(_ROW.size)
        try:
            _ROW.pack_into(self.buffer, self.used, *row)
        except struct.error:
            _ROW.pack_into(self.buffer, self.used, *(math.nan if value is None else value for value in row))
        self.used += _ROW.size

    def rows(self) -> Rows:
        return np.frombuffer(self.buffer, count=self.used // 8).reshape(-1, WIDTH).copy()


class Fresh:
    """The samples since the last batch. Belongs to the event loop."""

    def __init__(self, loops: dict[str, LoopConfig]) -> None:
        self._tracks: dict[str, _Track] = {}
        self._count = 0
        self.expect(loops)

    def expect(self, loops: dict[str, LoopConfig]) -> None:
        for name, loop in loops.items():
            track = self._tracks.setdefault(name, _Track())
            track.longest, track.low_only = max(2.0, 3 * loop.period), list(loop.auxiliaries) == ["low"]

    def take(self, samples: list[Sample]) -> None:
        if self._count > MAX_FRESH:
            return
        self._count += len(samples)
        tracks, nan = self._tracks, math.nan
        for name, time, setpoint, pv, output, mode, _, _, auxiliary, _, state, _, _ in samples:
            track = tracks[name]
            if not 0 <= time - track.last <= track.longest:
                track.add(break_at(time - MOMENT)[0])
            track.last = time
            row = [time, setpoint, pv, output, _MODE_NUMBERS[mode], nan, nan, _STATE_NUMBERS[state]]
            if auxiliary:
                first = _HIGH + track.low_only
                row[first : first + len(auxiliary)] = auxiliary
            track.add(row)

    def knows(self, loop: str) -> bool:
        return loop in self._tracks

    def rows(self, loop: str) -> Rows:
        return self._tracks.get(loop, _Track()).rows()

    def hand_over(self) -> dict[str, Rows]:
        batch = {}
        for name, track in self._tracks.items():
            if track.used:
                batch[name], track.used = track.rows(), 0
        self._count = 0
        return batch


class Backlog:
    """Packed batches that are not on the disk yet. Belongs to the history's thread."""

    def __init__(self, archive: Archive | None) -> None:
        self._archive = archive
        self._batches: deque[dict[str, Block]] = deque()
        self._bytes = 0
        self._broken: set[str] = set()  # loops that have lost rows from before the oldest batch

    def write(self, fresh: dict[str, Rows]) -> None:
        """Empty `fresh` into the backlog, and the backlog into the file. May be called again if it raises."""
        if fresh:
            self._batches.append({name: pack(rows) for name, rows in fresh.items()})
            self._bytes += _memory(self._batches[-1])
            fresh.clear()
        most = MAX_WAITING if self._archive else KEPT_WHEN_OFF
        while len(self._batches) > most or (self._bytes > MAX_WAITING_BYTES and len(self._batches) > 1):
            self._broken.update(self._pop())
        if self._archive and not self._batches:
            self._archive.append({})  # finds a file or a disk that is unfit before there is anything to lose
        while self._archive and self._batches:
            batch = dict(self._batches[0])
            for name in self._broken.intersection(batch):
                batch[name] = pack(joined([break_at(batch[name].start - MOMENT), unpack(batch[name].data)]))
            self._archive.append(batch)
            self._broken.difference_update(self._pop())

    def rows(self, loop: str, start: float, end: float) -> Iterator[Rows]:
        blocks = [batch[loop] for batch in self._batches if loop in batch]
        if blocks and loop in self._broken:
            yield break_at(blocks[0].start - MOMENT)
        yield from (unpack(block.data) for block in blocks if block.end >= start and block.start <= end)

    def _pop(self) -> dict[str, Block]:
        self._bytes -= _memory(self._batches[0])
        return self._batches.popleft()


def _memory(batch: dict[str, Block]) -> int:
    return sum(len(block.data) + 200 for block in batch.values())
