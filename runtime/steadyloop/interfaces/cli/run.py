"""The commands that run until they are stopped."""

from __future__ import annotations

import itertools
import socket
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from steadyloop.interfaces.cli.common import BAD_INPUT, STATUS, TRY_AGAIN, ConfigArgument, DurationOption, fail, load

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile
    from steadyloop.scan.scanner import Scanner
    from steadyloop.terms.messages import Ready

_SIMULATE = "Control simulated devices on loopback. Real equipment and state stay untouched."
_ROWS_PER_HEADING = 20


def run(
    config: ConfigArgument,
    simulate: Annotated[bool, typer.Option("--simulate", help=_SIMULATE)] = False,
    duration: DurationOption = None,
) -> None:
    """Control the file's loops until stopped."""
    _run(load(config, need_devices=True), simulated=simulate, duration=duration)


def _run(file: ConfigFile, **options: Any) -> None:
    """`options` are those of `run_session`."""
    from steadyloop.scan.session import StartFailed, run_session
    from steadyloop.settings.store import StoreError, StoreUnavailable

    try:
        run_session(file, **options)
    except StoreError as error:
        fail(error, TRY_AGAIN if isinstance(error, StoreUnavailable) else BAD_INPUT)
    except StartFailed as error:
        lines = [f"{file.locate(*keys)}: {text}" if keys else text for keys, text in error.why.problems]
        fail("\n".join(lines), STATUS[error.why.blame])


def demo(duration: DurationOption = None) -> None:
    """Control a simulated tank over Modbus TCP, with the OPC UA server and the operator page on."""
    file = load(Path(__file__).with_name("demo.yaml"), need_devices=True)
    servers = {"opcua": file.config.opcua, "web": file.config.web}
    moved = {key: s.model_copy(update={"port": 0}) for key, s in servers.items() if s and _taken(s.host, s.port)}
    file = replace(file, config=file.config.model_copy(update=moved))
    _run(file, simulated=True, duration=duration, watcher=_show, repeat=True)


def _taken(host: str, port: int) -> bool:
    try:
        socket.create_server((host, port)).close()
    except OSError:
        return True
    return False


async def _show(scanner: Scanner, ready: Ready) -> None:
    import asyncio

    from steadyloop.process.log import Pipe

    loop, screen = scanner.loops["level"], Pipe(sys.stdout.fileno())
    screen.write(
        "\nA simulated surge tank with a noisy sensor. First comes the upset that it is tuned for, and after three\n"
        "minutes a surge that the guard just holds. Ctrl-C stops it.\n\n"
        f"  Operator page   {ready.addresses['web']}\n"
        f"  OPC UA server   {ready.addresses['opcua']}\n"
        f"  Modbus plant    {scanner.config.devices['plc'].describe()}\n\n"
        "To retune it from an OPC UA client, write 1.5 to level.Limits.Deviation and call level.Retune."
    )
    try:
        for second in itertools.count():
            await asyncio.sleep(1)
            if second % _ROWS_PER_HEADING == 0:
                screen.write(
                    f"\n{'time s':>7}{'setpoint %':>12}{'pv %':>8}{'output %':>10}{'kp':>9}{'ki':>9}  mode    status"
                )
            law = loop.regulator.law
            values = [(loop.setpoint.value, 12, 2), (loop.measured, 8, 2), (loop.output.shown, 10, 2)]
            values += [(law.kp, 9, 3), (law.ki, 9, 4)] if law else []
            cells = "".join("-".rjust(width) if v is None else f"{v:{width}.{digits}f}" for v, width, digits in values)
            screen.write(f"{second + 1:7d}{cells}  {loop.mode:8}{loop.status}")
    finally:
        screen.close()


def plant(config: ConfigArgument, duration: DurationOption = None) -> None:
    """Serve only the simulated plant, on loopback at the file's ports, for other programs to control."""
    file = load(config, need_devices=True)
    import asyncio

    from steadyloop.scan.signals import on_stop_signals
    from steadyloop.simulation.live import LivePlant
    from steadyloop.simulation.plant import NoPlant

    async def serve() -> None:
        stopped = asyncio.Event()
        on_stop_signals(stopped.set)
        live = LivePlant(file.config)
        async with live.serve(free_ports=False) as devices:
            live.start()
            for name, device in devices.items():
                print(f"{name}: {device.describe()}", flush=True)
            if duration is not None:
                asyncio.get_running_loop().call_later(duration, stopped.set)
            live.failure.add_done_callback(lambda _: stopped.set())
            await stopped.wait()
            if live.failure.done():
                raise live.failure.result()

    try:
        asyncio.run(serve())
    except NoPlant as error:
        fail(f"{file.locate(*error.keys)}: {error}")
