"""What followed each event of a simulation, in an engineer's words."""

from collections.abc import Iterable

from steadyloop.config.loop import LoopConfig
from steadyloop.control.predictor import lags_of
from steadyloop.report.gains import model_text
from steadyloop.report.sheet import Sheet
from steadyloop.report.units import quantity, units_of
from steadyloop.simulation.judge import Outcome, limits_of, moves_in_jumps
from steadyloop.simulation.virtual import Run
from steadyloop.terms.wording import figure, listed

_KINDS = {"sequel": "a fault's end or another loop's event"}
_MOST_UPSETS = 5  # in the table. A long record has many


def run_verdict(run: Run) -> str:
    if run.broken:
        verdict = "a limit is BROKEN"
    elif passed := _names(each.passed for each in run.outcomes if each.unjudged):
        verdict = f"{passed} passed, where the limits do not apply"
    elif noisy := _names(each.noisy for each in run.outcomes):
        verdict = f"{noisy} passed by noise alone"
    else:
        verdict = (
            "limits kept"
            if (run.loop.guard and (run.plant or run.outcomes)) or _held_against(run)
            else "no limit to judge"
        )
    outside = ", on a plant outside the uncertainty" if _outside_uncertainty(run) else ""
    return f"{verdict}, over {figure((len(run.trace.pv) - 1) * run.trace.period, 's', 7)}{outside}"


def run_warnings(run: Run) -> list[str]:
    """What a run that passes does not show."""
    loop, warnings = run.loop, []
    if outside := _outside_uncertainty(run):
        warnings.append(
            f"The plant is outside tuning.uncertainty in its {listed(outside, 'and')}. "
            "The limits are not promised for it: mend the model, or raise the uncertainty."
        )
    if untried := [name for name in limits_of(loop) if name not in _held_against(run)]:
        warnings.append(f"Not judged, as nothing in this run tries it: {listed(untried, 'and')}.")
    return warnings


def _names(lists: Iterable[list[str]]) -> str:
    names = dict.fromkeys(name for each in lists for name in each)
    return listed(names, "and") if names else ""


def _held_against(run: Run) -> set[str]:
    names = set(limits_of(run.loop))
    if not any("overshoot" in each.limits for each in run.outcomes):
        names.discard("overshoot")
    if not run.plant:  # a plant with upsets of its own tries the others all the time
        names &= {name for each in run.outcomes for name in each.peaks}
    if moves_in_jumps(run.loop):
        names.discard("output_rate")
    return names


def _outside_uncertainty(run: Run) -> list[str]:
    loop = run.loop
    if run.plant or not (loop.simulation.plant and loop.model and loop.tuning):
        return []
    plant, model = loop.process(loop.simulation.plant), loop.process(loop.model)
    if plant.kind != model.kind:
        return ["kind"]
    pairs = [("gain", plant.gain, model.gain), ("dead time", plant.dead_time, model.dead_time)]
    pairs += [("time constant", *lags) for lags in zip(sorted(lags_of(plant)), sorted(lags_of(model)), strict=True)]
    most = loop.tuning.uncertainty + 1e-9
    return list(dict.fromkeys(name for name, real, said in pairs if abs(real - said) > most * abs(said)))


def describe_run(loop: LoopConfig, run: Run, sheet: Sheet) -> None:
    units, limits, rows = units_of(loop), limits_of(loop), []
    for sentence in run.broken:
        sheet.text(sentence)
    for outcome in _worst(run.outcomes):
        if not outcome.peaks:
            rows.append([_event(outcome, units), f"not judged: {outcome.unjudged}"])
        for place, (name, peak) in enumerate(outcome.peaks.items()):
            rows.append(
                [
                    "" if place else _event(outcome, units),
                    "past the guard" if name == "guard" else name,
                    quantity(loop, name, peak),
                    quantity(loop, name, outcome.limits.get(name, limits[name] if name in outcome.passed else None), 6),
                    _state(outcome, name, first=not place),
                ]
            )
    if rows:
        sheet.table(rows, ("Event", "", "Peak", "Limit", ""))
    sheet.text(f"The simulated plant is {run.plant or _linear_plant(loop)}.")
    for warning in run_warnings(run):
        sheet.warning(warning)
    if guarded := run.trace.guarded:
        sheet.text(f"The guard had the output for {figure(guarded * run.trace.period, 's')} in all.")


def _linear_plant(loop: LoopConfig) -> str:
    plant = loop.simulation.plant
    return f"simulation.plant: {model_text(loop, plant)}" if plant else "the loop's own model"


def _event(outcome: Outcome, units: dict[str, str]) -> str:
    text = f"at {figure(outcome.at, 's', 7)}, {_KINDS.get(outcome.kind, outcome.kind)}"
    if outcome.kind not in ("load", "setpoint") or outcome.step is None:
        return text
    return f"{text} {'+' * (outcome.step > 0)}{figure(outcome.step, units[f'{outcome.kind}_step'])}"


def _worst(outcomes: list[Outcome]) -> list[Outcome]:
    upsets = [each for each in outcomes if each.kind == "upset"]
    upsets.sort(key=lambda each: (bool(each.broken), each.peaks["deviation"]), reverse=True)
    left_out = set(map(id, upsets[_MOST_UPSETS:]))
    return [each for each in outcomes if id(each) not in left_out]


def _state(outcome: Outcome, name: str, *, first: bool) -> str:
    if name in outcome.limits:
        return "BROKEN" if name in outcome.broken else "kept, but for noise" if name in outcome.noisy else "kept"
    passed = "passed" if name in outcome.passed else ""
    if outcome.unjudged and first:
        return f"{passed and 'passed, but '}not judged: {outcome.unjudged}"
    return passed
