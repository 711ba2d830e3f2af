"""One loop's gains and what they will do, in an engineer's words."""

from collections.abc import Iterator
from math import inf, isfinite
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.config.process import ModelConfig, TankConfig
from steadyloop.control.law import AuxiliaryLaw, GuardLaw, Law
from steadyloop.control.predictor import lags_of
from steadyloop.report.finding import Finding
from steadyloop.report.sheet import Sheet
from steadyloop.report.units import quantity, units_of
from steadyloop.terms.wording import figure, listed, rounded_up
from steadyloop.tuning.problem import Infeasible
from steadyloop.tuning.result import Tuning

Row = tuple[str, ...]


def verdict(finding: Finding) -> str:
    if isinstance(finding.outcome, Infeasible):
        return "NO GAINS keep the limits" if finding.limits else "NO GAINS suit this loop"
    if finding.law is None:
        return "NO GAINS: the tuning cannot be used" if finding.objection else "no gains yet"
    if finding.loop.gains:
        return "fixed gains" + ", UNSTABLE on the model" * bool(finding.objection)
    if finding.objection:
        return "the gains BREAK a limit"
    if not finding.limits:
        return "tuned, with no limits to keep"
    conditions = [reservation.condition for reservation in finding.reservations]
    return ", ".join(["limits kept", *conditions]) if all(conditions) else "tuned, but the limits are NOT PROMISED"


def parallel_form(law: Law) -> str:
    gains = [f"kp {figure(law.kp, digits=5)}", f"ki {figure(law.ki, '/s', 5)}"]
    return ", ".join(gains + [f"kd {figure(law.kd, 's', 5)}"] * bool(law.kd))


def plc_form(law: Law, pv_span: float, output_span: float) -> dict[str, Any]:
    """`output = gain·(e + ∫e/ti + td·de/dt)`, with PV and output each in percent of its range.

    `gain` is never negative: `action` has the sign. With a kp of 0 only the parallel form exists, and no times. `note`
    says how to set the block up, so that these numbers give the same loop.
    """
    gain = abs(law.kp) * pv_span / output_span
    ti = (law.kp / law.ki if law.ki else inf) if law.kp else None
    td = abs(law.kd / law.kp) if law.kp else None
    note = "P and D act on the PV alone" if law.kd else "P acts on the PV alone"
    note += ", not on the error: set the block's setpoint weight to 0."
    if law.controller == "flexible":
        note = "These are the gains of the primary's PI."
    elif law.setpoint_weight:
        note = f"Set the block's setpoint weight for P to {law.setpoint_weight:g}. D acts on the PV alone."
    if law.model and law.model.dead_time:
        note += " The gains need the Smith predictor: a plain PID block may be unstable with them."
    if law.filter_lags == 2:
        note += " Filter the PV as shown, or noise will work the valve hard."
    return {
        "gain": gain,
        "proportional_band": 100 / gain if gain else inf,
        "ti_seconds": ti,
        "ti_minutes": ti and ti / 60,
        "td_seconds": td,
        "td_minutes": td and td / 60,
        "action": "reverse" if (law.kp or law.ki) > 0 else "direct",
        "note": note,
    }


def describe(finding: Finding, sheet: Sheet) -> None:
    tuning, law = finding.tuning, finding.law
    rows = list(_question(finding))
    if law:
        rows += _answer(finding.loop, law)
    if tuning and tuning.stable:
        rows += _character(finding, tuning)
        rows += _unrest(finding.loop, tuning)
    if law and law.guard:
        rows += _guard(finding, law.guard)
    sheet.table(rows)
    if isinstance(finding.outcome, Infeasible) and finding.outcome.nearest.given():
        _advice(finding, sheet)
    elif tuning and finding.loop.tuning:
        _peaks(finding, tuning, sheet)
    if area := area_sentence(finding):
        sheet.text(area)
    if law is None and finding.outcome is None and finding.loop.model and finding.loop.tuning:
        sheet.text("Give it a tuning.load_step, or let `steadyloop learn` find one.")
    elif law is None and finding.outcome is None:
        sheet.text("Give it a model and tuning, or fixed gains. A bump test or `steadyloop identify` finds the model.")
    elif finding.outcome is None:
        sheet.text("Give it a model to see the margins of these gains.")
    for warning in finding.warnings:
        sheet.warning(warning)


