"""The commands that play a file's loops in virtual time: against its scenarios, or against a record."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from steadyloop.interfaces.cli.common import (
    BAD_INPUT,
    LIMITS_NOT_MET,
    ConfigArgument,
    JsonOption,
    ReportOption,
    fail,
    load,
)
from steadyloop.interfaces.cli.history import time_span
from steadyloop.interfaces.cli.output import print_json, progress_bar, refuse_overwriting, save_text, warn, writing
from steadyloop.interfaces.cli.reading import reading_flags
from steadyloop.interfaces.cli.tune import object_to
from steadyloop.report.sheet import Screen
from steadyloop.terms.wording import listed
from steadyloop.trendfiles.options import NO_SETPOINT, NoLoopColumn, Options, Progress, Unreadable

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile
    from steadyloop.learning.learn import Learned
    from steadyloop.report.finding import Finding
    from steadyloop.simulation.recording import Recording
    from steadyloop.simulation.virtual import Run

_PLAY = "Play this record's load and setpoints instead."
_RECORD = "A historian's export. Default: the station's own history."


@reading_flags
def simulate(
    config: ConfigArgument,
    options: Options,
    record: Annotated[Path | None, typer.Option("--record", metavar="FILE", help=_PLAY)] = None,
    csv: Annotated[Path | None, typer.Option("--csv", metavar="F", help="Write every scan to a CSV file.")] = None,
    json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Play the file's scenarios in virtual time. The status is 1 if a limit is broken."""
    refuse_overwriting(config, csv, report, record=record)
    if record is None and options != Options():
        fail("The flags that say how to read a record need --record.")
    file = load(config)
    from steadyloop.report.data import run_json, write_csv
    from steadyloop.report.events import describe_run, run_verdict
    from steadyloop.report.finding import tune_all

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


def _replay(file: ConfigFile, findings: dict[str, Finding], path: Path, options: Options) -> dict[str, Run]:
    """A record of several loops need not have them all."""
    from steadyloop.simulation.recording import Unplayable
    from steadyloop.simulation.replay import Replay

    runs, problems = {}, []
    with progress_bar() as stage:
        for name in _chosen(file, options):
            loop, law = file.config.loops[name], findings[name].law
            section = loop.simulation.plant or loop.model
            try:
                if not (section and law):
                    raise Unplayable("A replay needs a model and gains. `steadyloop learn` finds them.")
                recording = _recording(file, name, path, options, stage(f"Reading {name}"))
                problems += [f"warning: {warning}" for warning in recording.warnings]
                replay = Replay(loop, recording, loop.process(section))
                runs[name] = replay.play(loop, law, progress=stage(f"Playing {name}"))
            except Unplayable as error:
                problems.append(f"{name}: {error}")
    if not runs:
        fail("\n".join(problems))
    for problem in problems:
        warn(problem)
    return runs


def _play(file: ConfigFile, findings: dict[str, Finding]) -> dict[str, Run]:
    from steadyloop.simulation import scenario
    from steadyloop.simulation.plant import NoPlant

    laws = {name: finding.law for name, finding in findings.items()}
    try:
        return scenario.simulate(file.config, laws)
    except NoPlant as error:
        fail(f"{file.locate(*error.keys)}: {error}")


@reading_flags
def learn(
    config: ConfigArgument,
    options: Options,
    record: Annotated[Path | None, typer.Argument(metavar="[RECORD]", help=_RECORD, show_default=False)] = None,
    json: JsonOption = False,
    report: ReportOption = None,
    save: Annotated[bool, typer.Option("--save", help="Write it into the file. The old one is CONFIG.bak.")] = False,
) -> None:
    """Find the model, the noise and the load_step that suit a record. The status is 1 if none keeps the limits."""
    from steadyloop.learning.unlearned import with_stand_ins
    from steadyloop.settings.store import StoreError
    from steadyloop.simulation.recording import NoGains, Unplayable

    refuse_overwriting(config, report, record=record)
    file = load(config, completed=with_stand_ins)
    results, problems = {}, {}
    with progress_bar() as stage:
        for name in _chosen(file, options):
            try:
                recording = _recording(file, name, record, options, stage(f"Reading {name}"))
                from steadyloop.learning import learn  # only now, since reading takes the most memory

                results[name] = learn.learn(file.config.loops[name], recording, stage(f"Learning {name}"))
                del recording  # before the next one is read
            except (Unplayable, StoreError) as error:
                problems[f"{name}: {error}"] = isinstance(error, NoGains)
    if not results:
        fail("\n".join(problems), LIMITS_NOT_MET if all(problems.values()) else BAD_INPUT)
    from steadyloop.report.learning import describe_learned, learned_json, learned_page, learned_verdict

    for problem in problems:
        warn(problem)
    if json:
        print_json({name: learned_json(each) for name, each in results.items()})
    else:
        screen = Screen(sys.stdout)
        for name, each in results.items():
            screen.section(f"{name}: {learned_verdict(each)}")
            describe_learned(each, screen)
    if report:
        with writing(report):
            learned_page(f"Learned from {record.name if record else 'the history'}", results).write(report)
    if save:
        _save(file, {name: each for name, each in results.items() if not each.failure})
    failed = any(problems.values()) or any(each.failure for each in results.values())
    raise typer.Exit(LIMITS_NOT_MET if failed else 0)


def _save(file: ConfigFile, results: dict[str, Learned]) -> None:
    from steadyloop.settings.rewrite import CannotRewrite, rewrite

    changes: dict[tuple[str | int, ...], Any] = {
        ("loops", name, *key.split(".")): value for name, each in results.items() for key, value in each.patch.items()
    }
    try:
        saved = bool(changes) and save_text(file.path.resolve(), rewrite(file.text, changes))
    except CannotRewrite as error:
        fail(f"cannot write {file.path}: {error}")
    after = f"The old file is {file.path.resolve().name}.bak. A running station takes it up at `steadyloop reload`."
    warn(f"Saved {file.path}. {after}" if saved else f"{file.path} was not changed.")


def _chosen(file: ConfigFile, options: Options) -> list[str]:
    """In a file of one loop, `--loop` may also be the name that the record has for it."""
    name, names = options.loop, list(file.config.loops)
    if name is None or len(names) == 1:
        return names
    if name not in names:
        fail(f"{file.path} has no loop {name!r}; use {listed(names[:20])}")
    return [name]


def _recording(file: ConfigFile, name: str, path: Path | None, options: Options, progress: Progress) -> Recording:
    """The rows of one of the chosen loops, from a record or else from the history. Raises Unplayable and StoreError."""
    from steadyloop.simulation.recording import Recording, Unplayable
    from steadyloop.trendfiles.record import read_record

    loop = file.config.loops[name]
    if path is None:
        from steadyloop.learning.stored import stored_recording

        return stored_recording(file.config.state_dir, name, loop, *time_span(options.start, options.end))
    try:
        try:
            record = read_record(path, replace(options, loop=options.loop or name), progress)
        except NoLoopColumn:
            if len(names := _chosen(file, options)) > 1:
                fail(f"{path}: whose record is this? Give --loop one of {listed(names[:20])}.")
            record = read_record(path, replace(options, loop=None), progress)
    except Unreadable as error:
        raise Unplayable(f"{path}: {error}") from None
    signals = (record.time, record.pv, record.output, record.setpoint, record.auto)
    warnings = record.warnings + [NO_SETPOINT] * (record.setpoint is None)
    try:
        return Recording(*signals, gaps=record.gaps, warnings=warnings, unit=record.unit).cleaned(loop)
    except Unplayable as error:
        raise Unplayable(f"{path}: {error}\nRead with {record}.") from None
