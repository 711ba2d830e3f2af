"""All that is known of one loop's gains, gathered once for the terminal, the JSON and the report."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from steadyloop.config.cascades import follower, limiters
from steadyloop.config.load import ConfigFile
from steadyloop.config.loop import LoopConfig
from steadyloop.config.process import TankConfig
from steadyloop.control.law import Law
from steadyloop.report.promise import Reservation, output_room, reservations
from steadyloop.settings.verdict import judge_gains, objection
from steadyloop.station.batch import solve_all
from steadyloop.terms.wording import rounded_up
from steadyloop.tuning.assessment import cautions
from steadyloop.tuning.guarding import EXACT, Follower, largest_load, travels
from steadyloop.tuning.ip import largest_gain_factor
from steadyloop.tuning.problem import Infeasible
from steadyloop.tuning.result import Tuning
from steadyloop.tuning.tune import Outcome

_largest_gain_factor = lru_cache(256)(largest_gain_factor)  # loops made from one template ask the same question


@dataclass(frozen=True)
class Finding:
    """`outcome` is the tuner's answer, or its view of fixed gains. It is None for a loop that gives it nothing."""

    loop: LoopConfig
    outcome: Outcome | None
    follower: Follower = EXACT
    limiters: tuple[str, ...] = ()  # the loops that override this one

    @property
    def tuning(self) -> Tuning | None:
        return self.outcome if isinstance(self.outcome, Tuning) else None

    @property
    def law(self) -> Law | None:
        """With the loop's guard."""
        law = self.loop.fixed_law() if self.outcome is None else self.tuning.law if self.tuning else None
        return law and replace(law, guard=self.loop.guard_law())

    @property
    def working_point(self) -> tuple[float, float]:
        return self.loop.working_point(self.follower)

    @property
    def largest_load(self) -> float | None:
        """The largest load step, either way, that the guard holds from the working point."""
        law = self.law
        if law is None or law.guard is None:
            return None
        return largest_load(law, self.loop.period, *self.working_point, self.loop.output.control_range, self.follower)

    @property
    def objection(self) -> str | None:
        """Why the loop cannot run."""
        return None if self.outcome is None else objection(self.loop, self.outcome)

    @property
    def limits(self) -> dict[str, float]:
        given = dict(self.loop.tuning.limits) if self.loop.tuning else {}
        return {name: limit for name, limit in given.items() if limit is not None}

    @property
    def advice(self) -> dict[str, dict[str, float | None]]:
        """`tightest` and `nearest`, for the file's limits and for any default one that must be eased too."""
        refusal = self.outcome if isinstance(self.outcome, Infeasible) else None
        tightest, nearest = (refusal.tightest.given(), refusal.nearest.given()) if refusal else ({}, {})
        names = self.limits | tightest | nearest
        return {
            "tightest": {name: tightest.get(name) for name in names},
            "nearest": {name: nearest.get(name) for name in names},
        }

    @property
    def reached(self) -> dict[str, float]:
        return {} if self.tuning is None else self.tuning.reached

    @cached_property
    def reservations(self) -> list[Reservation]:
        """Why the limits hold only on a condition, or are not promised."""
        tuning = self.tuning if self.loop.tuning and not self.objection else None
        return list(reservations(self.loop, tuning, self.follower, self.limiters)) if tuning else []

    @cached_property
    def warnings(self) -> list[str]:
        if self.tuning is None:
            return []
        ends, start = output_room(self.loop, self.follower)
        found = [*self.tuning.warnings, *cautions(self.tuning, output_range=ends, working_point=start)]
        found += [reservation.warning for reservation in self.reservations]
        return list(filter(None, [*found, self._weak_guard()]))

    def _weak_guard(self) -> str | None:
        loop, held = self.loop, self.largest_load
        step = abs(loop.tuning.load_step or 0.0) if loop.tuning else 0.0
        if held is None or held >= step:
            return None
        assert self.law and self.law.guard
        room = min(travels(self.law.guard, self.working_point[1], output_room(loop, self.follower)[0]).values())
        remedy = "Raise output.max_rate, or leave more room between the setpoint and the guard."
        if room < step:
            remedy = f"From its working point of {self.working_point[1]:g}, the output has only {room:.3g} of room."
        return f"The guard holds a load of only {held:.3g}, and load_step is {step:g}. {remedy}"

    @property
    def least_area(self) -> float | None:
        """The smallest tank, in m², in which some gains keep the limits, with the rest of the file unchanged."""
        tank, problem = self.loop.model, self.loop.problem()
        if not isinstance(tank, TankConfig) or problem is None or isinstance(self.outcome, ValueError):
            return None
        factor = _largest_gain_factor(problem)
        deviation = self.advice["tightest"].get("deviation")
        if not factor and deviation and problem.comes_to_rest and not problem.setpoint_step:
            factor = self.limits["deviation"] / deviation  # after a load, only the deviation depends on the area
        return rounded_up(tank.area / factor) if factor else None


def tune_all(file: ConfigFile) -> dict[str, Finding]:
    """Every loop, in the file's order."""
    loops = file.config.loops
    outcomes = solve_all({name: problem for name, loop in loops.items() if (problem := loop.problem())})
    fixed = {name: judge_gains(loop, law) for name, loop in loops.items() if (law := loop.fixed_law())}
    found = {name: Finding(loop, outcomes.get(name) or fixed.get(name)) for name, loop in loops.items()}
    laws = {name: finding.law for name, finding in found.items()}
    found = {name: replace(finding, follower=follower(file.config, laws, name)) for name, finding in found.items()}
    for name, main in limiters(file.config).items():
        found[main] = replace(found[main], limiters=(*found[main].limiters, name))
    return found
