"""Which loops of a file set each other's setpoints, and how an inner loop follows."""

from collections.abc import Mapping
from math import inf

from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.tuning.guarding import EXACT, Follower


def outer_loops(config: Config) -> dict[str, str]:
    """For each inner loop of a cascade, the loop that sets its setpoint."""
    return {loop.output.loop: name for name, loop in config.loops.items() if loop.output.loop}


def cascades(config: Config) -> list[list[str]]:
    """Each chain of loops from the outermost in. A loop on its own is a chain of one."""
    inner = outer_loops(config)
    chains = [[name] for name in config.loops if name not in inner]
    for chain in chains:
        while following := config.loops[chain[-1]].output.loop:
            chain.append(following)
    return chains


def limiters(config: Config) -> dict[str, str]:
    """For each loop that limits another, that one."""
    return {name: loop.output.overrides for name, loop in config.loops.items() if loop.output.overrides}


def together(config: Config) -> list[list[str]]:
    """The loops that act on each other. Each comes after the one that it sets or limits."""
    limiting = limiters(config)
    chains = [chain[::-1] for chain in cascades(config) if chain[0] not in limiting]
    return [chain + [name for name, main in limiting.items() if main in chain] for chain in chains]


def follower(config: Config, laws: Mapping[str, Law | None], outer: str) -> Follower:
    """How late, how fast and how far another loop carries out the output of `outer`, if one does."""
    if main := config.loops[outer].output.overrides:
        return Follower(max_rate=config.loops[main].output.max_rate or inf)
    name = config.loops[outer].output.loop
    if name is None or (law := laws[name]) is None:
        return EXACT
    loop = config.loops[name]
    rate, effort, delay = loop.setpoint_ramp or inf, 0.0, loop.period
    low = loop.guard.low if loop.guard and loop.guard.low is not None else -inf
    high = loop.guard.high if loop.guard and loop.guard.high is not None else inf
    pv, output = loop.working_point(EXACT)
    pv = pv if loop.simulation.initial.pv is None else loop.simulation.initial.pv
    if loop.model and not isinstance(model := loop.process(loop.model), Integrating):
        rate, effort = min(rate, abs(model.gain) * (loop.output.max_rate or inf)), 1 / model.gain
        ends = [pv + model.gain * (end - output) for end in loop.output.control_range]
        low, high = max(low, min(ends)), min(high, max(ends))
    if law.ki:  # the integral of the error after a unit step of the setpoint
        delay += (effort + law.kp * (1 - law.setpoint_weight)) / law.ki + (law.model.dead_time if law.model else 0.0)
    return Follower(max(delay, 0.0), rate, low, high, pv)
