from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from steadyloop.interfaces.cli.common import LIMITS_NOT_MET, ConfigArgument, JsonOption, ReportOption, fail, load
from steadyloop.interfaces.cli.reading import reading_flags
from steadyloop.interfaces.cli.recordings import chosen_loops, progress_bar, recording_of
from steadyloop.interfaces.cli.tunings import object_to, print_json, refuse_overwriting, tune_all, writing
from steadyloop.trendfiles.options import Options

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile
    from steadyloop.report.finding import Finding
    from steadyloop.simulation.virtual import Run


@reading_flags
def simulate(
    config: ConfigArgument,
    options: Options,
    record: Annotated[
        Path | None, typer.Option("--record", metavar="FILE", help="Play this record's load and setpoints instead.")
    ] = None,
    csv: Annotated[Path | None, typer.Option("--csv", metavar="F", help="Write every scan to a CSV file.")] = None,
    json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Play the file's scenarios in virtual time. The status is 1 if a limit is broken."""
    refuse_overwriting(config, csv, report, record=record)
    if record is None and options != Options():
        fail("The flags that say how to read a record need --record.")
    file = load(config)
    from steadyloop.report.data import run_json
    from steadyloop.report.events import describe_run, run_verdict
    from steadyloop.report.sheet import Screen
    from steadyloop.simulation.table import write_csv

    findings = tune_all(file)
    status = object_to(file, findings)
    runs = {} if status else _replay(file, findings, record, options) if record else _play(file, findings)
    findings = {name: findings[name] for name in runs or findings}
    if json:
        print_json({name: run_json(finding, runs.get(name)) for name, finding in findings.items()})
    else:
        screen = Screen(sys.stdout)
        for name, run in runs.items():
            screen.section(f"{name}: {run_verdict(run)}")
            describe_run(findings[name].loop, run, screen)
    if csv and runs:
        with writing(csv), csv.open("w", newline="", encoding="utf-8") as table:
            write_csv({name: run.trace for name, run in runs.items()}, table)
    if report:
        from steadyloop.report.loops import loops_page

        page = loops_page(f"{'Simulation' if runs else 'Tuning'} of {config.name}", findings, runs=runs)
        with writing(report):
            page.write(report)
    raise typer.Exit(LIMITS_NOT_MET if any(run.broken for run in runs.values()) else status)


def _play(file: ConfigFile, findings: dict[str, Finding]) -> dict[str, Run]:
    from steadyloop.simulation import scenario
    from steadyloop.simulation.plant import NoPlant

    laws = {name: finding.law for name, finding in findings.items()}
    try:
        return scenario.simulate(file.config, laws)
    except NoPlant as error:
        fail(f"{file.locate(*error.keys)}: {error}")


def _replay(file: ConfigFile, findings: dict[str, Finding], path: Path, options: Options) -> dict[str, Run]:
    """A record of several loops need not have them all."""
    from steadyloop.simulation.recording import Unplayable
    from steadyloop.simulation.replay import Replay

    names, runs, problems = chosen_loops(file, options.loop), {}, []
    with progress_bar() as stage:
        for name in names:
            loop, law = file.config.loops[name], findings[name].law
            section = loop.simulation.plant or loop.model
            try:
                if not (section and law):
                    raise Unplayable("A replay needs a model and gains. `steadyloop learn` finds them.")
                recording = recording_of(file, name, names, path, options, stage(f"Reading {name}"))
                problems += [f"warning: {warning}" for warning in recording.warnings]
                runs[name] = Replay(loop, recording, loop.process(section)).play(
                    loop, law, progress=stage(f"Playing {name}")
                )
            except Unplayable as error:
                problems.append(f"{name}: {error}")
    if not runs:
        fail("\n".join(problems))
    for problem in problems:
        print(problem, file=sys.stderr)
    return runs
