"""steadyloop identify: a model from recorded data."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from steadyloop.cli.common import JsonOption, ReportOption, fail

Kind = StrEnum("Kind", "integrating first_order second_order")
TimeUnit = StrEnum("TimeUnit", "ns us ms s min h d")
DateOrder = StrEnum("DateOrder", "dmy mdy ymd")
Decimal = StrEnum("Decimal", "point comma")


def _text(flag: str, metavar: str, purpose: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=purpose)


def identify(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, columns of text or xlsx.", show_default=False)],
    time: Annotated[str | None, _text("--time", "C", "The time's column: a name, or a number from 1.")] = None,
    output: Annotated[str | None, _text("--output", "C", "The column of the controller's output.")] = None,
    pv: Annotated[str | None, _text("--pv", "C", "The PV's column.")] = None,
    kind: Annotated[Kind | None, typer.Option(help="By default, the simplest that the data supports.")] = None,
    period: Annotated[str | None, _text("--period", "S", "Time between rows, in place of a time column.")] = None,
    start: Annotated[str | None, _text("--from", "T", "Leave out what comes before this time.")] = None,
    end: Annotated[str | None, _text("--to", "T", "Leave out what comes after this time.")] = None,
    loop: Annotated[str | None, _text("--loop", "NAME", "The loop, in a file with a loop column.")] = None,
    time_unit: Annotated[TimeUnit | None, typer.Option(help="By default, what the header says, or s.")] = None,
    date_order: Annotated[DateOrder | None, typer.Option(help="Where dates like 03/04/2025 leave it open.")] = None,
    decimal: Annotated[Decimal | None, typer.Option(help="Where numbers like 1,234 leave it open.")] = None,
    encoding: Annotated[str | None, _text("--encoding", "NAME", "A code page other than cp1252.")] = None,
    sheet: Annotated[str | None, _text("--sheet", "NAME", "The sheet of a workbook.")] = None,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Fit a process model to a recorded test."""
    from rich.console import Console
    from rich.progress import Progress

    from steadyloop.identify.fit import Unidentifiable, fit
    from steadyloop.identify.reading.options import Options, Unreadable
    from steadyloop.identify.reading.record import read_record
    from steadyloop.identify.summary import Summary
    from steadyloop.report.sheet import printable

    if time and period:
        fail("Give --time or --period, not both.")
    if report and report.exists() and file.exists() and report.samefile(file):
        fail(f"{report}: the report would overwrite the record.")
    options = Options(
        time=time,
        output=output,
        pv=pv,
        period=None if period is None else _seconds(period),
        start=start,
        end=end,
        loop=loop,
        time_unit=time_unit,
        date_order=date_order,
        decimal={"point": ".", "comma": ","}.get(decimal or ""),
        encoding=encoding,
        sheet=sheet,
    )
    record = None
    try:
        with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
            task = bar.add_task("Reading", total=1)
            record = read_record(file, options, lambda share: bar.update(task, completed=0.7 * share))
            bar.update(task, description="Fitting")
            summary = Summary(record, fit(record.time, record.output, record.pv, kind))
    except (Unreadable, Unidentifiable) as error:
        fail(f"{file}: {error}" + (f"\nRead with {record}." if record else ""))

    for warning in summary.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    text = json.dumps(summary.as_json(), indent=2) if as_json else summary.as_text()
    print(printable(text, sys.stdout))  # a column's name may be anything
    if report:
        from steadyloop.report.fit import fit_page

        try:
            fit_page(file.name, summary).write(report)
        except OSError as error:
            fail(f"{report}: the report cannot be written: {error.strerror}.")


def _seconds(period: str) -> float:
    from steadyloop.config.spelling import seconds

    try:
        value = seconds(period)
    except ValueError as error:
        fail(f"--period {error}")
    if not 1e-9 <= value <= 1e9:
        fail(f"--period must be a positive time, as in 0.1 or '100 ms', not {period}")
    return value
