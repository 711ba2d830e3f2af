"""What to ease when no gains keep the limits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from steadyloop.terms.keys import KEYS
from steadyloop.terms.wording import listed
from steadyloop.tuning.bands import at_rest
from steadyloop.tuning.family import ip_family
from steadyloop.tuning.figures import DEVIATION, Array, Figures, columns_of
from steadyloop.tuning.problem import Infeasible, Limits, Problem
from steadyloop.tuning.rounding import after_rounding, count_rate, rounded_up
from steadyloop.tuning.search import Family, Found, Objective, Search

_NEAR_MISS = 0.1  # as a logarithm. Advice that is passed back is one, if it came from another local best


class Easing:
    """The least easing of the limits that `search` could not keep. Each figure comes from gains that keep it."""

    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        self._limits = search.problem.limits.given()
        self._tightest: dict[str, float] = {}
        self._nearest: dict[str, float] = {}
        #: Gains that keep the limits as they are, if this closer look has found some after all.
        self.needless: Found | None = None
        search.advise()
        if self._limits and (nearest := self._ease_together()):
            for name in self._limits:
                self._ease_alone(name, nearest)
        if self._limits.get("overshoot") == 0 and not self._problem.comes_to_rest and "overshoot" in self._tightest:
            self._tightest["overshoot"] = max(self._tightest["overshoot"], self._useful_overshoot())
            self._nearest = self._limits | self._tightest

    def refusal(self, family_of: Callable[[Problem], Family]) -> Infeasible:
        message = _message(self._problem, self._tightest, self._nearest) + _blame(self._problem, family_of)
        return Infeasible(message, Limits(**self._tightest), Limits(**self._nearest))

    def _ease_together(self) -> Found | None:
        """All limits times the least factor. No factor eases an overshoot of 0, which gives way only if it must."""
        problem = self._problem
        scaled = {name: limit for name, limit in self._limits.items() if limit}
        fixed = {name: limit for name, limit in self._limits.items() if not limit}
        objective = _ratios(problem, scaled or {"overshoot": 1.0})
        found = None
        if not fixed or problem.comes_to_rest:  # a PV that never rests has some overshoot
            found = self._best(objective, fixed, tries=2)
        if found is None and fixed and (found := self._best(objective, {}, tries=2)):
            fixed = {"overshoot": _peak(problem, found, "overshoot")}
        if found and found.objective < _NEAR_MISS and (leap := self._search.family.leap):
            other = self._best(objective, fixed, spare=0, start=found.x + leap)
            found = other if other and other.objective < found.objective else found
        if found:
            factor = max([1.0, *(_peak(problem, found, name) / limit for name, limit in scaled.items())])
            eased = {name: limit * factor for name, limit in scaled.items()} | fixed
            self._nearest = {name: self._with_room(name, eased[name]) for name in self._limits}
        return found

    def _ease_alone(self, name: str, nearest: Found) -> None:
        others = {other: limit for other, limit in self._limits.items() if other != name}
        if self.needless or not self._may_help(name, nearest):
            return
        if found := self._best(_ratios(self._problem, {name: 1.0}), others, spare=0, start=nearest.x):
            self._tightest[name] = self._with_room(name, max(_peak(self._problem, found, name), self._limits[name]))

    def _may_help(self, name: str, nearest: Found) -> bool:
        """A limit that has room to spare at the nearest gains is not what holds the others back."""
        limits = self._limits
        ratios = {each: _peak(self._problem, nearest, each) / limit for each, limit in limits.items() if limit}
        return name not in ratios or ratios[name] > 0.95 * max(ratios.values())

    def _useful_overshoot(self) -> float:
        """Only a loop that hardly acts has the least overshoot from noise. This leaves room for one of usual speed."""
        others = {name: limit for name, limit in self._limits.items() if name != "overshoot"}
        found = self._search.cheapest(others)
        return 2 * at_rest(self._problem, found.law)[0].pv if found else 0.0

    def _best(self, objective: Objective, limits: dict[str, float], **how: Any) -> Found | None:
        search = self._search
        found = search.best(objective, search.constraints(limits), **how)
        if found and search.keeps_limits(found):
            self.needless = found
        return found

    def _with_room(self, name: str, edge: float) -> float:
        """Far enough inside that a new search finds its way in."""
        return after_rounding(self._problem, name, edge * (1 + 4e-4 + 6 * self._search.precision.margin))


def _blame(problem: Problem, family_of: Callable[[Problem], Family]) -> str:
    """A line that names the sensor or the actuator, if some gains would keep the limits with ideal ones."""
    causes = {
        "the noise": problem.reading_noise,
        "the output's whole counts": count_rate(problem) > 0.05 * (problem.limits.output_rate or np.inf),
        "output.min_move": problem.min_move,
        "the pulses' ripple and delay": problem.pulse_cycle,
    }
    if not (named := [name for name, size in causes.items() if size]):
        return ""
    ideal = replace(problem, pv_noise=None, min_move=0.0, pulse_cycle=0.0, pulse_span=0.0, pulse_least=0.0)
    search = Search(ideal, family_of(ideal))
    search.advise()
    if not search.best(
        lambda figures: 0 * figures.peaks[:, :1, :1].clip(0, 1), search.constraints(ideal.limits.given())
    ):
        return ""
    remedies = {
        "Leave pv.filter out, so that the tuner chooses it.": problem.reading_noise and not problem.chooses_filter,
        "A quieter sensor or a shorter period helps.": problem.chooses_filter,
        "A smaller min_move helps.": problem.min_move,
        "A shorter output.pulse.cycle helps.": problem.pulse_cycle,
        "So do a shorter min_on and min_off.": problem.pulse_least > problem.pulse_cycle / 10,
    }
    remedy = " ".join(text for text, applies in remedies.items() if applies)
    if problem.limits.overshoot == 0:
        remedy = "A PV that never comes to rest always has some overshoot."
    return f"\nWithout {listed(named, 'and')}, these limits could be kept. {remedy}"


def _peak(problem: Problem, found: Found, name: str) -> float:
    return max(float(found.peaks[columns_of(problem, name)].max()), 0.0)


def _ratios(problem: Problem, limits: dict[str, float]) -> Objective:
    columns = [column for name in limits for column in columns_of(problem, name)]
    values = np.array([limit for name, limit in limits.items() for _ in columns_of(problem, name)])
    floor = 1e-9 * abs(problem.setpoint_step or 0.0) * np.isin(columns, columns_of(problem, "overshoot"))
    return lambda figures: np.log(np.maximum(figures.peaks[..., columns], floor) / values)


def _listed(limits: dict[str, float]) -> list[str]:
    return [f"{name} {_plain(value)}{_mark(name)}" for name, value in limits.items()]


def _mark(name: str) -> str:
    """Where `Infeasible.describe` puts this limit's unit."""
    return KEYS[f"limits.{name}"].unit.replace("{output}/s", "{output_rate}")


