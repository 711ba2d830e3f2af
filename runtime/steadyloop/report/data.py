"""The JSON forms of `tune` and `simulate`. Scripts depend on these keys: add to them, and rename none."""

from dataclasses import asdict
from typing import Any

from steadyloop.control.law import AuxiliaryLaw
from steadyloop.report.comparison import finding_of
from steadyloop.report.events import run_warnings
from steadyloop.report.finding import Finding
from steadyloop.report.units import tank_scales
from steadyloop.simulation.virtual import Run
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
    scores = {key: getattr(candidate, key) for key in ("iae", "travel", "noise_gain")}
    at_rest = {"travel_at_rest": answer.get("travel")}
    return {"name": candidate.name, "recommended": bool(candidate.recommended)} | answer | at_rest | scores


def run_json(finding: Finding, run: Run | None) -> Json:
    """There is no run where some loop of the file has no gains to run."""
    if run is None:
        return {"ok": False, "events": []} | (_refusal(finding) or {"error": "not simulated: another loop cannot run"})
    keys = ("at", "kind", "step", "peaks", "limits", "passed", "broken", "noisy", "unjudged")
    events = [
        {key: getattr(each, key) for key in keys} for each in run.outcomes if each.kind not in ("start", "sequel")
    ]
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
    law, tuning, forms = finding.law, finding.tuning, finding.forms
    found: Json = {
        **{key: law and getattr(law, key) for key in ("kp", "ki", "kd")},
        "ti": law.kp / law.ki + 0.0 if law and law.ki else None,
        "case": tuning and tuning.case,
        "binding": list(tuning.binding) if tuning else [],
        "cost": tuning and tuning.cost,
        "peaks": tuning and asdict(tuning.peaks),
        "margins": tuning and asdict(tuning.margins),
        "worst_sensitivity": tuning and tuning.worst_sensitivity,
        "zeta": tuning and tuning.zeta,
        "tau_c": tuning and tuning.tau_c,
        "limits": finding.limits,
        "broken": list(tuning.broken) if tuning else [],
        "promised": bool(finding.limits) and not (finding.objection or finding.reservations),
        "warnings": finding.warnings,
        "controller": law.controller if law else finding.loop.controller,
        "plc": forms and asdict(forms),
        "pv_filter": law and law.pv_filter,
        "filter_lags": law and law.filter_lags,
        "bands": tuning and asdict(tuning.bands),
        "travel": tuning and tuning.travel,
        "guard": law
        and law.guard
        and {"low": law.guard.low, "high": law.guard.high, "largest_load": finding.largest_load},
    }
    if law and law.controller == "pid":
        found |= {"setpoint_weight": law.setpoint_weight, "derivative_filter": law.derivative_filter}
    if law and law.controller == "flexible":
        sides = {"high": law.high, "low": law.low}
        found["auxiliary"] = {side: _auxiliary(each) for side, each in sides.items() if each}
    return found


def _auxiliary(law: AuxiliaryLaw) -> Json:
    return {key: getattr(law, key) for key in ("kp", "td", "filter", "lead", "lag", "share", "start")}
