"""Kills a process in the middle of an operator's writes, again and again. Prints what was acknowledged, and stored."""

import asyncio
import gc
import os
import random
import signal
import sys
import time

from steadyloop.config.load import load_config
from steadyloop.settings.store import Store
from steadyloop.station.commands import Commands
from steadyloop.station.startup import starting_settings
from steadyloop.station.station import Station
from steadyloop.terms.messages import Hello, Operating, Reply
from tests.rig import ENGINEER


async def operate(config, settings, acknowledgements):
    def scan(command):
        reply = Reply(command.id, command.loop, None, Operating("auto", command.value))
        asyncio.get_running_loop().call_soon(commands.receive, reply)

    station = Station(config, settings)
    commands = Commands(station, Store(config.state_dir), scan)
    while True:
        setpoint = station.loops["level"].setpoint + 1 / 1024
        await commands.run(ENGINEER, "setpoint", "level", {"value": setpoint})
        os.write(acknowledgements, f"{setpoint!r}\n".encode())


def main(path, rounds):
    config, chance = load_config(path).config, random.Random(4)
    settings = starting_settings(config, Store(config.state_dir), Hello(None, False))
    gc.freeze()  # keeps a fork cheap
    for _ in range(int(rounds)):
        ours, theirs = os.pipe()
        if (pid := os.fork()) == 0:
            try:
                asyncio.run(operate(config, settings, theirs))
            finally:
                os._exit(1)
        os.close(theirs)
        with open(ours) as pipe:
            first = pipe.readline()
            time.sleep(chance.uniform(0, 0.02))
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            acknowledged = (first + pipe.read()).split()[-1]
        settings = starting_settings(config, Store(config.state_dir), Hello(None, False))
        print(acknowledged, settings["level"].operating.setpoint, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