def area_sentence(finding: Finding) -> str | None:
    least, tank = finding.least_area, finding.loop.model
    if least is None or not isinstance(tank, TankConfig):
        return None
    return f"These limits need a tank of at least {figure(least, 'm²')}, and model.area is {figure(tank.area, 'm²')}."


def _question(finding: Finding) -> Iterator[Row]:
    loop = finding.loop
    controller = [loop.controller + (f" by the rule {loop.tuning.rule}" if loop.tuning and loop.tuning.rule else "")]
    controller += [f"every {figure(loop.period, 's')}"]
    controller += [f"in cascade: its output is the setpoint of {loop.output.loop}"] * bool(loop.output.loop)
    controller += [f"it limits the output of {loop.output.overrides}"] * bool(loop.output.overrides)
    yield "Controller", ", ".join(controller)
    if loop.model:
        yield "Model", model_text(loop, loop.model)
    if loop.tuning:
        parts = [
            f"a {key.replace('_', ' ')} of {quantity(loop, key, step, 6)}"
            for key in ("load_step", "setpoint_step")
            if (step := getattr(loop.tuning, key))
        ]
        parts += [f"a model that is up to {100 * loop.tuning.uncertainty:.3g}% off"] * bool(loop.tuning.uncertainty)
        parts += [f"noise of {figure(loop.pv.noise, loop.pv.unit)}"] * bool(loop.pv.noise)
        parts += [f"a least move of {figure(loop.output.min_move, loop.output.unit)}"] * bool(loop.output.min_move)
        parts += [f"a pulse every {figure(pulse.cycle, 's')}"] if (pulse := loop.output.pulse) else []
        parts += (
            [f"a top speed of {figure(rate, units_of(loop)['output_rate'])}"] if (rate := loop.output.max_rate) else []
        )
        if parts:
            yield "Designed for", listed(parts, "and")


def model_text(loop: LoopConfig, section: ModelConfig) -> str:
    model = loop.process(section)
    lags = [] if model.kind == "integrating" else [figure(lag, "s") for lag in lags_of(model)]
    unit = f"{loop.pv.unit}{'' if lags else '/s'} per {loop.output.unit}" if loop.pv.unit and loop.output.unit else ""
    parts = [f"tank with an {section.valve} valve" if isinstance(section, TankConfig) else model.kind]
    parts += [f"gain {figure(model.gain, unit)}"]
    parts += [f"time constant{'s' * (len(lags) - 1)} {' and '.join(lags)}"] if lags else []
    return ", ".join([*parts, f"dead time {figure(model.dead_time, 's')}"])


def _answer(loop: LoopConfig, law: Law) -> Iterator[Row]:
    plc, pv, output = plc_form(law, loop.pv.span, loop.output.span), loop.pv.unit, loop.output.unit
    yield "Parallel form", parallel_form(law)
    if law.kp:
        times = f"integral time {figure(plc['ti_seconds'], 's')} = {figure(plc['ti_minutes'], 'min')}"
        if law.kd:
            times += f", derivative time {figure(plc['td_seconds'], 's')} = {figure(plc['td_minutes'], 'min')}"
        unit = f"{output} per {pv}" if pv and output and pv != output else ""
        yield "Standard form", f"gain {figure(abs(law.kp), unit)}, {times}"
        yield "In % of range", f"gain {figure(plc['gain'])}, proportional band {figure(plc['proportional_band'], '%')}"
    else:
        yield "Standard form", "none, since kp is 0: use a block with independent gains"
    if law.kd and law.derivative_filter:
        yield "Derivative filter", figure(law.derivative_filter, "s")
    if law.pv_filter:
        lags = f", as two lags of {figure(law.pv_filter / 2, 's')} in series"
        yield "PV filter", figure(law.pv_filter, "s") + lags * (law.filter_lags == 2)
    yield (
        "Action",
        f"{plc['action']}: the output {'falls' if plc['action'] == 'reverse' else 'rises'} when the PV rises",
    )
    yield "In a PLC", plc["note"]
    for side, auxiliary in (("high", law.high), ("low", law.low)):
        if auxiliary:
            yield f"Auxiliary {side}", _auxiliary(auxiliary, output)


