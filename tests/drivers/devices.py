"""Devices that misbehave on request. The Modbus ones share no code with the drivers or with pymodbus."""

import asyncio
import os
import struct
import time
from collections import defaultdict
from contextlib import suppress

from steadyloop import Fault
from steadyloop_drivers.modbus import RtuDevice, TcpDevice
from steadyloop_drivers.opcua import OpcUaDevice
from tests.support import until

at = TcpDevice.location


def holding(address, kind="uint16", **keys):
    return at(table="holding", address=address, type=kind, **keys)


def coil(address):
    return at(table="coil", address=address)


async def good(call, *arguments):
    """The first result without a fault. On a loaded machine even a sound device misses a time-out."""

    async def attempt():
        results = await call(*arguments)
        return None if any(isinstance(result, Fault) for result in results) else [list(results)]

    return (await until(attempt))[0]


async def causes(read, seconds):
    """Every cause that a reader gives for a while. It must give no value."""
    found, end = set(), time.monotonic() + seconds
    while time.monotonic() < end:
        found |= {fault.cause for fault in await read()}
        await asyncio.sleep(0.01)
    return found


def checksum(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ 0xA001 if crc & 1 else crc >> 1
    return struct.pack("<H", crc)


class Unit:
    """Registers, and a `trouble`: silent, closing, garbage, cut, flipped, short, stranger, or an exception code."""

    def __init__(self, *words):
        self.tables = {3: defaultdict(int, enumerate(words)), 4: defaultdict(int)}
        self.holding = self.tables[3]
        self.tables |= {1: defaultdict(int), 2: defaultdict(int)}
        self.coils = self.tables[1]
        self.functions = {1, 2, 3, 4, 5, 6, 15, 16}
        self.missing = set()  # (reading function, address)
        self.ignored = set()  # addresses for which a request gets no reply
        self.most = 125
        self.trouble = None
        self.troubles = []  # for the next requests, one each
        self.delays = []  # s, for the next replies
        self.requests = []  # (function, address, count)
        self.writes = []  # (address, words)

    def answer(self, request):
        function, address, count = struct.unpack_from(">BHH", request)
        if function in (5, 6):
            words = [count if function == 6 else {0: 0, 0xFF00: 1}[count]]
        elif function == 15:
            words = [request[6 + i // 8] >> i % 8 & 1 for i in range(count)]
        else:
            words = list(struct.unpack(f">{len(request[6:]) // 2}H", request[6:]))
        count = len(words) or count
        self.requests.append((function, address, count))
        if self.trouble in ("silent", "closing") or address in self.ignored:
            return None
        table, cells = {5: 1, 15: 1, 6: 3, 16: 3}.get(function, function), range(address, address + count)
        code = (
            (isinstance(self.trouble, int) and self.trouble)
            or (function not in self.functions and 1)
            or (count > self.most * (16 if table < 3 else 1) and 3)
            or (any((table, cell) in self.missing for cell in cells) and 2)
        )
        if code:
            return bytes([function | 0x80, code])
        if self.trouble == "short":
            return bytes([function, 2 * count - 2]) + bytes(2 * count - 2) if not words else request[:3]
        if words:
            self.writes.append((address, words))
            self.tables[table].update(zip(cells, words, strict=True))
            return request[:5]
        if table < 3:
            bits = "".join(str(self.tables[table][cell]) for cell in cells)
            data = bytes(int(bits[first : first + 8][::-1], 2) for first in range(0, count, 8))
            return bytes([function, len(data)]) + data
        return struct.pack(f">BB{count}H", function, 2 * count, *(self.tables[table][cell] for cell in cells))


class _Units:
    """Units that answer in turn, as on a bus."""

    def __init__(self, *units):
        self.units = dict(enumerate(units, 1))
        self._tasks = set()

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        await self.stop()

    async def stop(self):
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._tasks.clear()

    async def _reply(self, number, request, frame):
        unit = self.units.get(number)
        if unit and unit.troubles:
            unit.trouble = unit.troubles.pop(0)
        reply = unit and unit.answer(request)
        if not reply:
            return b""
        if unit.delays:
            await asyncio.sleep(unit.delays.pop(0))
        data = frame(number + 7 * (unit.trouble == "stranger"), reply)
        flipped = data[:-3] + bytes([data[-3] ^ 1]) + data[-2:]
        return {"garbage": bytes(range(200, 213)), "cut": data[:-3], "flipped": flipped}.get(unit.trouble, data)


class TcpGateway(_Units):
    port = 0
    connections = 0
    resets = 0
    dribble = False  # send a byte at a time

    def is_idle(self):
        """Every connection has ended, and all that it brought has been served."""
        return all(task.done() for task in self._tasks)

    def device(self, **keys):
        return TcpDevice(**{"host": "127.0.0.1", "port": self.port, "timeout": 0.2} | keys)

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self):
        self._server.close()
        await super().stop()
        await asyncio.sleep(0)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.connections += 1
        try:
            while True:
                transaction, _, length, number = struct.unpack(">HHHB", await reader.readexactly(7))

                def frame(number, reply, transaction=transaction):
                    return struct.pack(">HHHB", transaction, 0, len(reply) + 1, number) + reply

                data = await self._reply(number, await reader.readexactly(length - 1), frame)
                if number in self.units and self.units[number].trouble == "closing":
                    return
                while self.dribble and data:
                    writer.write(data[:1])
                    data = data[1:]
                    await asyncio.sleep(0.001)
                writer.write(data)
        except ConnectionError:
            self.resets += 1
        except (asyncio.IncompleteReadError, asyncio.CancelledError):
            pass
        finally:
            writer.close()


class _RtuUnits(_Units):
    noise = b""  # before each reply
    echo = False  # whether the adapter hears what it sends
    backlog = 0  # freeze until this many reads are waiting, and then answer them all

    def __init__(self, *units):
        super().__init__(*units)
        self.silences = []  # s between a reply and the next request

    def understands(self):
        return True

    async def _answer(self, line, send):
        clock, replied = asyncio.get_running_loop().time, None
        while True:
            request = await line.readexactly(8)
            if self.backlog:
                line.feed_data(await line.readexactly(8 * (self.backlog - 1)))
                self.backlog = 0
            if replied:
                self.silences.append(clock() - replied)
            if request[1] in (15, 16):
                request += await line.readexactly(request[6] + 1)
            if checksum(request[:-2]) != request[-2:] or not self.understands():
                continue
            for byte in request if self.echo else ():
                send(bytes([byte]))
                await asyncio.sleep(0)
            data = await self._reply(request[0], request[1:-2], lambda n, r: bytes([n, *r]) + checksum(bytes([n, *r])))
            replied = data and clock()
            if data:
                send(self.noise + data)


class SerialServer(_RtuUnits, TcpGateway):
    """Passes RTU frames on. A reply goes to whoever has connected last."""

    def device(self, **keys):
        return super().device(framing="rtu", **keys)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.connections += 1
        self._newest = writer
        with suppress(ConnectionError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await self._answer(reader, lambda data: self._newest.is_closing() or self._newest.write(data))
        writer.close()


class SerialBus(_RtuUnits):
    """A pseudo-terminal behind a link, which `stop` and `start` unplug and plug in."""

    only_at = None  # (termios speed, two stop bits), if the units are particular

    def __init__(self, path, *units):
        super().__init__(*units)
        self.path = path

    def understands(self):
        import termios

        _, _, control, _, _, speed, _ = termios.tcgetattr(self._ends[1])
        return self.only_at in (None, (speed, bool(control & termios.CSTOPB)))

    def device(self, **keys):
        return RtuDevice(**{"port": str(self.path), "timeout": 0.2, "baudrate": 115200} | keys)

    async def start(self):
        import tty

        self._ends = os.openpty()
        tty.setraw(self._ends[1])
        self.path.symlink_to(os.ttyname(self._ends[1]))
        line = asyncio.StreamReader()
        asyncio.get_running_loop().add_reader(self._ends[0], lambda: line.feed_data(os.read(self._ends[0], 512)))
        self._tasks.add(asyncio.create_task(self._answer(line, lambda data: os.write(self._ends[0], data))))

    async def stop(self):
        await super().stop()
        if self.path.is_symlink():
            self.path.unlink()
            asyncio.get_running_loop().remove_reader(self._ends[0])
            for end in self._ends:
                os.close(end)


class Relay(TcpGateway):
    """A cable to an OPC UA server. While `frozen` it swallows everything; `stop` and `start` cut and mend it."""

    frozen = False

    def __init__(self, target):
        super().__init__()
        self.target = target
        self.overheard = bytearray()

    def device(self, **keys):
        return OpcUaDevice(**{"url": f"opc.tcp://127.0.0.1:{self.port}", "timeout": 0.3} | keys)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.connections += 1
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))
        writer.close()

    async def _carry(self, reader, writer):
        try:
            while data := await reader.read(65536):
                self.overheard += data
                if not self.frozen:
                    writer.write(data)
        except ConnectionError:
            self.resets += 1
        finally:
            writer.close()
