"""What `simulate --record` and `learn` share: each loop's part of a record, and a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from steadyloop.interfaces.cli.common import fail
from steadyloop.terms.wording import listed
from steadyloop.trendfiles.options import NoLoopColumn, Options, Progress, Unreadable

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile
    from steadyloop.simulation.recording import Recording


@contextmanager
def progress_bar() -> Iterator[Callable[[str], Progress]]:
    """Gives a function that starts a stage, and gives what to tell that stage's share."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("", total=1)

        def stage(words: str) -> Progress:
            bar.reset(task, description=escape(words))
            return lambda share: bar.update(task, completed=share)

        yield stage


def chosen_loops(file: ConfigFile, name: str | None) -> list[str]:
    """In a file of one loop, `--loop` may also be the name that the record has for it."""
    names = list(file.config.loops)
    if name is None or len(names) == 1:
        return names
    if name not in names:
        fail(f"{file.path} has no loop {name!r}; use {listed(names[:20])}")
    return [name]


def recording_of(
    file: ConfigFile, name: str, names: list[str], path: Path, options: Options, progress: Progress
) -> Recording:
    """The rows of one of the chosen loops. Raises Unplayable."""
    from steadyloop.simulation.recording import Recording, Unplayable
    from steadyloop.trendfiles.record import read_record

    try:
        try:
            record = read_record(path, replace(options, loop=options.loop or name), progress)
        except NoLoopColumn:
            if len(names) > 1:
                fail(f"{path}: whose record is this? Give --loop one of {listed(names[:20])}.")
            record = read_record(path, replace(options, loop=None), progress)
    except Unreadable as error:
        raise Unplayable(f"{path}: {error}") from None
    signals = (record.time, record.pv, record.output, record.setpoint, record.auto)
    try:
        return Recording.cleaned(file.config.loops[name], *signals, gaps=record.gaps, warnings=record.warnings)
    except Unplayable as error:
        raise Unplayable(f"{path}: {error}\nRead with {record}.") from None
