"""Gains for `controller: pid`.

To add a formula, write a module like `amigo.py`, and name it in `_FORMULAS`, in `problem.RULES` and in the `rule` key
of `config/loop.py`.
"""

from collections.abc import Callable
from dataclasses import replace
from math import isfinite

from steadyloop.control.models import Model
from steadyloop.tuning.assessment import assess
from steadyloop.tuning.pid.amigo import amigo
from steadyloop.tuning.pid.formula import SCAN_DELAY, Gains, law_of
from steadyloop.tuning.pid.imc_lqr import imc_lqr
from steadyloop.tuning.pid.mma import mma
from steadyloop.tuning.pid.optimal import optimal
from steadyloop.tuning.pid.simc import simc
from steadyloop.tuning.problem import Infeasible, Limits, Problem
from steadyloop.tuning.result import Tuning

__all__ = ["solve_pid"]

_FORMULAS: dict[str, Callable[[Problem, Model], Gains]] = {
    "imc-lqr": imc_lqr,
    "amigo": lambda _, model: amigo(model),
    "mma": lambda _, model: mma(model),
    "simc": lambda _, model: simc(model),
}


def solve_pid(problem: Problem) -> Tuning:
    """The rule's gains. A formula's come back even if they break a limit, which `Tuning.broken` then names."""
    if problem.rule in (None, "optimal"):
        return optimal(problem)
    model, warnings = problem.model, []
    if not model.dead_time:
        if not problem.period:
            raise ValueError(f"model.dead_time must be above 0 for rule {problem.rule}, whose gains are divided by it")
        model = replace(model, dead_time=SCAN_DELAY * problem.period)
        warnings.append(f"The model has no dead time, so the rule was given the scan's own, {model.dead_time:g} s.")
    if problem.nominal_sensitivity and problem.limits.sensitivity:
        warnings.append("nominal_sensitivity is not used: the gains are chosen for limits.sensitivity.")
    tuning = assess(problem, law_of(problem, _FORMULAS[str(problem.rule)](problem, model)))
    if not isfinite(tuning.margins.sensitivity):
        raise Infeasible(
            f"the gains of rule {problem.rule} make this loop unstable: a formula does not allow for the period or a "
            "filter.\nUse rule optimal, or shorten them.",
            Limits(),
            Limits(),
        )
    return replace(tuning, warnings=(*tuning.warnings, *warnings))
