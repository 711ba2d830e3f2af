"""Simulated Modbus TCP devices on loopback."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, TypeVar, cast

from pymodbus.server import ModbusTcpServer

from steadyloop.config.device import Signal
from steadyloop_drivers.modbus.config import TcpDevice
from steadyloop_drivers.modbus.registers import Registers
from steadyloop_drivers.network import LOOPBACK, cannot_listen

T = TypeVar("T", bound=TcpDevice)


@asynccontextmanager
async def serve(devices: Mapping[str, tuple[T, Sequence[Signal]]], free_ports: bool) -> AsyncIterator[dict[str, T]]:
    """One server for each host and port. Of several hosts with the same port, only the first can keep it."""
    groups = defaultdict(list)
    for name, (device, _) in devices.items():
        groups[device.address].append(name)
    served: dict[str, T] = {}
    taken = set()
    async with AsyncExitStack() as stack:
        for (_, wanted), names in groups.items():
            registers = Registers(((devices[name][0].unit, devices[name][1]) for name in names), gateway=True)
            try:
                port = await stack.enter_async_context(
                    listen(registers, 0 if free_ports or wanted in taken else wanted)
                )
            except OSError as error:
                raise cannot_listen(names[0], wanted, error) from error
            taken.add(wanted)
            for name in names:
                served[name] = devices[name][0].model_copy(update={"host": LOOPBACK, "port": port})
        yield served


@asynccontextmanager
async def listen(registers: Registers, port: int) -> AsyncIterator[int]:
    server = ModbusTcpServer([], address=(LOOPBACK, port), ignore_missing_devices=True)
    # pymodbus's own datastore holds values, and ours asks the plant when a request comes.
    server.context = cast(Any, registers)
    # Its `listen` would swallow the reason for a failure.
    listener = server.transport = await server.call_create()
    try:
        yield listener.sockets[0].getsockname()[1]
    finally:
        await server.shutdown()
        await asyncio.sleep(0)  # the connections close their sockets in the next round