def _plain(value: float) -> str:
    """Without an exponent, which YAML would read as text."""
    return np.format_float_positional(value, precision=12, fractional=False, trim="-")


def _message(problem: Problem, tightest: dict[str, float], nearest: dict[str, float]) -> str:
    steps = []
    if problem.load_step:
        steps.append(f"a load of {_plain(problem.load_step)}{{output}}")
    if problem.setpoint_step:
        steps.append(f"a setpoint step of {_plain(problem.setpoint_step)}{{pv}}")
    text = f"no gains keep {listed(_listed(problem.limits.given()) or ['the loop stable'], 'and')}"
    text += f" for {listed(steps, 'and')}" if steps else ""
    text += f", with {100 * problem.uncertainty:.3g}% uncertainty." if problem.uncertainty else "."
    singly = _listed({name: rounded_up(value) for name, value in tightest.items()})
    if singly:
        text += f"\n{'Either allow' if len(singly) > 1 else 'Allow'} {', or allow '.join(singly)}."
    elif len(problem.limits.given()) > 1:
        text += "\nEasing a single limit cannot help."
    if len(nearest) > 1 and nearest != problem.limits.given() | tightest:
        together = listed(_listed({name: rounded_up(value) for name, value in nearest.items()}), "and")
        text += f"\nEased together, the nearest limits that work are {together}."
    elif not singly and not nearest:
        text += "\nReduce the uncertainty, or choose another controller."
    return text


def largest_gain_factor(problem: Problem) -> float | None:
    """How many times larger the process gain could be before no gains keep the limits.

    A tank's least area is its area over this. None without a deviation limit, or where no gain would do.
    """
    if problem.limits.deviation is None or problem.controller not in ("ip", "smith"):
        return None
    if problem.comes_to_rest:
        return _gain_factor(problem)
    # Bands do not scale with the gain as the peaks do, so the factor is right only where it is near 1.
    total = 1.0
    for _ in range(6):
        factor = _gain_factor(replace(problem, model=replace(problem.model, gain=problem.model.gain * total)))
        if factor is None:
            break
        if 0.999 <= factor < 1.02:
            return total
        total *= factor / 1.002
    return None


def _gain_factor(problem: Problem) -> float | None:
    limits = problem.limits.given()
    deviation = limits.pop("deviation")
    search = Search(problem, ip_family(problem))
    search.advise()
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
