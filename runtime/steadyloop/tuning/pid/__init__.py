"""Gains for `controller: pid`.

To add a formula, write a module like `amigo.py`, with a function of the same name, and add the name to `problem.RULES`.
"""

from dataclasses import replace
from importlib import import_module
from math import isfinite

from steadyloop.control.law import Law
from steadyloop.control.models import Model
from steadyloop.tuning.assessment import assess
from steadyloop.tuning.filters import filter_for
from steadyloop.tuning.pid.formula import SCAN_DELAY, law_of
from steadyloop.tuning.pid.optimal import optimal
from steadyloop.tuning.problem import Infeasible, Limits, Problem
from steadyloop.tuning.result import Tuning

__all__ = ["solve_pid"]


def solve_pid(problem: Problem) -> Tuning:
    """The rule's gains. A formula's come back even if they break a limit, which `Tuning.broken` then names."""
    if problem.rule in (None, "optimal"):
        return optimal(problem)
    model, warnings = replace(problem.model, dead_time=problem.model.dead_time + problem.stage_delay), []
    if not model.dead_time:
        if not problem.period:
            raise ValueError(f"model.dead_time must be above 0 for rule {problem.rule}, whose gains are divided by it")
        model = replace(model, dead_time=SCAN_DELAY * problem.period)
        warnings.append(f"The model has no dead time, so the rule was given the scan's own, {model.dead_time:g} s.")
    if problem.nominal_sensitivity and problem.limits.sensitivity:
        warnings.append("nominal_sensitivity is not used: the gains are chosen for limits.sensitivity.")
    law = _by_formula(problem, model)
    if problem.chooses_filter:  # a rule that aims at an Ms then allows for the filter
        law = _by_formula(replace(problem, pv_filter=filter_for(problem, law)), model)
    tuning = assess(problem, law)
    if not isfinite(tuning.margins.sensitivity):
        raise Infeasible(
            f"the gains of rule {problem.rule} make this loop unstable: a formula does not allow for the period or a "
            "filter.\nUse rule optimal, or shorten them.",
            Limits(),
            Limits(),
        )
    return replace(tuning, warnings=(*tuning.warnings, *warnings))


def _by_formula(problem: Problem, model: Model) -> Law:
    name = str(problem.rule).replace("-", "_")
    formula = getattr(import_module(f"{__name__}.{name}"), name)
    return law_of(problem, formula(problem, model))
