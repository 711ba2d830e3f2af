import sys
from typing import Annotated

import typer

from steadyloop.cli.common import ConfigArgument, fail, load
from steadyloop.cli.tunings import object_to, tune_all


def check(
    config: ConfigArgument,
    connect: Annotated[bool, typer.Option("--connect", help="Also read every point. Nothing is written.")] = False,
) -> None:
    """Validate the file, and tune its loops."""
    file = load(config, need_devices=connect)
    import asyncio

    from steadyloop.report.gains import parallel_form, verdict
    from steadyloop.report.sheet import printable
    from steadyloop.scan.survey import survey

    def say(line: str) -> None:
        print(printable(line, sys.stdout))

    findings = tune_all(file)
    for name, finding in findings.items():
        say(f"{name}: {verdict(finding)}" + (f"; {parallel_form(finding.law)}" if finding.law else ""))
        for warning in finding.warnings:
            say(f"  warning: {warning}")
    readings = asyncio.run(survey(file.config)) if connect else []
    for reading in readings:
        shown = [] if reading.raw is None else [f"raw {reading.raw:.8g}"]
        shown += [] if reading.value is None else [f"{reading.value:.6g} {reading.unit}".rstrip()]
        problem = f"  BAD: {reading.problem}" if reading.problem else ""
        say(f"{reading.name} on {reading.device}: {' = '.join(shown) or 'no value'}{problem}")
        if reading.hint:
            say(f"  {reading.hint}")
    status = object_to(file, findings)
    if bad := sum(reading.problem is not None for reading in readings):
        fail(f"{file.path}: {bad} of {len(readings)} points are bad")
    if status:
        raise typer.Exit(status)
    say(f"{file.path} is valid" + (", and every point reads well" if connect else ""))