def _auxiliary(law: AuxiliaryLaw, unit: str) -> str:
    text = f"kp {figure(law.kp)}, derivative time {figure(law.td, 's')}, filter {figure(law.filter, 's')}"
    if law.lead or law.lag:
        text += f", lead {figure(law.lead, 's')}, lag {figure(law.lag, 's')}"
    return text + (f"; share {law.share:g} from {figure(law.start, unit)}" if law.share else "; plain split range")


def _character(finding: Finding, tuning: Tuning) -> Iterator[Row]:
    if tuning.zeta is not None:
        yield "Closed loop", f"ζ {figure(tuning.zeta, digits=3)}, τc {figure(tuning.tau_c, 's', 3)}"
    if tuning.case or tuning.binding:
        binding = f"{listed(tuning.binding, 'and')} bind{'s' * (len(tuning.binding) == 1)}"
        case = f" (case {tuning.case})" if tuning.case else ""
        yield "Decided by", (binding if tuning.binding else "the weights: no limit binds") + case
    margins = tuning.margins
    ms, worst = (figure(value, digits=3) for value in (margins.sensitivity, finding.reached["sensitivity"]))
    yield "Sensitivity", f"Ms {ms}" + (f", and {worst} on the worst process within the uncertainty" * (worst != ms))
    phase = figure(margins.phase, digits=3) + "°" * isfinite(margins.phase)
    yield "Margins", f"gain {figure(margins.gain, digits=3)}, phase {phase}, delay {figure(margins.delay, 's', 3)}"


def _unrest(loop: LoopConfig, tuning: Tuning) -> Iterator[Row]:
    if tuning.problem.comes_to_rest:
        return
    units, bands = units_of(loop), tuning.bands
    sizes = [
        f"PV ±{figure(bands.pv, units['deviation'], 3)}",
        f"output ±{figure(bands.output, units['output'], 3)}",
        f"output rate ±{figure(bands.output_rate, units['output_rate'], 3)}",
    ]
    heading = "Bands at rest" if tuning.problem.stages else "Noise bands"
    yield heading, ", ".join(sizes) + "; the peaks include them" * bool(loop.tuning)
    if tuning.travel:
        most = "at most " * bool(loop.output.min_move)
        yield "Travel", f"{most}{figure(tuning.travel, units['output'], 3)} in an hour at rest"


def _guard(finding: Finding, guard: GuardLaw) -> Iterator[Row]:
    loop, (setpoint, output) = finding.loop, finding.working_point
    units = units_of(loop)
    sides = (("above", guard.low), ("below", guard.high))
    bounds = " and ".join(f"{word} {figure(bound, loop.pv.unit, 6)}" for word, bound in sides if bound is not None)
    yield "Guard", f"keeps the PV {bounds}, moving the output at up to {figure(guard.max_rate, units['output_rate'])}"
    start = f"a setpoint of {figure(setpoint, loop.pv.unit)} and an output of {figure(output, loop.output.unit)}"
    yield "Largest load", f"{quantity(loop, 'load_step', finding.largest_load, 3)}, from {start}"


def _peaks(finding: Finding, tuning: Tuning, sheet: Sheet) -> None:
    loop, limits, rows = finding.loop, finding.limits, []
    for name, peak in finding.reached.items():
        limit = limits.get(name)
        if name == "sensitivity" and limit is None:
            continue
        state = "BROKEN" if name in tuning.broken else "binding" if name in tuning.binding else "kept"
        rows.append((name, quantity(loop, name, peak), quantity(loop, name, limit, 6), "" if limit is None else state))
    if rows:
        sheet.table(rows, ("", "Peak" if loop.controller == "flexible" else "Worst peak", "Limit", ""))


def _advice(finding: Finding, sheet: Sheet) -> None:
    loop, advice, rows = finding.loop, finding.advice, []
    for name in advice["nearest"]:
        values = (advice[key][name] for key in ("tightest", "nearest"))
        eased = ("cannot help" if value is None else quantity(loop, name, rounded_up(value)) for value in values)
        rows.append((name, quantity(loop, name, finding.limits.get(name), 6) or "the default", *eased))
    sheet.table(rows, ("", "Limit", "Eased alone", "Eased together"))
