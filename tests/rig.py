"""The product under test: both halves in this process (`bench`), or the real command (`running`)."""

import asyncio
import contextlib
import copy
import re
import signal
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import yaml

from steadyloop.config.load import load_config
from steadyloop.scan.scanner import Scanner
from steadyloop.settings.store import Store
from steadyloop.simulation.live import LivePlant
from steadyloop.station.commands import Commands
from steadyloop.station.requests import Actor
from steadyloop.station.startup import starting_settings, store_settings
from steadyloop.station.station import Station
from steadyloop.terms.commands import COMMANDS
from steadyloop.terms.messages import Hello
from tests.support import STEADYLOOP, until

ENGINEER = Actor("engineer", "engineer", "web")

_TANK = {
    "period": 0.05,
    "pv": {"device": "plc", "table": "input", "type": "float32", "range": [0, 100], "unit": "%"},
    "output": {"device": "plc", "table": "holding", "type": "float32", "range": [0, 100], "unit": "%", "safe": "hold"},
    "setpoint": 50,
    "mode": "auto",
    "controller": "ip",
    "model": {"kind": "integrating", "gain": -0.1, "dead_time": 0.05},
    "tuning": {"load_step": 10, "limits": {"deviation": 1, "output": 15, "output_rate": 12}},
    "simulation": {"initial": {"pv": 50, "output": 40}},
}


def merged(base, changes):
    """`base` with `changes`, mapping by mapping. None takes a key out."""
    result = copy.deepcopy(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], value)
        else:
            result[key] = copy.deepcopy(value)
    return result


def tank(address=0, **changes):
    """A quick tank's section of the file."""
    return merged(merged(_TANK, {"pv": {"address": address}, "output": {"address": address}}), changes)


def write_config(folder, loops=None, **changes):
    """A file with the loop `level`, or with `loops`, and with servers on free ports."""
    document = {
        "version": 1,
        "devices": {"plc": {"driver": "modbus-tcp", "host": "127.0.0.1", "port": 502, "timeout": 2}},
        "loops": loops or {"level": tank()},
        "opcua": {"port": 0},
        "web": {"port": 0},
    }
    path = Path(folder) / "plant.yaml"
    path.write_text(yaml.safe_dump(merged(document, changes), sort_keys=False), encoding="utf-8")
    return path


@dataclass
class Bench:
    station: Station
    commands: Commands
    scanner: Scanner
    plant: LivePlant | None

    def sample(self, loop="level"):
        return self.station.loops[loop].sample

    def do(self, command, value=None, *, loop="level", actor=ENGINEER, seen={}, **arguments):  # noqa: B006
        """A command of the table. `value` is its only argument, where it has just one."""
        if value is not None:
            arguments[next(iter(COMMANDS[command].arguments))] = value
        return self.commands.run(actor, command, loop, arguments, seen)


@contextlib.asynccontextmanager
async def bench(path, *, simulate=True):
    """The real scan and command layer, on the simulated plant or on the file's own devices. No server is started.

    `bench.plant.apply(loop, Event(at=0, load=10))` upsets the plant, and `bench.scanner.stop()` ends the scan.
    """
    file = load_config(path, need_devices=True)
    config = file.config
    async with contextlib.AsyncExitStack() as stack:
        plant = None
        if simulate:
            plant = LivePlant(config)
            config = config.model_copy(
                update={"devices": await stack.enter_async_context(plant.serve(free_ports=True))}
            )
            plant.start()
        store = Store(config.state_dir)
        settings = starting_settings(config, store, Hello(None, simulate))
        assert isinstance(settings, dict), settings
        store_settings(config, store, settings)
        station = Station(config, settings, simulated=simulate, file=file)
        soon = asyncio.get_running_loop().call_soon
        commands = Commands(station, store, lambda command: soon(scanner.execute, command))
        stack.push_async_callback(commands.close)
        starts = {name: (each.operating, each.law) for name, each in settings.items()}
        scanner = Scanner(config, starts, lambda message: soon(commands.receive, message))
        scan = asyncio.create_task(scanner.run())
        try:
            await until(lambda: all(loop.sample for loop in station.loops.values()))
            yield Bench(station, commands, scanner, plant)
        finally:
            scanner.stop()
            await scan


@dataclass
class Running:
    process: subprocess.Popen
    log_path: Path
    opcua: str | None = None
    web: str | None = None

    def log(self):
        """Standard output and error so far."""
        return self.log_path.read_text(errors="replace")

    async def wait_for(self, pattern, timeout=90):
        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log())
            assert match or not ended, f"it ended with status {self.process.returncode}:\n{self.log()}"
            return match

        return await until(found, timeout)

    async def exit_status(self):
        await until(lambda: self.process.poll() is not None)
        return self.process.returncode


@contextlib.asynccontextmanager
async def running(*arguments, servers=("opcua", "web"), ready="scanning", command=STEADYLOOP, **options):
    """A command such as `running("run", path, "--simulate")`, once it is `ready` and its `servers` listen."""
    with tempfile.TemporaryDirectory() as folder, open(Path(folder) / "log", "wb") as log:
        process = subprocess.Popen([*command, *map(str, arguments)], stdout=log, stderr=log, **options)
        run = Running(process, Path(log.name))
        try:
            await run.wait_for(ready)
            for server in servers:
                run = replace(run, **{server: (await run.wait_for(rf"{server}: listening at (\S+)\n"))[1]})
            yield run
        finally:
            if process.poll() is None:
                process.send_signal(signal.SIGCONT)
                process.terminate()
                try:
                    await run.exit_status()
                finally:
                    process.kill()
                    process.wait()
