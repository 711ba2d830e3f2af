"""Which loops of a file set each other's setpoints."""

from steadyloop.config.schema import Config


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
