"""What to ease when no gains keep the limits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from steadyloop.tuning.family import ip_family
from steadyloop.tuning.figures import DEVIATION, Array, Figures, columns_of
from steadyloop.tuning.problem import Infeasible, Limits, Problem
from steadyloop.tuning.rounding import rounded_up
from steadyloop.tuning.search import Family, Found, Objective, Search, cheapest

_UNITS = {"deviation": "{pv}", "overshoot": "{pv}", "output": "{output}", "output_rate": "{output_rate}"}


def refusal(problem: Problem, family_of: Callable[[Problem], Family]) -> Infeasible:
    """The advice for limits that cannot be kept. Every figure in it has been tried, also as it is printed."""
    search = Search(problem, family_of(problem))
    limits = problem.limits.given()

    def works(changes: dict[str, float]) -> bool:
        eased = replace(problem, limits=Limits(**limits | changes))
        return cheapest(eased, family_of(eased)) is not None

    def tried(edge: dict[str, float]) -> dict[str, float]:
        for room in (0.0, 0.002, 0.005, 0.02, 0.1, 0.5):
            values = {name: value * (1 + 4e-4 + 2 * search.precision.margin + room) for name, value in edge.items()}
            if works(values) and works({name: rounded_up(value) for name, value in values.items()}):
                return values
        return {}

    tightest: dict[str, float] = {}
    for name in limits:
        others = {other: limit for other, limit in limits.items() if other != name}
        if found := search.best(_ratios(problem, {name: 1.0}), search.constraints(others), tries=2):
            tightest |= tried({name: max(_peak(problem, found, name), limits[name])})
    nearest = tried(_nearest(problem, search))
    return Infeasible(_message(problem, tightest, nearest), Limits(**tightest), Limits(**nearest))


def _peak(problem: Problem, found: Found, name: str) -> float:
    return max(float(found.peaks[columns_of(problem, name)].max()), 0.0)


def _ratios(problem: Problem, limits: dict[str, float]) -> Objective:
    columns = [column for name in limits for column in columns_of(problem, name)]
    values = np.array([limit for name, limit in limits.items() for _ in columns_of(problem, name)])
    floor = 1e-9 * abs(problem.setpoint_step or 0.0) * np.isin(columns, columns_of(problem, "overshoot"))
    return lambda figures: np.log(np.maximum(figures.peaks[..., columns], floor) / values)


def _nearest(problem: Problem, search: Search) -> dict[str, float]:
    """All limits times the least factor. No factor eases an overshoot of 0, which gives way only if it must."""
    limits = problem.limits.given()
    scaled = {name: limit for name, limit in limits.items() if limit}
    fixed = {name: limit for name, limit in limits.items() if not limit}
    if not limits:
        return {}
    objective = _ratios(problem, scaled or {"overshoot": 1.0})
    found = search.best(objective, search.constraints(fixed), tries=2)
    if found is None and fixed and (found := search.best(objective, search.constraints({}), tries=2)):
        fixed = {"overshoot": _peak(problem, found, "overshoot")}
    if found is None:
        return {}
    factor = max([1.0, *(_peak(problem, found, name) / limit for name, limit in scaled.items())])
    return {name: fixed.get(name, limit * factor) for name, limit in limits.items()}


def _listed(limits: dict[str, float]) -> list[str]:
    return [f"{name} {_plain(value)}{_UNITS.get(name, '')}" for name, value in limits.items()]


def _plain(value: float) -> str:
    """Without an exponent, which YAML would read as text."""
    return np.format_float_positional(value, precision=12, fractional=False, trim="-")


def _joined(parts: list[str]) -> str:
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)


def _message(problem: Problem, tightest: dict[str, float], nearest: dict[str, float]) -> str:
    steps = []
    if problem.load_step:
        steps.append(f"a load of {_plain(problem.load_step)}{{output}}")
    if problem.setpoint_step:
        steps.append(f"a setpoint step of {_plain(problem.setpoint_step)}{{pv}}")
    text = f"no gains keep {_joined(_listed(problem.limits.given())) or 'the loop stable'}"
    text += f" for {_joined(steps)}" if steps else ""
    text += f", with {100 * problem.uncertainty:.3g}% uncertainty." if problem.uncertainty else "."
    singly = _listed({name: rounded_up(value) for name, value in tightest.items()})
    if singly:
        text += f"\n{'Either allow' if len(singly) > 1 else 'Allow'} {', or allow '.join(singly)}."
    elif len(problem.limits.given()) > 1:
        text += "\nEasing a single limit cannot help."
    if len(nearest) > 1:
        together = _joined(_listed({name: rounded_up(value) for name, value in nearest.items()}))
        text += f"\nEased together, the nearest limits that work are {together}."
    elif not singly and not nearest:
        text += "\nReduce the uncertainty, or choose another controller."
    return text


def largest_gain_factor(problem: Problem) -> float | None:
    """How many times larger the process gain could be before no gains keep the limits.

    A tank's least area is its area over this. None without a deviation limit, or where no gain would do.
    """
    limits = problem.limits.given()
    deviation = limits.pop("deviation", None)
    if deviation is None or problem.controller not in ("ip", "smith"):
        return None
    search = Search(problem, ip_family(problem))
    others = search.constraints(limits)

    def constraints(figures: Figures) -> Array:
        # With the controller's gains divided by the factor the loop is the same. Only the deviation grows by it, and
        # the output's moves for a setpoint step shrink by it.
        peaks = figures.peaks.copy()
        peaks[..., 4:6] *= np.minimum(peaks[..., DEVIATION].max(1) / deviation, 1e100)[:, None, None]
        return others(replace(figures, peaks=peaks))

    objective = _ratios(problem, {"deviation": deviation})
    found = search.best(objective, constraints, tries=2)
    factor = float(np.exp(-found.objective)) / 1.002 if found else None
    return factor if factor and factor < 1e4 else None  # beyond that, nothing but the search's bounds has stopped it
