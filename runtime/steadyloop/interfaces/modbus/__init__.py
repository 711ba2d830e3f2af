"""The Modbus TCP server for panels.

pymodbus reads, checks and answers each request. The connections are ours: its server neither bounds them, nor says
who has sent a write.
"""

import asyncio
import contextlib
import struct
import time
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusIOException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from steadyloop.interfaces.listening import address, explained, following
from steadyloop.interfaces.modbus.registers import Registers
from steadyloop.records import Records
from steadyloop.station.commands import Commands
from steadyloop.station.station import Station

CLIENTS = 32  # that are served at one time. Any other is told that the server is busy
PLACE_KEPT = 10.0  # s after its last request, in which a client counts among them
CONNECTIONS = 256  # past this, the one that has been silent longest is closed
_FUNCTIONS = (3, 4, 6, 16)  # read holding or input registers, which are the same; write one; write several
_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_LONGEST = 254  # bytes that the length may count, by the standard
_DECODER = DecodePDU(is_server=True)
_FRAMER = FramerSocket(_DECODER)


class _Datastore(NamedTuple):
    """The registers as pymodbus asks for them, for the client at this address."""

    registers: Registers
    client: str

    async def async_getValues(self, unit: int, function: int, first: int, count: int) -> list[int] | ExcCodes:
        return self.registers.read(first, count)

    async def async_setValues(self, unit: int, function: int, first: int, words: list[int]) -> ExcCodes | None:
        return await self.registers.write(self.client, first, words)


class _Server:
    def __init__(self, registers: Registers) -> None:
        self._registers = registers
        self._served: dict[asyncio.Task[None], float] = {}  # each connection, with its last request's time or 0

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._served) >= CONNECTIONS:
            silent = min(self._served, key=self._served.__getitem__)
            del self._served[silent]
            silent.cancel()
        task = asyncio.create_task(self._converse(reader, writer))
        self._served[task] = 0.0
        task.add_done_callback(lambda _: self._served.pop(task, None))
        task.add_done_callback(lambda _: writer.transport.abort())

    async def close(self) -> None:
        for task in self._served:
            task.cancel()
        await asyncio.gather(*self._served, return_exceptions=True)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        datastore = _Datastore(self._registers, (writer.get_extra_info("peername") or ("",))[0])
        with contextlib.suppress(OSError, EOFError):
            while True:
                transaction, protocol, length, unit = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                if protocol or not 2 <= length <= _LONGEST:
                    return  # it is not Modbus, and there is no telling where the next request starts
                answer = await self._answer(await reader.readexactly(length - 1), datastore)
                answer.transaction_id, answer.dev_id = transaction, unit
                writer.write(_FRAMER.buildFrame(answer))
                await writer.drain()
                await asyncio.sleep(0)  # requests that are already here must not hold up the rest of the service

    async def _answer(self, data: bytes, datastore: Any) -> ModbusPDU:
        if not self._take_place():
            return ExceptionResponse(data[0], ExcCodes.DEVICE_BUSY)
        if data[0] not in _FUNCTIONS:
            return ExceptionResponse(data[0], ExcCodes.ILLEGAL_FUNCTION)
        try:
            request = _DECODER.decode(data)
        except ModbusIOException:
            return ExceptionResponse(data[0], ExcCodes.ILLEGAL_VALUE)
        return await request.datastore_update(datastore, 1)

    def _take_place(self) -> bool:
        """For the connection that asks."""
        own, now = asyncio.current_task(), time.monotonic()
        others = sum(task is not own and last > max(now - PLACE_KEPT, 0) for task, last in self._served.items())
        if own and others < CLIENTS:
            self._served[own] = now
        return others < CLIENTS


@contextlib.asynccontextmanager
async def serve_modbus(station: Station, commands: Commands, records: Records) -> AsyncIterator[str]:
    """Serve for as long as the block runs, and give it the address. Raises an OSError that says why it cannot."""
    config, registers = station.config.modbus, Registers(station, commands, records)
    assert config is not None
    server = _Server(registers)
    with explained("Modbus", "modbus", config.host, config.port):
        sockets = await asyncio.start_server(server.accept, config.host, config.port)
    try:
        with following(station.on_samples, registers.beat):
            yield address(config.host, sockets.sockets[0].getsockname()[1])
    finally:
        sockets.close()
        await server.close()
