"""The output, the PV and the setpoint of a table, each with its own times and without its bad values."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from steadyloop.trendfiles import Array, Mask
from steadyloop.trendfiles.cells import Cells, Words
from steadyloop.trendfiles.clocks import Counted, Stamped
from steadyloop.trendfiles.columns import SIGNALS, Roles, assign, of_same_loop, swapped
from steadyloop.trendfiles.layout import Column, Row
from steadyloop.trendfiles.names import MODE, QUALITY, STATUS, called, find, in_auto, listing
from steadyloop.trendfiles.numbers import clean, is_number
from steadyloop.trendfiles.options import Options, Unreadable
from steadyloop.trendfiles.order import BAD
from steadyloop.trendfiles.quality import bad_marks, is_quality, quality_of
from steadyloop.trendfiles.tags import find_tags, tag_name
from steadyloop.trendfiles.times import Time, find_times, time_of


@dataclass(frozen=True, eq=False)
class Signal:
    name: Column  # or tag
    time: Time | None
    quality: Column | None
    rows: Mask  # those of the file that are about it
    values: Array  # for each row of the file


class Signals:
    """Reads the rows. `found` then has a signal for each role."""

    def __init__(
        self, rows: Iterator[Row], columns: list[Column], marks: dict[int, str | None], options: Options
    ) -> None:
        self._columns, self._marks, self._options = columns, marks, options
        named = _named(columns, options)
        tagged = find_tags(self._set_aside([]))
        if not tagged or sum(one.type == "number" and one not in (*tagged[0], *self._aside) for one in named) > 1:
            tagged, free = None, self._set_aside(named)
        if not self._times and options.period is None:
            raise Unreadable(
                f"No column is clearly the time. Give --time, or --period if there is none. {listing(columns)}"
            )
        times = [] if options.period else [time.column for time in self._times]
        self.clock: Counted | Stamped = Stamped(options)
        if not times or times[0].type == "number":
            self.clock = Counted(times, marks[times[0].index] if times else ".", options)

        roles, self.found = self._by_tag(rows, *tagged) if tagged else self._by_column(rows, free)
        output, pv = self.found["output"], self.found["pv"]
        if swapped(roles, output.values[output.rows], pv.values[pv.rows]):
            self.found |= {"output": pv, "pv": output}

    def drop_bad(self, warnings: list[str]) -> None:
        judged = {role: (one, one.quality) for role, one in self.found.items() if one.quality}
        if not judged:
            if self._options.good not in (None, "any"):
                raise Unreadable(f"--good needs a column called quality or status. {listing(self._columns)}")
            return
        counts = sum((self._words[quality.index].counts(one.rows) for one, quality in judged.values()), Counter[str]())
        marks = bad_marks(counts, judged.get("pv", next(iter(judged.values())))[1], self._options.good, warnings)
        for role, (signal, quality) in judged.items():
            bad, valued = self._words[quality.index].among(marks) & signal.rows, np.isfinite(signal.values)
            if (lost := self.cells.lines[bad & valued]).size and role != "setpoint":
                if not (valued & signal.rows & ~bad).any():
                    raise Unreadable(f"No value in {signal.name} has a good quality. To use them all, give --good any.")
                what = f"Values in {signal.name} with a bad quality"
                warnings.append(f"{what} were left out: {len(lost)}, the first at line {lost[0]:.0f}.")
            signal.values[bad] = BAD

    def _set_aside(self, signals: list[Column]) -> list[Column]:
        """Find the times and the qualities, which `signals` are not, and return the other columns."""
        columns, options = self._columns, self._options
        given = find(columns, "time", options.time) if options.time else None
        if given in signals:
            raise Unreadable("--time, --output and --pv must be different columns.")
        self._qualities = [one for one in columns if one not in (*signals, given) and is_quality(one)]
        usable = [column for column in columns if column not in self._qualities]
        has_tags = not options.period and any(one.type is None and any(one.sample) and not one.labels for one in usable)
        self._times = find_times(usable, given, signals, signals=1 if has_tags else 2)
        self._aside = [*self._qualities, *(column for time in self._times for column in time.columns)]
        return [column for column in columns if column not in self._aside and column.name.casefold() != "loop"]

    def _by_column(self, rows: Iterator[Row], free: list[Column]) -> tuple[Roles, dict[str, Signal]]:
        roles = assign(self._columns, free, self._options)
        chosen = roles.columns
        signals = [one for one in free if one.type == "number" or one in chosen.values()]
        times = {role: self._time_of(column, signals) for role, column in chosen.items()}
        qualities = {role: quality_of(column, self._qualities, signals) for role, column in chosen.items()}
        if self._options.period:  # with no time to tell them by, a repeated header or a remark would count as a sample
            rows = (row for row in rows if _is_sample(row[1], chosen["pv"]))
        mode = of_same_loop([one for one in free if called(one, MODE) and one not in chosen.values()], chosen["pv"])
        words = [Words([mode])] if mode else []
        self._read(rows, list(chosen.values()), list(times.values()), list(qualities.values()), words)
        every = np.ones(len(self.cells.lines), bool)
        found = {
            role: Signal(column, times[role], qualities[role], every, self.cells.values.pop(column.index))
            for role, column in chosen.items()
        }
        if mode and self._time_of(mode, signals) == times["pv"]:
            meanings = np.array([in_auto(cell, mode) for (cell,) in words[0].known], float)
            found["auto"] = Signal(mode, times["pv"], None, every, meanings[words[0].codes()])
        return roles, found

    def _by_tag(self, rows: Iterator[Row], naming: list[Column], value: Column) -> tuple[Roles, dict[str, Signal]]:
        time, quality = self._time_of(value, [value]), quality_of(value, self._qualities, [value])
        self._read(rows, [value], [time], [quality], [words := Words(naming)])
        values, codes = self.cells.values[value.index], words.codes()
        names = [tag_name(cells) for cells in words.known]
        numeric = dict.fromkeys(names[code] for code in np.unique(codes[np.isfinite(values)]) if names[code])
        if len(numeric) < 2:
            shown = ", ".join(map(repr, numeric)) or "no tag"
            raise Unreadable(f"The file has numbers only for {shown}. Export the output and the PV into one file.")
        tags = [Column(at, (name,), "number", (), "tag") for at, name in enumerate(numeric)]
        roles = assign(tags, [tag for tag in tags if not called(tag, f"{QUALITY}|{STATUS}")], self._options)
        return roles, {
            role: Signal(tag, time, quality, np.array([name == tag.name for name in names])[codes], values)
            for role, tag in roles.columns.items()
        }

    def _time_of(self, column: Column, signals: list[Column]) -> Time | None:
        return None if self._options.period else time_of(column, self._times, signals)

    def _read(
        self,
        rows: Iterator[Row],
        values: list[Column],
        times: list[Time | None],
        qualities: list[Column | None],
        tags: list[Words],
    ) -> None:
        self._words = {quality.index: Words([quality]) for quality in qualities if quality}
        different = list(dict.fromkeys(filter(None, times)))
        self.cells = Cells(rows, values, different, [*tags, *self._words.values()], self._marks, self.clock)


def _named(columns: list[Column], options: Options) -> list[Column]:
    """The columns that flags name as signals. A flag may name a tag instead."""
    found = []
    for role in SIGNALS:
        with suppress(Unreadable):
            if text := getattr(options, role):
                found.append(find(columns, role, text))
    return found


def _is_sample(cells: list[str], pv: Column) -> bool:
    return cells[pv.index].strip() not in pv.labels and (any(cells[1:]) or is_number(clean(cells[0])))
