"""The loops of a file, with their cascades joined."""

from collections.abc import Callable, Mapping

from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.scan.loop import Loop
from steadyloop.scan.messages import Operating

Starts = Mapping[str, tuple[Operating, Law | None]]


def build_loops(config: Config, starts: Starts, tell: Callable[[object], None]) -> dict[str, Loop]:
    """Outer loops come before their inner ones, so that a new setpoint acts in the same scan."""
    loops: dict[str, Loop] = {}

    def build(name: str) -> Loop:
        if name not in loops:
            inner = config.loops[name].output.loop
            loops[name] = Loop(name, config.loops[name], *starts[name], tell, build(inner) if inner else None)
        return loops[name]

    return {name: build(name) for chain in cascades(config) for name in chain}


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
