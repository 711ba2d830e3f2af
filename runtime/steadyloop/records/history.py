"""Past values of every loop: recording, trends, raw values and export. Times are seconds since 1970."""

import math
from bisect import bisect_right
from collections.abc import AsyncGenerator, Iterator, Sequence
from itertools import chain

import numpy as np

from steadyloop.records import export
from steadyloop.records.archive import PLACE, WIDTHS, Archive, Places
from steadyloop.records.database import check_range
from steadyloop.records.recorder import Backlog, Fresh
from steadyloop.records.series import Series, between, joined, thinned, with_early_breaks, without_breaks
from steadyloop.settings.store import StoreError
from steadyloop.station.requests import Reason, Refusal, within
from steadyloop.station.rows import TIME, Rows
from steadyloop.station.station import Station

MAX_POINTS = 5000
MAX_RAW = 10_000
MAX_EXPORTS = 4  # at one time
_EXPORTED = 16  # blocks in one piece of text
_IN_MEMORY = 50_000  # rows that a trend gathers before it thins them


class History:
    """The file's thread takes its work in order, so a query sees each sample once, wherever on its way it is."""

    def __init__(self, station: Station) -> None:
        config = station.config
        self.enabled = config.history is not None
        self._station = station
        self.file = Archive(config.state_dir, config.history.max_size if config.history else 0)
        self._fresh = Fresh(station)
        self._backlog = Backlog(self.file if self.enabled else None)
        self._exports = 0

    async def flush(self) -> None:
        await self.file.write(self._backlog.write, self._fresh.hand_over())

    async def trend(self, loop: str, start: float, end: float, points: int = 1000) -> Series:
        """About `points` rows at most, with every peak. NaN stands wherever the line is broken."""
        await self._check(loop, start, end)
        within("the number of points", points, (2, MAX_POINTS), "")
        if not math.isfinite(end - start):
            raise Refusal(Reason.OUT_OF_RANGE, "a trend needs a start and an end")
        return Series(await self.file.query(self._trend, loop, start, end, points, self._fresh.rows(loop)))

    async def raw(
        self, loop: str, start: float, end: float, limit: int = MAX_RAW, newest_first: bool = False
    ) -> Series:
        """The first `limit` rows from one end: every scan, or for older times what thinning has left."""
        await self._check(loop, start, end)
        within("the number of values", limit, (1, MAX_RAW), "")
        return Series(await self.file.query(self._raw, loop, start, end, limit, newest_first, self._fresh.rows(loop)))

    async def export(self, loops: Sequence[str] | None, start: float, end: float) -> AsyncGenerator[str, None]:
        """CSV in pieces, one loop after another. None is every loop."""
        names = list(self._station.loops if loops is None else dict.fromkeys(loops))
        for name in names:
            await self._check(name, start, end)
        if self._exports >= MAX_EXPORTS:
            raise Refusal(Reason.UNAVAILABLE, "too many exports are running: try again in a moment")
        self._exports += 1
        try:
            header = export.HEADER  # goes with the first rows, so that a file that cannot be read is refused in time
            for name in names:
                places, recent = await self.file.query(self._find, name, start, end, self._fresh.rows(name))
                if header:
                    yield header
                    header = ""
                for first in range(0, len(places), _EXPORTED):
                    texts = export.stored_text(self.file, name, start, end, places[first : first + _EXPORTED])
                    if text := await self.file.query("".join, texts):
                        yield text
                for rows in filter(len, recent):
                    yield await self.file.query(export.text, name, rows)
        finally:
            self._exports -= 1

    async def _check(self, loop: str, start: float, end: float) -> None:
        """A loop that the file no longer has keeps its past."""
        if not self._fresh.knows(loop) and loop not in await self.file.query(self.file.loops):
            raise Refusal(Reason.UNKNOWN, "there is no such loop")
        check_range(start, end)

    def _recent(self, loop: str, start: float, end: float, fresh: Rows) -> Iterator[Rows]:
        return (between(rows, start, end) for rows in chain(self._backlog.rows(loop, start, end), [fresh]))

    def _places(self, loop: str, start: float, end: float, tier: int = 0) -> Places:
        return self.file.find(loop, start, end, tier) if self.enabled else np.empty(0, PLACE)

    def _find(self, loop: str, start: float, end: float, fresh: Rows) -> tuple[Places, list[Rows]]:
        """Where the stored rows are, and the rows that are not stored yet."""
        return self._places(loop, start, end), list(self._recent(loop, start, end, fresh))

    def _stored(self, loop: str, start: float, end: float, tier: int) -> Iterator[Rows]:
        try:
            yield from (between(rows, start, end) for rows in self.file.read(self._places(loop, start, end, tier)))
        except StoreError:
            if not self.file.problem:  # once that is known and shown, the operator still gets the live trend
                raise

    def _trend(self, loop: str, start: float, end: float, points: int, fresh: Rows) -> Rows:
        width = max(2 * (end - start) / points, 1e-6)
        tier = bisect_right(WIDTHS, width) - 1
        parts, count = [], 0
        for rows in chain(self._stored(loop, start, end, tier), self._recent(loop, start, end, fresh)):
            parts.append(rows)
            count += len(rows)
            if count > _IN_MEMORY:
                parts = [thinned(joined(parts), width)]
                count = len(parts[0])
        return with_early_breaks(thinned(joined(parts), width) if count > points else joined(parts))

    def _raw(self, loop: str, start: float, end: float, limit: int, newest_first: bool, fresh: Rows) -> Rows:
        step = -1 if newest_first else 1

        def nearest(parts: list[Rows]) -> Rows:
            return without_breaks(joined(parts))[::step][:limit]

        places, recent = self._find(loop, start, end, fresh)
        parts, count = [nearest(recent)], 0
        # After a step of the clock, blocks overlap: go on until none can begin before the last row wanted.
        begins = places["end" if newest_first else "start"] * step
        order = np.argsort(begins, kind="stable")
        for begin, rows in zip(begins[order], self.file.read(places[order]), strict=True):
            if count >= limit:
                parts = [nearest(parts)]
                count = len(parts[0])
                if count == limit and begin > parts[0][-1, TIME] * step:
                    break
            parts.append(between(rows, start, end))
            count += len(parts[-1])
        return nearest(parts)
