"""A text file as rows of cells: its encoding and its separator."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import BinaryIO, TextIO

from steadyloop.terms.encoding import encoding_of
from steadyloop.trendfiles.layout import Row, cell_type
from steadyloop.trendfiles.numbers import clean
from steadyloop.trendfiles.options import Unreadable

MOST_LINES = 3_000_000
_LONGEST_LINE = 100_000
_HEAD = 1 << 18  # bytes that decide the encoding and the separator
_WORD = re.compile(r'"[^"]*"|\S+(?: [AaPp][Mm]\b| [(\[][^\s\d][^)\]]*[)\]])?')  # keeps `1:00 PM` and `Time (s)` whole


def open_text(file: BinaryIO, encoding: str | None) -> TextIO:
    ends = [(part.count(b"\n"), part.count(b"\r")) for part in iter(lambda: file.read(_HEAD), b"")]
    if max(map(sum, zip(*ends, strict=True))) > MOST_LINES:
        raise Unreadable(f"The file has more than {MOST_LINES:,} lines. Export a shorter time.")
    file.seek(0)
    head = file.read(_HEAD)
    file.seek(0)
    while len(head) > _HEAD / 2 and not head[-1:].isascii():  # the cut must not split a character
        head = head[:-4]
    try:
        return io.TextIOWrapper(file, encoding or encoding_of(head), errors="replace")
    except LookupError:
        raise _not_in(encoding) from None


def _not_in(encoding: str | None) -> Unreadable:
    return Unreadable(f"--encoding {encoding} cannot read this file. Try utf-8, utf-16 or cp1252.")


def text_rows(stream: TextIO, progress: Callable[[], None]) -> tuple[Iterator[Row], str]:
    """The rows, and the separator: a space stands for any run of blanks."""
    try:
        head = stream.readlines(_HEAD)
    except UnicodeError:
        raise _not_in(stream.encoding) from None
    head[:1] = [line.removeprefix("\ufeff") for line in head[:1]]
    if sum(map(len, re.findall(r"[\0-\x08\x0e-\x19]", "".join(head[:-1] or head)))) > 20:
        raise Unreadable("This is neither text nor an xlsx workbook. Save it as CSV.")

    def batches() -> Iterator[list[str]]:
        for lines in chain([head], iter(lambda: stream.readlines(_HEAD), [])):
            if max(map(len, lines), default=0) > _LONGEST_LINE:
                raise Unreadable(f"A line is longer than {_LONGEST_LINE:,} characters. Put each sample on its own.")
            progress()
            yield lines

    separator = _separator([line[:2000] for line in head[:: len(head) // 100 + 1]])
    return _split(chain.from_iterable(batches()), separator), separator


def _separator(lines: list[str]) -> str:
    def rows_and_characters(separator: str) -> tuple[int, int]:
        rows = characters = 0
        for line in lines:
            values = [cell for cell in map(clean, next(_split([line], separator))[1]) if cell_type(cell)]
            if len(values) >= 2:
                rows, characters = rows + 1, characters + sum(map(len, values))
        return rows, characters

    scores = {separator: rows_and_characters(separator) for separator in "\t;|, "}
    most = max(rows for rows, _ in scores.values())
    # Commas and spaces also stand inside numbers and dates; the others do not.
    return next((one for one in "\t;|" if scores[one][0] > most / 2), max(", ", key=lambda one: scores[one][1]))


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, _WORD.findall(line) if re.search(r'["(\[Mm]', line) else line.split()
        return
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > number + 10:
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise Unreadable(f"Line {number} opens a quotation mark that is not closed.") from None
