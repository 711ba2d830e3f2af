"""The tuner's entry points."""

from dataclasses import replace

from steadyloop.control.law import Law
from steadyloop.control.models import Model
from steadyloop.tuning import assessment
from steadyloop.tuning.family import ip_family
from steadyloop.tuning.flexible import assess_flexible, solve_flexible
from steadyloop.tuning.optimum import best_law
from steadyloop.tuning.pid import solve_pid
from steadyloop.tuning.problem import Limits, Problem, Weights
from steadyloop.tuning.result import Tuning

# The papers' letters, by which of the PV, the output and its rate is at its limit.
_CASES = {
    (False, False, False): "A",
    (False, False, True): "B",
    (True, False, False): "C",
    (True, False, True): "D",
    (False, True, False): "E",
    (True, True, False): "F",
    (False, True, True): "G",
}


def tune(
    model: Model,
    *,
    controller: str = "ip",
    load_step: float | None = None,
    setpoint_step: float | None = None,
    limits: Limits | None = None,
    weights: Weights | str | None = None,
    period: float | None = None,
    uncertainty: float = 0.0,
    pv_filter: float = 0.0,
    rule: str | None = None,
    damping: float | None = None,
    nominal_sensitivity: float | None = None,
    setpoint_weight: float | None = None,
    derivative_filter: float | None = None,
) -> Tuning:
    """The best gains that keep `limits` after each step, on every process within `uncertainty` of `model`.

    The limits hold at this `period`, for any I/O latency up to one period. With None they hold for the continuous loop,
    still with its dead time. `rule` and the arguments after it are for `controller="pid"`.

    Raises `Infeasible` if no gains keep the limits, and `ValueError` for any other bad argument.
    """
    return solve(
        Problem(
            model=model,
            controller=controller,
            load_step=load_step,
            setpoint_step=setpoint_step,
            limits=Limits() if limits is None else limits,
            weights=weights,
            period=period,
            uncertainty=uncertainty,
            pv_filter=pv_filter,
            rule=rule,
            damping=damping,
            nominal_sensitivity=nominal_sensitivity,
            setpoint_weight=setpoint_weight,
            derivative_filter=derivative_filter,
        )
    )


def solve(problem: Problem) -> Tuning:
    """The answer to a problem, for any controller. Raises `Infeasible`."""
    solver = {"pid": solve_pid, "flexible": solve_flexible}.get(problem.controller, _solve_ip)
    try:
        return solver(problem)
    except ArithmeticError as error:
        raise ValueError("model, steps, limits and weights are too many decades apart: check their units") from error


def assess(problem: Problem, law: Law) -> Tuning:
    """What given gains will do, for any controller. `Tuning.broken` names the limits that they do not keep."""
    return (assess_flexible if law.controller == "flexible" else assessment.assess)(problem, law)


def _solve_ip(problem: Problem) -> Tuning:
    tuning = assess(problem, best_law(problem, ip_family))
    binding = tuning.binding
    held = ("deviation" in binding or "overshoot" in binding, "output" in binding, "output_rate" in binding)
    return replace(tuning, case=None if "sensitivity" in binding else _CASES.get(held))
