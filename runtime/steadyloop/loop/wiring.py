"""The loops of a file, with their cascades joined."""

from collections.abc import Callable, Mapping

from steadyloop.config.cascades import cascades
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.loop.pipeline import Loop
from steadyloop.terms.messages import Operating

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
