"""The JSON of `tune` and `simulate`, and the CSV. Scripts depend on these keys: add to them, and rename none."""

import csv
import heapq
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, TextIO

from steadyloop.report.comparison import finding_of
from steadyloop.report.events import run_warnings
from steadyloop.report.finding import Finding
from steadyloop.report.gains import plc_form
from steadyloop.report.units import tank_scales
from steadyloop.simulation.virtual import Run, Trace
from steadyloop.terms.wording import cell
from steadyloop.tuning.compare import Candidate

Json = dict[str, Any]


def finding_json(finding: Finding, candidates: list[Candidate] | None = None) -> Json:
    found = _answer(finding)
    if scales := tank_scales(finding.loop):
        peaks = finding.reached
        found["tank"] = {
            "least_area": finding.least_area,
            "peaks": {name: peak * scales[name][0] for name, peak in peaks.items() if name in scales},
            "limits": {name: limit * scales[name][0] for name, limit in finding.limits.items() if name in scales},
        }
    if candidates is not None:
        found["compare"] = [_candidate(finding, each) for each in candidates]
    return found


def _candidate(finding: Finding, candidate: Candidate) -> Json:
    """Here `travel` is that after the step."""
    answer = _answer(finding_of(finding, candidate))
    scores = _fields(candidate, "iae", "travel", "noise_gain")
    at_rest = {"travel_at_rest": answer.get("travel")}
    return {"name": candidate.name, "recommended": bool(candidate.recommended)} | answer | at_rest | scores


def run_json(finding: Finding, run: Run | None) -> Json:
    """There is no run where some loop of the file has no gains to run."""
    if run is None:
        return {"ok": False, "events": []} | (_refusal(finding) or {"error": "not simulated: another loop cannot run"})
    keys = ("at", "kind", "step", "peaks", "limits", "passed", "broken", "noisy", "unjudged")
    events = [_fields(each, *keys) for each in run.outcomes if each.kind not in ("start", "sequel")]
    passed = list(dict.fromkeys(name for each in run.outcomes for name in each.passed))
    return {
        "ok": not run.broken,
        "broken": run.broken,
        "passed": passed,
        "warnings": run_warnings(run),
        "events": events,
    }


def _answer(finding: Finding) -> Json:
    """A formula that breaks a limit has both gains and an error."""
    return (_gains(finding) if finding.law or not finding.objection else {}) | _refusal(finding)


def _refusal(finding: Finding) -> Json:
    return {"error": finding.objection, **finding.advice} if finding.objection else {}


def _gains(finding: Finding) -> Json:
    loop, law, tuning = finding.loop, finding.law, finding.tuning
    found: Json = {
        "controller": law.controller if law else loop.controller,
        **_fields(law, "kp", "ki", "kd", "pv_filter", "filter_lags"),
        "ti": law.kp / law.ki + 0.0 if law and law.ki else None,
        **_fields(tuning, "case", "cost", "zeta", "tau_c", "worst_sensitivity", "travel"),
        **{key: tuning and asdict(getattr(tuning, key)) for key in ("peaks", "margins", "bands")},
        "binding": list(tuning.binding) if tuning else [],
        "limits": finding.limits,
        "broken": list(tuning.broken) if tuning else [],
        "promised": bool(finding.limits and law) and not (finding.objection or finding.reservations),
        "warnings": finding.warnings,
        "plc": law and plc_form(law, loop.pv.span, loop.output.span),
        "guard": law and law.guard and _fields(law.guard, "low", "high") | {"largest_load": finding.largest_load},
    }
    if law and law.controller == "pid":
        found |= _fields(law, "setpoint_weight", "derivative_filter")
    if law and law.controller == "flexible":
        keys = ("kp", "td", "filter", "lead", "lag", "share", "start")
        found["auxiliary"] = {side: _fields(getattr(law, side), *keys) for side in loop.auxiliaries}
    return found


def _fields(source: object | None, *keys: str) -> Json:
    return {key: None if source is None else getattr(source, key) for key in keys}


def write_csv(traces: Mapping[str, Trace], file: TextIO) -> None:
    """In the order of time."""
    sides = [side for side in ("high", "low") if any(side in trace.auxiliary for trace in traces.values())]

    def rows(name: str, trace: Trace) -> Iterator[list[float | str]]:
        label = cell(name)
        columns = [trace.setpoint, trace.pv, trace.output, *(trace.auxiliary.get(side) for side in sides)]
        for index in range(len(trace.pv)):
            values = (column[index] if column else float("nan") for column in columns)
            yield [round(index * trace.period, 9), label, *(f"{v:.12g}" if v == v else "" for v in values)]

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["time", "loop", "setpoint", "pv", "output", *sides])
    writer.writerows(heapq.merge(*(rows(name, trace) for name, trace in traces.items()), key=lambda row: row[0]))
