"""Whether a loop may run on what the tuner answered, in the same words wherever it was asked."""

from steadyloop.config.loop import LoopConfig
from steadyloop.tuning.problem import Infeasible
from steadyloop.tuning.result import Tuning
from steadyloop.tuning.rounding import rounded_up


def figures_reached(tuning: Tuning) -> dict[str, float]:
    """The figure that each limit is held against, where the design steps give one."""
    figures = {**vars(tuning.peaks), "sensitivity": tuning.worst_sensitivity or tuning.margins.sensitivity}
    return {name: value for name, value in figures.items() if value is not None}


def objection(loop: LoopConfig, outcome: Tuning | Infeasible | ValueError) -> str | None:
    """Why there are no gains to run, or None."""
    if isinstance(outcome, Infeasible):
        return outcome.describe(loop.pv.unit, loop.output.unit)
    if isinstance(outcome, ValueError):
        return str(outcome)
    if not outcome.broken:
        return None
    reached = figures_reached(outcome)
    limits = outcome.problem.limits.given()
    names = [name for name in outcome.broken if name in limits]
    broken = [f"{name} {limits[name]:g} (they reach {rounded_up(reached[name]):g})" for name in names]
    if not broken:
        return " ".join((f"the gains of {outcome.problem.rule} cannot be used.", *outcome.warnings))
    return f"the gains of {outcome.problem.rule} break {' and '.join(broken)}. Ease that, or use the rule optimal."


def tuning_keys(name: str, outcome: Tuning | Infeasible | ValueError) -> tuple[str, ...]:
    """The keys of the file that an objection is about."""
    has_limits = isinstance(outcome, Tuning) or (isinstance(outcome, Infeasible) and outcome.nearest.given())
    return ("loops", name, "tuning", "limits") if has_limits else ("loops", name, "tuning")
