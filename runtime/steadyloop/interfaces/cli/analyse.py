"""The commands that judge a record by itself: its process, or its faults."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from steadyloop.config.errors import ConfigError
from steadyloop.interfaces.cli.common import BAD_INPUT, JsonOption, ReportOption, fail
from steadyloop.interfaces.cli.history import time_span
from steadyloop.interfaces.cli.output import print_json, progress_bar, refuse_overwriting, say, warn, writing
from steadyloop.interfaces.cli.reading import reading_flags
from steadyloop.terms.wording import duration
from steadyloop.trendfiles.options import NO_SETPOINT, Options, Unreadable

if TYPE_CHECKING:
    from steadyloop.report.health import Result

Kind = StrEnum("Kind", "integrating first_order second_order")
LoopType = StrEnum("LoopType", "flow level pressure temperature other")
_FILES = "Records of setpoint, PV and output, or a configuration file for that station's history."


@reading_flags
def identify(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, columns of text or xlsx.", show_default=False)],
    options: Options,
    kind: Annotated[Kind | None, typer.Option(help="By default, the simplest that the data supports.")] = None,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Fit a process model to a recorded test, or to a record of normal running."""
    from steadyloop.identify.fit import Unidentifiable, fit
    from steadyloop.identify.summary import Summary
    from steadyloop.trendfiles.record import read_record

    refuse_overwriting(None, report, record=file)
    record = None
    try:
        with progress_bar() as stage:
            record = read_record(file, options, stage("Reading"))
            stage("Fitting")
            signals = record.time, record.output, record.pv
            found = fit(*signals, kind, setpoint=record.setpoint, auto=record.auto, gaps=record.gaps, unit=record.unit)
            summary = Summary(record, found)
    except (Unreadable, Unidentifiable) as error:
        fail(f"{file}: {error}" + (f"\nRead with {record}." if record else ""))

    for warning in summary.warnings:
        warn(f"warning: {warning}")
    if as_json:
        print_json(summary.as_json())
    else:
        for line in summary.as_text().split("\n"):
            say(line)
    if report:
        from steadyloop.report.fit import fit_page

        with writing(report):
            fit_page(file.name, summary).write(report)


@reading_flags
def diagnose(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help=_FILES, show_default=False)],
    options: Options,
    loop_type: Annotated[LoopType | None, typer.Option(help="A level is judged as a tank.")] = None,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Find out whether recorded loops cycle, why, and what to do."""
    from steadyloop.health.diagnosis import Diagnosis
    from steadyloop.report.health import Result, print_results
    from steadyloop.settings.store import StoreError

    for file in files:
        refuse_overwriting(None, report, record=Path(file))
    tank = loop_type == "level"
    results: list[Result] = []
    for file in files:
        try:
            for result in _station(file, options, tank) if _is_configuration(file) else _record(file, options, tank):
                results.append(result if report else replace(result, diagnosis=result.diagnosis.without_evidence()))
                for warning in result.warnings:
                    warn(f"warning: {file}: {warning}")
        except (Unreadable, StoreError, ConfigError) as error:
            warn(why := str(error) if isinstance(error, ConfigError) else f"{file}: {error}")
            results.append(Result("file", file, Diagnosis(why, judged=False), failed=True))

    if as_json:
        print_json([result.as_json() for result in results])
    else:
        print_results(results, sys.stdout)
    if report:
        from steadyloop.report.health_page import health_page

        with writing(report):
            health_page(results).write(report)
    if any(result.failed for result in results):
        raise typer.Exit(BAD_INPUT)


def _is_configuration(file: str) -> bool:
    path = Path(file)
    if path.suffix.lower() in (".yaml", ".yml"):
        return True
    with suppress(OSError):
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as stream:
                return bool(re.search(rb"^loops:", stream.read(100_000), re.MULTILINE))
    return False


def _record(file: str, options: Options, tank: bool) -> Iterator[Result]:
    from steadyloop.health.diagnosis import Known, diagnose
    from steadyloop.report.health import Result
    from steadyloop.trendfiles.record import read_record

    record = read_record(Path(file), options)
    found = diagnose(record.time, record.setpoint, record.pv, record.output, Known(integrating=tank))
    warnings, whole = list(record.warnings), record.time[-1] - record.time[0]
    if record.setpoint is None:
        warnings.append(NO_SETPOINT)
    if found.trend and (used := len(found.trend) * found.trend.interval) < 0.8 * whole:
        start = duration(found.trend.start - record.time[0])
        warnings.append(f"The verdict is on {duration(used)} of the record, from {start} after its start.")
    yield Result("file", file, found, f"Read with {record}.", tuple(warnings))


def _station(file: str, options: Options, tank: bool) -> Iterator[Result]:
    from steadyloop.config.load import load_config
    from steadyloop.records.diagnosis import diagnose_history
    from steadyloop.report.health import Result

    start, end = time_span(options.start, options.end)
    config = load_config(file).config
    if options.loop is not None and options.loop not in config.loops:
        raise Unreadable(f"there is no loop {options.loop!r}; the loops are {', '.join(list(config.loops)[:20])}")
    names = list(config.loops) if options.loop is None else [options.loop]
    for name, found, covered in diagnose_history(config, names, start, end, tank=tank):
        yield Result("loop", name, found, covered)
