"""`steadyloop diagnose`: whether recorded loops cycle, why, and what to do."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from steadyloop.interfaces.cli.common import BAD_INPUT, JsonOption, ReportOption
from steadyloop.interfaces.cli.history import time_span
from steadyloop.interfaces.cli.reading import reading_flags
from steadyloop.interfaces.cli.tunings import print_json, refuse_overwriting, writing
from steadyloop.terms.wording import duration
from steadyloop.trendfiles.options import Options, Unreadable

if TYPE_CHECKING:
    from steadyloop.report.health import Result

LoopType = StrEnum("LoopType", "flow level pressure temperature other")
_FILES = "Records of setpoint, PV and output, or a configuration file for that station's history."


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
    from steadyloop.report.sheet import printable

    for file in files:
        refuse_overwriting(None, report, record=Path(file))
    tank = loop_type == "level"
    results: list[Result] = []
    for file in files:
        try:
            for result in _station(file, options, tank) if _is_configuration(file) else _record(file, options, tank):
                results.append(result if report else replace(result, diagnosis=result.diagnosis.without_evidence()))
                for warning in result.warnings:
                    print(printable(f"warning: {file}: {warning}", sys.stderr), file=sys.stderr)
        except Unreadable as error:
            print(printable(str(error), sys.stderr), file=sys.stderr)
            results.append(Result("file", file, Diagnosis(str(error), judged=False), failed=True))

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
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as stream:
            return bool(re.search(rb"^loops:", stream.read(100_000), re.MULTILINE))
    except OSError:
        return False


def _record(file: str, options: Options, tank: bool) -> Iterator[Result]:
    from steadyloop.health.diagnosis import Known, diagnose
    from steadyloop.report.health import Result
    from steadyloop.trendfiles.record import read_record

    try:
        record = read_record(Path(file), options)
    except Unreadable as error:
        raise Unreadable(f"{file}: {error}") from None
    found = diagnose(record.time, record.setpoint, record.pv, record.output, Known(integrating=tank))
    warnings, whole = list(record.warnings), record.time[-1] - record.time[0]
    if record.setpoint is None:
        warnings.append("No setpoint was found, so it is taken as constant. If the file has one, give --setpoint.")
    if found.trend and (used := len(found.trend) * found.trend.interval) < 0.8 * whole:
        start = duration(found.trend.start - record.time[0])
        warnings.append(f"The verdict is on {duration(used)} of the record, from {start} after its start.")
    yield Result("file", file, found, f"Read with {record}.", tuple(warnings))


def _station(file: str, options: Options, tank: bool) -> Iterator[Result]:
    from steadyloop.config.load import ConfigError, load_config
    from steadyloop.records.diagnosis import diagnose_history
    from steadyloop.report.health import Result
    from steadyloop.settings.store import StoreError

    start, end = time_span(options.start, options.end)
    try:
        config = load_config(file).config
        if options.loop is not None and options.loop not in config.loops:
            raise StoreError(f"there is no loop {options.loop!r}; the loops are {', '.join(list(config.loops)[:20])}")
        names = list(config.loops) if options.loop is None else [options.loop]
        for name, found, covered in diagnose_history(config, names, start, end, tank=tank):
            yield Result("loop", name, found, covered)
    except ConfigError as error:
        raise Unreadable(str(error)) from None
    except StoreError as error:
        raise Unreadable(f"{file}: {error}") from None
