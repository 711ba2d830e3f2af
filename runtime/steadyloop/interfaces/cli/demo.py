from __future__ import annotations

import socket
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from steadyloop.interfaces.cli.common import DurationOption, load
from steadyloop.interfaces.cli.run import run_or_fail

if TYPE_CHECKING:
    from steadyloop.scan.scanner import Scanner
    from steadyloop.terms.messages import Ready

_ROWS_PER_HEADING = 20


def demo(duration: DurationOption = None) -> None:
    """Control a simulated tank over Modbus TCP, with the OPC UA server and the operator page on."""
    from dataclasses import replace

    file = load(Path(__file__).with_name("demo.yaml"), need_devices=True)
    servers = {"opcua": file.config.opcua, "web": file.config.web}
    moved = {key: s.model_copy(update={"port": 0}) for key, s in servers.items() if s and _taken(s.host, s.port)}
    file = replace(file, config=file.config.model_copy(update=moved))
    run_or_fail(file, simulated=True, duration=duration, watcher=_show, repeat=True)


def _taken(host: str, port: int) -> bool:
    try:
        socket.create_server((host, port)).close()
    except OSError:
        return True
    return False


async def _show(scanner: Scanner, ready: Ready) -> None:
    import asyncio
    import itertools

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
