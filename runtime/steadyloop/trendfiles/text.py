"""A text file as rows of cells: its encoding and its separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from steadyloop.trendfiles.layout import Row, cell_type
from steadyloop.trendfiles.numbers import clean
from steadyloop.trendfiles.options import Progress, Unreadable

MOST_LINES = 3_000_000
_LONGEST_LINE = 100_000
_HEAD = 1 << 18  # bytes that decide the encoding and the separator
_WORD = re.compile(r'"[^"]*"|\S+(?: [AaPp][Mm]\b| [(\[][^\s\d][^)\]]*[)\]])?')  # keeps `1:00 PM` and `Time (s)` whole


def text_rows(data: bytes, encoding: str | None, progress: Progress) -> tuple[Iterator[Row], str]:
    """The rows, and the separator: a space stands for any run of blanks."""
    if max(data.count(b"\n"), data.count(b"\r")) > MOST_LINES:
        raise Unreadable(f"The file has more than {MOST_LINES:,} lines. Export only the test.")
    raw = io.BytesIO(data)
    try:
        stream = io.TextIOWrapper(raw, encoding or _encoding(data[:_HEAD]), errors="replace")
        head = stream.readlines(_HEAD)
    except (LookupError, UnicodeError):
        raise Unreadable(f"--encoding {encoding} cannot read this file. Try utf-8, utf-16 or cp1252.") from None
    if sum(map(len, re.findall(r"[\0-\x08\x0e-\x19]", "".join(head[:-1] or head)))) > 20:
        raise Unreadable("This is neither text nor an xlsx workbook. Save it as CSV.")

    def batches() -> Iterator[list[str]]:
        for lines in chain([head], iter(lambda: stream.readlines(_HEAD), [])):
            if max(map(len, lines), default=0) > _LONGEST_LINE:
                raise Unreadable(f"A line is longer than {_LONGEST_LINE:,} characters. Put each sample on its own.")
            progress(raw.tell() / max(len(data), 1))
            yield lines

    separator = _separator([line[:2000] for line in head[:: len(head) // 100 + 1]])
    return _split(chain.from_iterable(batches()), separator), separator


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # another code page garbles names, but no digits
    return "utf-8-sig"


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
