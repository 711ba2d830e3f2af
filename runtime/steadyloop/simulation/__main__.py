"""The plant's process under `run --simulate`: its servers would otherwise take the scan's time and memory."""

import asyncio
from typing import Any

from steadyloop.process.child import run_child
from steadyloop.process.link import Link
from steadyloop.simulation.live import LivePlant
from steadyloop.simulation.plant import NoPlant
from steadyloop.terms.messages import CannotStart


async def serve(link: Link, inbox: asyncio.Queue[Any]) -> None:
    """Takes the configuration, answers with the devices that stand in for its own, and starts on the next message."""
    config, repeat = await inbox.get()
    try:
        plant = LivePlant(config, repeat=repeat)
        async with plant.serve(free_ports=True) as devices:
            link.send(devices)
            await inbox.get()
            plant.start()
            await asyncio.Future()
    except NoPlant as error:
        link.send(CannotStart([(("loops", error.loop), str(error))]))
    except OSError as error:
        link.send(CannotStart([(("devices",), str(error))]))


if __name__ == "__main__":
    run_child(serve)
