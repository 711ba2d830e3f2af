"""The commands that tune every loop of a file, and say what stands against the gains."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated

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
from steadyloop.interfaces.cli.output import difference_text, print_json, refuse_overwriting, say, warn, writing
from steadyloop.report.sheet import Screen

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile
    from steadyloop.report.finding import Finding


def tune(
    config: ConfigArgument,
    json: JsonOption = False,
    compare: Annotated[bool, typer.Option("--compare", help="Try every controller and rule that fits.")] = False,
    report: ReportOption = None,
) -> None:
    """Find each loop's gains, and show what they will do."""
    refuse_overwriting(config, report)
    file = load(config)
    from steadyloop.report.comparison import candidates_of, describe_comparison
    from steadyloop.report.data import finding_json
    from steadyloop.report.finding import tune_all
    from steadyloop.report.gains import describe, verdict

    findings = tune_all(file)
    candidates = {name: candidates_of(finding) for name, finding in findings.items()} if compare else {}
    if json:
        print_json({name: finding_json(finding, candidates.get(name)) for name, finding in findings.items()})
    else:
        screen = Screen(sys.stdout)
        for name, finding in findings.items():
            screen.section(f"{name}: {verdict(finding)}")
            describe(finding, screen)
            if candidates.get(name):
                describe_comparison(finding, candidates[name], screen)
    status = object_to(file, findings)
    if report:
        from steadyloop.report.loops import loops_page

        page = loops_page(f"Tuning of {config.name}", findings, candidates=candidates)
        with writing(report):
            page.write(report)
    raise typer.Exit(status)


def object_to(file: ConfigFile, findings: dict[str, Finding]) -> int:
    """Say on standard error why loops cannot run, and return the exit status."""
    from steadyloop.report.gains import area_sentence
    from steadyloop.settings.verdict import tuning_keys

    status = 0
    sys.stdout.flush()  # in a log of both streams, the objections come last
    for name, finding in findings.items():
        if finding.outcome is not None and finding.objection:
            lines = [f"{file.locate(*tuning_keys(name, finding.outcome))}: {finding.objection}", area_sentence(finding)]
            warn("\n".join(filter(None, lines)))
            status = max(status, BAD_INPUT if isinstance(finding.outcome, ValueError) else LIMITS_NOT_MET)
    return status


def check(
    config: ConfigArgument,
    connect: Annotated[bool, typer.Option("--connect", help="Also read every point. Nothing is written.")] = False,
    notify: Annotated[bool, typer.Option("--notify", help="Also send a test message to each target.")] = False,
) -> None:
    """Validate the file, and tune its loops."""
    file = load(config, need_devices=connect)
    import asyncio

    from steadyloop.config.warnings import file_warnings
    from steadyloop.report.finding import tune_all
    from steadyloop.report.gains import parallel_form, verdict
    from steadyloop.scan.survey import survey
    from steadyloop.station.access.certificates import supplied_identities

    findings, stored = tune_all(file), _stored_differences(file)
    for name, finding in findings.items():
        say(f"{name}: {verdict(finding)}" + (f"; {parallel_form(finding.law)}" if finding.law else ""))
        for warning in finding.warnings:
            say(f"  warning: {warning}")
        if name in stored:
            say(f"  in force, and different from the file: {stored[name]}")
    for warning in file_warnings(file, file.config.loops) + supplied_identities(file)[1]:
        say(warning)
    readings = asyncio.run(survey(file.config)) if connect else []
    for reading in readings:
        shown = [] if reading.raw is None else [f"raw {reading.raw:.8g}"]
        shown += [] if reading.value is None else [f"{reading.value:.6g} {reading.unit}".rstrip()]
        problem = f"  BAD: {reading.problem}" if reading.problem else ""
        say(f"{reading.name} on {reading.device}: {' = '.join(shown) or 'no value'}{problem}")
        if reading.hint:
            say(f"  {reading.hint}")
    unreached = _try_targets(file, send=notify) if notify or file.config.notify else []
    status = object_to(file, findings)
    if unreached:
        fail("\n".join(unreached))
    if bad := sum(reading.problem is not None for reading in readings):
        fail(f"{file.path}: {bad} of {len(readings)} points are bad")
    if status:
        raise typer.Exit(status)
    say(f"{file.path} is valid" + (", and every point reads well" if connect else ""))


def _try_targets(file: ConfigFile, *, send: bool) -> list[str]:
    """A sentence for each target of `notify` that fails."""
    import asyncio

    from steadyloop.records.notify import try_targets

    problems = [] if file.config.notify else [f"{file.path} has no `notify`, so nobody is told of alarms"]
    for place, failure in enumerate(asyncio.run(try_targets(file, send=send))):
        if failure:
            problems.append(f"{file.locate('notify', place)}: {failure}")
        elif send:
            print(f"{file.config.notify[place].label(place)}: a test message was sent")
    return problems


def _stored_differences(file: ConfigFile) -> dict[str, str]:
    """What a start would take from the store, and not from the file. The file is judged without it."""
    from steadyloop.settings.settings import differences, restore
    from steadyloop.settings.store import Store, StoreError

    try:
        settings = restore(file.config, Store(file.config.state_dir).load())
    except StoreError as error:
        warn(f"warning: the stored settings were not compared with the file: {error}")
        return {}
    texts = {name: difference_text(differences(loop, settings[name])) for name, loop in file.config.loops.items()}
    return {name: text for name, text in texts.items() if text}
