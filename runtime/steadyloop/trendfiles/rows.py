"""A file's rows, without those that are no samples of the loop."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from steadyloop.trendfiles.layout import Row
from steadyloop.trendfiles.numbers import clean, is_number
from steadyloop.trendfiles.options import Options, Progress, Unreadable
from steadyloop.trendfiles.text import open_text, text_rows

MOST_BYTES = 200_000_000


@contextmanager
def open_rows(
    path: Path, options: Options, progress: Progress, notes: list[str]
) -> Iterator[tuple[Iterator[Row], str]]:
    """The rows and their separator. A file is read as the rows are used, so that it is never in memory whole."""
    try:
        with path.open("rb") as opened:
            file = opened if path.is_file() else io.BytesIO(opened.read(MOST_BYTES + 1))  # a pipe is read only once
            start, size = file.read(4), file.seek(0, io.SEEK_END)
            file.seek(0)
            if size > MOST_BYTES:
                raise Unreadable(f"The file is larger than {MOST_BYTES // 10**6} MB. Export a shorter time.")
            if not size:
                raise Unreadable("The file is empty.")
            if start == b"\xd0\xcf\x11\xe0":
                raise Unreadable("This is an old or password-protected workbook. Save it as xlsx or CSV.")
            if start == b"PK\x03\x04":
                from steadyloop.trendfiles.workbook import workbook_rows

                yield workbook_rows(file, options.sheet, progress, notes), ""
            else:
                with open_text(file, options.encoding) as text:
                    yield text_rows(text, lambda: progress(file.tell() / size))
    except OSError as error:
        raise Unreadable(f"The file cannot be read: {error.strerror}.") from None


def regular(rows: Iterator[Row], width: int, separator: str) -> Iterator[Row]:
    """Rows of at least `width` cells, without blank lines and comments."""
    for row in rows:
        line, cells = row
        if len(cells) == width and cells[0] >= "0":  # nearly every row; a comment's marks sort below the digits
            yield row
            continue
        if not any(cells) or (cells[0].startswith(("#", "//")) and not cells[0].startswith(("#N/A", "#VALUE"))):
            continue
        if len(cells) != width:
            if separator == " ":
                cells = cells[:1]  # nothing shows which cell is missing
            elif separator == "," and any(is_number(clean(cell)) for cell in cells[width:]):
                raise Unreadable(f"Line {line} has more numbers than the {width} columns before it.")
            cells = cells + [""] * (width - len(cells))
        yield line, cells


def of_loop(rows: Iterator[Row], index: int, wanted: str | None, notes: list[str]) -> Iterator[Row]:
    names: dict[str, str] = {}
    chosen = wanted and clean(wanted)
    for row in rows:
        cell = row[1][index]
        if cell not in names:
            names[cell] = clean(cell)
            chosen = chosen or names[cell]
        if names[cell] == chosen:
            yield row
    found = sorted({name for name in names.values() if name and (name == chosen or name != "loop")})  # not a header
    if not found and not wanted:
        return
    if chosen not in found or (not wanted and len(found) > 1):
        problem = f"There is no loop {wanted!r}" if wanted else "The file holds several loops"
        raise Unreadable(f"{problem}. Give --loop one of: {', '.join(map(repr, found[:30]))}.")
    notes.append(f"loop {chosen!r}")


def unthinned(rows: Iterator[Row], index: int, warnings: list[str]) -> Iterator[Row]:
    """Our own history keeps only the extremes of old scans, which are no samples."""
    thinned = kept = 0
    for row in rows:
        if row[1][index].strip():
            thinned += 1
        else:
            kept += 1
            yield row
    if thinned and not kept:
        raise Unreadable(f"There are no rows of data, only {thinned} of thinned history.")
    if thinned:
        warnings.append(f"Rows of thinned history were left out: {thinned}.")
