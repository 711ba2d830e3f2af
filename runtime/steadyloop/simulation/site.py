"""All the plants of a file."""

from collections.abc import Iterator
from contextlib import contextmanager

from steadyloop.config.cascades import cascades
from steadyloop.config.schema import Config
from steadyloop.simulation.fmu import open_fmu
from steadyloop.simulation.plant import LinearPlant, Plant, timeline


@contextmanager
def open_plants(config: Config, *, live: bool = False, repeat: bool = False) -> Iterator[dict[str, Plant]]:
    """With `repeat`, each scenario starts again after its `duration`. Raises NoPlant."""
    events = {
        name: timeline(loop.simulation.events, loop.simulation.duration if repeat else None)
        for name, loop in config.loops.items()
    }
    if config.fmu:
        with open_fmu(config.fmu, config.loops, events, live=live) as parts:
            yield parts
        return
    plants: dict[str, Plant] = {}
    for chain in cascades(config):
        inner = None
        for name in reversed(chain):
            plants[name] = inner = LinearPlant(name, config.loops[name], events[name], inner)
    yield plants
