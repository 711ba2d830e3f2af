"""The loops of a file, with their cascades and overrides joined."""

from collections.abc import Callable, Mapping

from steadyloop.config.cascades import cascades, limiters
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.loop.loop import Loop
from steadyloop.loop.sources.selector import Selector
from steadyloop.loop.stages.cascade import InnerSetpoint
from steadyloop.loop.stages.limit import Limit
from steadyloop.terms.messages import Operating
from steadyloop.terms.signals import Kind, cause_at

Starts = Mapping[str, tuple[Operating, Law | None]]


def build_loops(
    config: Config, starts: Starts, tell: Callable[[object], None], running: Mapping[str, Loop] | None = None
) -> dict[str, Loop]:
    """A loop comes before the one that it sets or limits, so that it acts in the same scan.

    A loop that is `running` is made anew only if `starts` names it, and the caller must then `join` them.
    """
    chains, loops = cascades(config), dict[str, Loop]()
    for chain in chains:
        inner = None
        for name in reversed(chain):
            if name in starts:
                previous = running.get(name) if running else None
                inner = loops[name] = Loop(name, config.loops[name], *starts[name], tell, inner, previous)
            else:
                assert running
                inner = loops[name] = running[name]
    loops = {name: loops[name] for name in (*limiters(config), *(name for chain in chains for name in chain))}
    if not running:
        join(loops)
    return loops


def join(loops: Mapping[str, Loop]) -> None:
    """Let each loop that acts on another find it. After an edit, this is the moment at which the new ones take over."""
    limits: dict[str, dict[str, Limit]] = {}
    idle = {loop.config.output.loop: name for name, loop in loops.items() if loop.config.watches}
    for name, loop in loops.items():
        drive, point = loop.output.drive, loop.config.output
        why = f"{idle.get(name)} only watches, so nothing sets it; use auto, or remove `watch`"
        loop.setpoint.cause = cause_at("setpoint", Kind.REMOTE_SETPOINT, why) if name in idle else None
        if isinstance(drive, InnerSetpoint) and point.loop:
            drive.inner = loops[point.loop]
        elif isinstance(drive, Limit) and point.overrides:
            drive.main = loops[point.overrides]
            limits.setdefault(point.overrides, {})[name] = drive
    for name, loop in loops.items():
        loop.selector = (loop.selector or Selector()) if name in limits else None
        if loop.selector:
            loop.selector.limits = limits[name]
        else:
            loop.regulator.bounds = loop.config.output.control_range
