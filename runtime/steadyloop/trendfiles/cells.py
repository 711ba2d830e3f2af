"""The one pass through a file's rows, which turns the cells that are needed into arrays."""

from array import array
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
        self._codes = array("H")
        self.known: dict[tuple[str, ...], int] = {}

    def add(self, rows: list[list[str]]) -> None:
        known, said = self.known, zip(*(map(getter, rows) for getter in self._getters), strict=True)
        self._codes.fromlist([known.setdefault(words, len(known)) for words in said])
        if len(known) > MOST_WORDS:
            raise Unreadable(f"There are over {MOST_WORDS:,} different texts in {self._columns[0]}. Export one loop.")

    def codes(self) -> NDArray[np.uint16]:
        """For each row, the value of its words in `known`."""
        return np.frombuffer(self._codes, np.uint16)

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
        lines = array("i")
        found = {column.index: array("d") for column in (*values, *(time.column for time in times))}
        while batch := list(islice(rows, _BATCH)):
            lines.fromlist([row[0] for row in batch])
            cells = [row[1] for row in batch]
            for at in (column.index for column in values):
                found[at].frombytes(_values([row[at] for row in cells], marks[at]).tobytes())
            for time in times:
                parsed = clock.parse(time.cells(cells), time.column)
                if time.millis:
                    parsed[:, 1] += np.nan_to_num(numbers([row[time.millis.index] for row in cells], ".")) / 1000
                found[time.column.index].frombytes(parsed.tobytes())
            for one in words:
                one.add(cells)
        if not lines:
            raise Unreadable("There are no rows of data.")
        self.lines = np.frombuffer(lines, np.intc)
        self.values = {column.index: np.frombuffer(found[column.index]) for column in values}
        self.times = {one.column.index: np.frombuffer(found[one.column.index]).reshape(len(lines), -1) for one in times}


def _values(cells: list[str], mark: str | None) -> Array:
    values = numbers(cells, mark)
    values[[at for at in np.flatnonzero(np.isnan(values)).tolist() if cells[at].strip()]] = BAD
    return values
