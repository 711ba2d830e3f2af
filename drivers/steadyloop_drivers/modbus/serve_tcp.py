"""Simulated Modbus TCP devices on loopback."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, TypeVar, cast

from pymodbus.framer import FramerType
from pymodbus.server import ModbusTcpServer

from steadyloop.config.device import Signal
from steadyloop_drivers.modbus.config import TcpKeys
from steadyloop_drivers.modbus.registers import Registers
from steadyloop_drivers.network import LOOPBACK, cannot_listen, serving_ports

T = TypeVar("T", bound=TcpKeys)


@asynccontextmanager
async def serve(devices: Mapping[str, tuple[T, Sequence[Signal]]], free_ports: bool) -> AsyncIterator[dict[str, T]]:
    served: dict[str, T] = {}
    async with AsyncExitStack() as stack:
        for wanted, names in serving_ports({name: device.address for name, (device, _) in devices.items()}, free_ports):
            framing = devices[names[0]][0].framing
            if any(devices[name][0].framing != framing for name in names):
                raise OSError(f"cannot serve {' and '.join(names)} on one port: give them the same `framing`")
            units = ((devices[name][0].unit, devices[name][1]) for name in names)
            registers = Registers(units, gateway=framing == "tcp")
            try:
                port = await stack.enter_async_context(listen(registers, wanted, framing))
            except OSError as error:
                raise cannot_listen(names[0], wanted, error) from error
            for name in names:
                served[name] = devices[name][0].model_copy(update={"host": LOOPBACK, "port": port})
        yield served


@asynccontextmanager
async def listen(registers: Registers, port: int, framing: str = "tcp") -> AsyncIterator[int]:
    framer = FramerType.RTU if framing == "rtu" else FramerType.SOCKET
    server = ModbusTcpServer([], framer=framer, address=(LOOPBACK, port), ignore_missing_devices=True)
    # pymodbus's own datastore holds values, and ours asks the plant when a request comes.
    server.context = cast(Any, registers)
    # Its `listen` would swallow the reason for a failure.
    listener = server.transport = await server.call_create()
    try:
        yield listener.sockets[0].getsockname()[1]
    finally:
        server.close()
        await asyncio.sleep(0)  # the connections close their sockets in the next round
