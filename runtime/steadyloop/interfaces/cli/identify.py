"""steadyloop identify: a model from recorded data."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from steadyloop.interfaces.cli.common import JsonOption, ReportOption, fail
from steadyloop.interfaces.cli.reading import reading_flags
from steadyloop.interfaces.cli.recordings import progress_bar
from steadyloop.interfaces.cli.tunings import refuse_overwriting, writing
from steadyloop.trendfiles.options import Options, Unreadable

Kind = StrEnum("Kind", "integrating first_order second_order")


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
    from steadyloop.report.sheet import printable
    from steadyloop.trendfiles.record import read_record

    refuse_overwriting(None, report, record=file)
    record = None
    try:
        with progress_bar() as stage:
            record = read_record(file, options, stage("Reading"))
            stage("Fitting")
            found = fit(
                record.time,
                record.output,
                record.pv,
                kind,
                setpoint=record.setpoint,
                auto=record.auto,
                gaps=record.gaps,
                unit=record.unit,
            )
            summary = Summary(record, found)
    except (Unreadable, Unidentifiable) as error:
        fail(f"{file}: {error}" + (f"\nRead with {record}." if record else ""))

    for warning in summary.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    text = json.dumps(summary.as_json(), indent=2) if as_json else summary.as_text()
    print(printable(text, sys.stdout))  # a column's name may be anything
    if report:
        from steadyloop.report.fit import fit_page

        with writing(report):
            fit_page(file.name, summary).write(report)
