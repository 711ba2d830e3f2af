"""The one pass through a file's rows, which turns the cells that are needed into arrays."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from steadyloop.trendfiles import Array, Mask
from steadyloop.trendfiles.clocks import Counted, Stamped
from steadyloop.trendfiles.layout import Column, Row
from steadyloop.trendfiles.numbers import numbers
from steadyloop.trendfiles.options import Unreadable
from steadyloop.trendfiles.order import BAD
from steadyloop.trendfiles.times import Time

MOST_WORDS = 20_000
_BATCH = 300  # rows; more of them alive at once only feed the garbage collector


class Words:
    """What some columns say in each row, where that is one of a few things: tags, or qualities."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self._getters = [itemgetter(column.index) for column in columns]
        self._parts: list[NDArray[np.intp]] = []
        self.known: dict[tuple[str, ...], int] = {}

    def add(self, rows: list[list[str]]) -> None:
        known, said = self.known, zip(*(map(getter, rows) for getter in self._getters), strict=True)
        self._parts.append(np.array([known.setdefault(words, len(known)) for words in said], np.intp))
        if len(known) > MOST_WORDS:
            raise Unreadable(f"There are over {MOST_WORDS:,} different texts in {self._columns[0]}. Export one loop.")

    def codes(self) -> NDArray[np.intp]:
        """For each row, the value of its words in `known`."""
        return np.concatenate(self._parts)

    def counts(self, rows: Mask) -> Counter[str]:
        counts = np.bincount(self.codes()[rows], minlength=len(self.known))
        return +Counter({words[0]: int(counts[code]) for words, code in self.known.items()})

    def among(self, cells: set[str]) -> Mask:
        return np.isin(self.codes(), [code for words, code in self.known.items() if words[0] in cells])


class Cells:
    """Each row's line number, values and times. An empty cell's value is NaN, and a word's is BAD."""

    def __init__(
        self,
        rows: Iterator[Row],
        values: Sequence[Column],
        times: Sequence[Time],
        words: Sequence[Words],
        marks: dict[int, str | None],
        clock: Counted | Stamped,
    ) -> None:
        lines: list[Array] = []
        found: list[list[Array]] = [[] for _ in (*values, *times)]
        while batch := list(islice(rows, _BATCH)):
            lines.append(np.array([row[0] for row in batch], float))
            cells = [row[1] for row in batch]
            for column, parts in zip(values, found, strict=False):
                parts.append(_values([row[column.index] for row in cells], marks[column.index]))
            for time, parts in zip(times, found[len(values) :], strict=True):
                parts.append(clock.parse(time.cells(cells), time.column))
                if time.millis:
                    parts[-1][:, 1] += np.nan_to_num(numbers([row[time.millis.index] for row in cells], ".")) / 1000
            for one in words:
                one.add(cells)
        if not lines:
            raise Unreadable("There are no rows of data.")
        self.lines = np.concatenate(lines)
        joined = [np.concatenate(parts) for parts in found]
        self.values = {column.index: one for column, one in zip(values, joined, strict=False)}
        self.times = {time.column.index: one for time, one in zip(times, joined[len(values) :], strict=True)}


def _values(cells: list[str], mark: str | None) -> Array:
    values = numbers(cells, mark)
    values[[at for at in np.flatnonzero(np.isnan(values)).tolist() if cells[at].strip()]] = BAD
    return values
