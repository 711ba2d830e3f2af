"""Gains for `controller: ip` and `controller: smith`."""

from dataclasses import replace

from steadyloop.tuning.assessment import assess
from steadyloop.tuning.family import ip_family
from steadyloop.tuning.optimum import best_law
from steadyloop.tuning.problem import Problem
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


def solve_ip(problem: Problem) -> Tuning:
    tuning = assess(problem, best_law(problem, ip_family))
    binding = {problem.peak_of(name) for name in tuning.binding}
    held = ("deviation" in binding or "overshoot" in binding, "output" in binding, "output_rate" in binding)
    return replace(tuning, case=None if "sensitivity" in binding else _CASES.get(held))
