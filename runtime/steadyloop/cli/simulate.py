from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from steadyloop.cli.common import LIMITS_NOT_MET, ConfigArgument, JsonOption, fail, load
from steadyloop.cli.tunings import Tunings, print_json

if TYPE_CHECKING:
    from steadyloop.config.loop import LoopConfig
    from steadyloop.simulation.scenario import Run


def simulate(
    config: ConfigArgument,
    csv: Annotated[Path | None, typer.Option("--csv", metavar="F", help="Write every scan to a CSV file.")] = None,
    json: JsonOption = False,
) -> None:
    """Play the file's scenarios in virtual time. The status is 1 if a limit is broken."""
    file = load(config)
    from steadyloop.simulation import scenario
    from steadyloop.simulation.plant import NoPlant
    from steadyloop.simulation.table import write_csv

    tunings = Tunings(file)
    tunings.exit_on_objections()
    try:
        runs = scenario.simulate(file.config, {name: tunings.law(name) for name in file.config.loops})
    except NoPlant as error:
        fail(f"{file.locate('loops', error.loop)}: {error}")
    except ValueError as error:
        fail(f"{file.path}: {error}")
    if csv:
        try:
            with csv.open("w", newline="", encoding="utf-8") as table:
                write_csv({name: run.trace for name, run in runs.items()}, table)
        except OSError as error:
            fail(f"cannot write {csv}: {error.strerror}")
    if json:
        print_json({name: _as_json(run) for name, run in runs.items()})
    else:
        print("\n\n".join(_as_text(name, file.config.loops[name], run) for name, run in runs.items()))
    if any(run.broken for run in runs.values()):
        raise typer.Exit(LIMITS_NOT_MET)


def _as_json(run: Run) -> dict[str, Any]:
    keys = ("at", "kind", "step", "peaks", "limits", "broken", "noisy", "unjudged")
    return {"ok": not run.broken, "events": [{key: getattr(each, key) for key in keys} for each in run.outcomes]}


def _as_text(name: str, loop: LoopConfig, run: Run) -> str:
    trace = run.trace
    judged = any(outcome.limits for outcome in run.outcomes)
    verdict = "a limit is BROKEN" if run.broken else "limits kept" if judged else "no limit to judge"
    lines = [f"{name}: {verdict}, over {(len(trace.pv) - 1) * trace.period:g} s"]
    rate = f"{loop.output.unit}/s"
    units = {"deviation": loop.pv.unit, "overshoot": loop.pv.unit, "output": loop.output.unit, "output_rate": rate}
    for outcome in run.outcomes:
        size = "" if outcome.step is None else f" {outcome.step:+g}"
        note = f" (not judged: {outcome.unjudged})" if outcome.unjudged else ""
        lines.append(f"  at {outcome.at:g} s, {outcome.kind}{size}{note}")
        for key, peak in outcome.peaks.items():
            line = f"    {key:12}{peak:10.4g} {units[key]:6}"
            if key in outcome.limits:
                word = "BROKEN" if key in outcome.broken else "kept, but for noise" if key in outcome.noisy else "kept"
                line += f" limit {outcome.limits[key]:<8g} {word}"
            lines.append(line.rstrip())
    return "\n".join(lines)
