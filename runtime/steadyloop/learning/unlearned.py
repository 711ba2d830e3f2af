"""A file that still lacks what is to be learned."""

from steadyloop.config.loop import LoopConfig
from steadyloop.config.process import IntegratingConfig
from steadyloop.config.schema import Config


def with_stand_ins(config: Config) -> Config:
    """With any model and load step where a loop has none, so that all the rest can be checked."""
    return config.model_copy(update={"loops": {name: _completed(loop) for name, loop in config.loops.items()}})


def _completed(loop: LoopConfig) -> LoopConfig:
    if not loop.tuning or loop.gains:
        return loop
    tuning = loop.tuning.model_copy(update={"load_step": loop.tuning.load_step or 1.0})
    model = loop.model or IntegratingConfig(kind="integrating", gain=1)
    return loop.model_copy(update={"tuning": tuning, "model": model})
