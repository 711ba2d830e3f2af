"""The loops of a file, with their cascades joined."""

from collections.abc import Callable, Mapping

from steadyloop.config.cascades import cascades
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.loop.loop import Loop
from steadyloop.terms.messages import Operating

Starts = Mapping[str, tuple[Operating, Law | None]]


def build_loops(
    config: Config, starts: Starts, tell: Callable[[object], None], running: Mapping[str, Loop] | None = None
) -> dict[str, Loop]:
    """Outer loops come before their inner ones, so that a new setpoint acts in the same scan.

    A loop that is `running` is made anew only if `starts` names it.
    """
    running, chains = running or {}, cascades(config)
    loops: dict[str, Loop] = {}
    for chain in chains:
        inner = None
        for name in reversed(chain):
            if name in starts:
                inner = loops[name] = Loop(name, config.loops[name], *starts[name], tell, inner, running.get(name))
            else:
                inner = loops[name] = running[name]
    return {name: loops[name] for chain in chains for name in chain}
