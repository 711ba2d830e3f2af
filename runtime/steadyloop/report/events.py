"""What followed each event of a simulation, in an engineer's words."""

from steadyloop.config.loop import LoopConfig
from steadyloop.report.gains import model_text
from steadyloop.report.sheet import Sheet
from steadyloop.report.units import quantity, units_of
from steadyloop.simulation.judge import Outcome
from steadyloop.simulation.scenario import Run
from steadyloop.terms.wording import figure


def run_verdict(run: Run) -> str:
    judged = any(outcome.limits for outcome in run.outcomes)
    verdict = "a limit is BROKEN" if run.broken else "limits kept" if judged else "no limit to judge"
    return f"{verdict}, over {figure((len(run.trace.pv) - 1) * run.trace.period, 's', 7)}"


def describe_run(loop: LoopConfig, run: Run, sheet: Sheet) -> None:
    units, rows = units_of(loop), []
    for outcome in run.outcomes:
        if not outcome.peaks:
            rows.append([_event(outcome, units), f"not judged: {outcome.unjudged}"])
        for place, (name, peak) in enumerate(outcome.peaks.items()):
            excused = outcome.unjudged and not place and name not in outcome.limits
            rows.append(
                [
                    "" if place else _event(outcome, units),
                    "past the guard" if name == "guard" else name,
                    quantity(loop, name, peak),
                    quantity(loop, name, outcome.limits.get(name), 6),
                    f"not judged: {outcome.unjudged}" if excused else _state(outcome, name),
                ]
            )
    if rows:
        sheet.table(rows, ("Event", "", "Peak", "Limit", ""))
    if plant := loop.simulation.plant:
        sheet.text(f"The simulated plant is simulation.plant: {model_text(loop, plant)}.")
    else:
        sheet.text("The simulated plant is the loop's own model.")
    if guarded := len(run.trace.guarded):
        sheet.text(f"The guard had the output for {figure(guarded * run.trace.period, 's')} in all.")


def _event(outcome: Outcome, units: dict[str, str]) -> str:
    text = f"at {figure(outcome.at, 's', 7)}, {outcome.kind}"
    if outcome.step is None:
        return text
    return f"{text} {'+' * (outcome.step > 0)}{figure(outcome.step, units[f'{outcome.kind}_step'])}"


def _state(outcome: Outcome, name: str) -> str:
    if name not in outcome.limits:
        return "crossed, in an upset that the guard does not cover" if name == "guard" and outcome.peaks[name] else ""
    return "BROKEN" if name in outcome.broken else "kept, but for noise" if name in outcome.noisy else "kept"
