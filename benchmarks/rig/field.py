"""A field that loses, delays, garbles and refuses requests. It stands between the drivers and the simulated devices."""

import asyncio
import math
import os
import struct
import time
import tty
from contextlib import asynccontextmanager, suppress

KINDS = ("lost", "late", "garbled", "nan", "refused")
LATE = 0.7  # s, which is past the default time-out
_BUSY = 6  # a Modbus exception
_SERVICE_FAULT, _BAD_RESOURCE_UNAVAILABLE = b"\x01\x00\x8d\x01", 0x80040000  # of OPC UA


class Wire:
    """One connection or bus. `faults` has the wall-clock time and the kind of each that it has made."""

    def __init__(self, protocol, share, random):
        self.protocol, self.share, self._random = protocol, share, random
        self.requests = 0
        self.faults = []
        self.gives_nan = False  # the sensors read this while a request is answered

    async def carry(self, requests, send, port):
        """Requests are answered in order, as devices do."""
        replies, device = await asyncio.open_connection("127.0.0.1", port)
        try:
            while True:
                request = await self.protocol.request(requests)
                self.requests += 1
                kind = self._random.choice(KINDS) if self._random.random() < self.share else None
                if kind:
                    self.faults.append((time.time(), kind))
                if kind == "refused" and (refusal := self.protocol.refusal(request, None)):
                    send(refusal)
                    continue
                self.gives_nan = kind == "nan"
                device.write(request)
                reply = await self.protocol.reply(replies)
                self.gives_nan = False
                if kind == "late":
                    await asyncio.sleep(LATE)
                elif kind == "garbled":
                    reply = self.protocol.garbled(reply)
                elif kind == "refused":
                    reply = self.protocol.refusal(request, reply)
                if kind != "lost":
                    send(reply)
        finally:
            device.close()

    def measured(self, value):
        return math.nan if self.gives_nan else value


def _flipped(data, index):
    return data[:index] + bytes([data[index] ^ 0x55]) + data[index + 1 :]


class ModbusTcp:
    framing = "tcp"

    @staticmethod
    async def request(stream):
        head = await stream.readexactly(6)
        return head + await stream.readexactly(int.from_bytes(head[4:]))

    reply = request

    @staticmethod
    def garbled(reply):
        return _flipped(reply, 7)  # TCP's own checksum protects the values

    @staticmethod
    def refusal(request, _):
        return request[:4] + bytes([0, 3, request[6], request[7] | 0x80, _BUSY])


class ModbusRtu:
    framing = "rtu"

    @staticmethod
    async def request(stream):
        head = await stream.readexactly(8)
        return head + (await stream.readexactly(head[6] + 1) if head[1] == 16 else b"")

    @staticmethod
    async def reply(stream):
        head = await stream.readexactly(5)
        rest = await stream.readexactly(0 if head[1] & 0x80 else 3 if head[1] == 16 else head[2])
        await asyncio.sleep(0.005)
        return head + rest

    @staticmethod
    def garbled(reply):
        return _flipped(reply, 3)

    @staticmethod
    def refusal(request, _):
        data, crc = bytes([request[0], request[1] | 0x80, _BUSY]), 0xFFFF
        for byte in data:
            crc ^= byte
            for _ in range(8):
                crc = (crc >> 1) ^ 0xA001 if crc & 1 else crc >> 1
        return data + crc.to_bytes(2, "little")


class OpcUa:
    """Without security. The messages of the handshake are hit too."""

    @staticmethod
    async def request(stream):
        head = await stream.readexactly(8)
        return head + await stream.readexactly(int.from_bytes(head[4:], "little") - 8)

    reply = request

    @staticmethod
    def garbled(reply):
        return _flipped(reply, 0)

    @staticmethod
    def refusal(_, reply):
        """It needs the real reply's sequence number."""
        if reply is None or reply[:3] != b"MSG":
            return reply
        body = reply[8:24] + _SERVICE_FAULT + reply[28:40] + struct.pack("<IBi3x", _BAD_RESOURCE_UNAVAILABLE, 0, -1)
        return b"MSGF" + struct.pack("<I", 8 + len(body)) + body


@asynccontextmanager
async def on_a_socket(wire, port):
    """Gives the port that leads to `port` through the wire."""
    tasks = set()

    async def serve(reader, writer):
        tasks.add(asyncio.current_task())
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await wire.carry(reader, writer.write, port)
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for task in tasks:
            task.cancel()


@asynccontextmanager
async def on_a_terminal(wire, port):
    """Gives the name of a pseudo-terminal that leads to `port` through the wire."""
    near, far = os.openpty()
    tty.setraw(far)
    loop, requests = asyncio.get_running_loop(), asyncio.StreamReader()
    loop.add_reader(near, lambda: requests.feed_data(os.read(near, 512)))
    task = asyncio.create_task(wire.carry(requests, lambda data: os.write(near, data), port))
    try:
        yield os.ttyname(far)
    finally:
        task.cancel()
        loop.remove_reader(near)
        os.close(near)
        os.close(far)
