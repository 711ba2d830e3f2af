"""All the plants of a file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from steadyloop.config.cascades import together
from steadyloop.config.schema import Config
from steadyloop.simulation.fmu import open_fmu
from steadyloop.simulation.plant import LinearPlant, Plant, timeline


@contextmanager
def open_plants(config: Config, *, live: bool = False, repeat: bool = False) -> Iterator[Mapping[str, Plant]]:
    """With `repeat`, each scenario starts again after its `duration`. Raises NoPlant."""
    events = {
        name: timeline(loop.simulation.events, loop.simulation.duration if repeat else None)
        for name, loop in config.loops.items()
    }
    if config.fmu:
        with open_fmu(config.fmu, config.loops, events, live=live) as parts:
            yield parts
        return
    plants: dict[str, LinearPlant] = {}
    for group in together(config):
        for name in group:
            output = config.loops[name].output
            other = plants.get(output.loop or output.overrides or "")
            plants[name] = LinearPlant(name, config.loops[name], events[name], other)
    yield plants
