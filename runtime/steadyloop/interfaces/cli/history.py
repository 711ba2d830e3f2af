"""`steadyloop history`: past values, or the audit trail, as CSV."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated, TextIO

import typer

from steadyloop.config import spelling
from steadyloop.interfaces.cli.common import ConfigArgument, fail, is_unread, load
from steadyloop.interfaces.cli.output import refuse_overwriting, warn, writing

_WHEN = "a date and time such as 2026-03-01T03:00 (local, unless it ends in Z or an offset), or an age such as 30min."


def history(
    config: ConfigArgument,
    loops: Annotated[
        list[str] | None, typer.Option("--loop", metavar="NAME", help="Only this loop; may be repeated.")
    ] = None,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help=f"The start: {_WHEN}")] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="The end, written like the start.")] = None,
    audit: Annotated[
        bool, typer.Option("--audit", help="Give the changes, refusals, alarms and faults instead of the values.")
    ] = False,
    target: Annotated[
        Path | None, typer.Option("--csv", metavar="F", help="Write to this file instead of standard output.")
    ] = None,
) -> None:
    """Export recorded values or the audit trail as CSV, also while the loops run."""
    from steadyloop.records import export
    from steadyloop.records.archive import Archive
    from steadyloop.records.entries import Entries, Search
    from steadyloop.settings.store import StoreError

    first, last = time_span(start, end)
    refuse_overwriting(config, target)
    settings = load(config).config
    archive, entries = Archive(settings.state_dir), Entries(settings.state_dir)
    source = entries.path if audit else archive.path
    if not os.path.exists(source):
        if not audit and settings.history is None:
            fail(f"cannot find {source}: {config} turns the history off")
        fail(f"cannot find {source}: nothing has been recorded yet by a real run, or it is not readable")
    count = 0
    try:
        known = list(dict.fromkeys([*settings.loops, *(entries.loops() if audit else archive.loops())]))
        for name in set(loops or ()).difference(known):
            fail(f"there is no loop {name!r}; the loops are {', '.join(known[:20])}{', ...' * (len(known) > 20)}")
        with _output(target) as file:
            if audit:
                found = entries.select(Search(None, first, last))[::-1]
                found = [entry for entry in found if not loops or entry.loop in loops]
                file.write(export.AUDIT_HEADER + export.audit_text(found))
                count = len(found)
            else:
                file.write(export.HEADER)
                for name in dict.fromkeys(loops or known):
                    for text in export.stored_text(archive, name, first, last, archive.find(name, first, last)):
                        count += file.write(text)
                        if is_unread(file):
                            return
    except StoreError as error:
        fail(error)
    if not count:
        warn("Nothing was recorded in that time.")


def time_span(start: str | None, end: str | None) -> tuple[float, float]:
    """From the flags --from and --to."""
    first, last = _moment("--from", start, -math.inf), _moment("--to", end, math.inf)
    if first > last:
        fail("--from must not be later than --to")
    return first, last


def _moment(flag: str, text: str | None, default: float) -> float:
    if text is None:
        return default
    text = text.strip()
    with suppress(ValueError, OverflowError, OSError):
        return datetime.fromisoformat(text.upper()).timestamp()
    age = text.lower().removeprefix("-").removesuffix("ago").strip()
    with suppress(ValueError):
        if age[-1:].isalpha():  # a bare number could be an age or a date
            return time.time() - (0 if age == "now" else spelling.seconds(age))
    fail(f"{flag} {text!r} must be {_WHEN}")


@contextmanager
def _output(path: Path | None) -> Iterator[TextIO]:
    """A file takes the place of an older one only once it is whole, and keeps its rights and the symlinks to it."""
    from steadyloop.settings.files import take_the_place

    if path is None or str(path) == "-":
        yield sys.stdout
    elif os.path.exists(path) and not os.path.isfile(path):  # such as a pipe
        with writing(path), path.open("w", encoding="utf-8", newline="") as file:
            yield file
    else:
        real = Path(os.path.realpath(path))
        partial, old = Path(f"{real}.{os.getpid()}.part"), real if os.path.exists(real) else None
        with writing(path):
            partial.touch(0o600 if old else 0o666)
            try:
                with partial.open("w", encoding="utf-8", newline="") as file:
                    yield file
                take_the_place(partial, real, old)
            finally:
                partial.unlink(missing_ok=True)
