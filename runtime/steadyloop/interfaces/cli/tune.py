import sys
from typing import Annotated

import typer

from steadyloop.interfaces.cli.common import ConfigArgument, JsonOption, ReportOption, load
from steadyloop.interfaces.cli.tunings import object_to, print_json, refuse_overwriting, tune_all, writing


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
    from steadyloop.report.gains import describe, verdict
    from steadyloop.report.sheet import Screen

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
