"""A PLC of the test's own for `steadyloop run`, and a way to talk to the running controller."""

import asyncio
import contextlib
import struct
import time

import aiohttp
import psutil

from tests.drivers.devices import TcpGateway, Unit
from tests.rig import tank, write_config
from tests.support import until


class Plc(Unit):
    """A float PV in input register 0 and a float output in holding register 0. The PV stays where it is put."""

    def __init__(self):
        super().__init__(*words(40))
        self.set_pv(50)
        self.outputs = []  # (monotonic time, value)

    def set_pv(self, value):
        self.tables[4].update(enumerate(words(value)))

    @property
    def output(self):
        return struct.unpack(">f", struct.pack(">HH", self.holding[0], self.holding[1]))[0]

    def answer(self, request):
        count = len(self.writes)
        reply = super().answer(request)
        if len(self.writes) > count and self.writes[-1][0] == 0:
            self.outputs.append((time.monotonic(), self.output))
        return reply

    def values(self):
        return [value for _, value in self.outputs]

    async def scans(self, count):
        goal = len(self.outputs) + count
        await until(lambda: len(self.outputs) >= goal)


def words(value):
    return struct.unpack(">HH", struct.pack(">f", value))


@contextlib.asynccontextmanager
async def site(folder, top=None, **changes):
    """Gives the PLC, and a file for it with only the web server on."""
    plc = Plc()
    async with TcpGateway(plc) as gateway:
        plc.gateway = gateway
        device = {"port": gateway.port, "heartbeat": {"table": "holding", "address": 20, "type": "uint16"}}
        keys = {"devices": {"plc": device}, "opcua": False} | (top or {})
        yield plc, write_config(folder, {"level": tank(**changes)}, **keys)


async def get(url):
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(5)) as session, session.get(url) as response:
        return await response.json() if response.content_type == "application/json" else response.status


async def post(run, command, **body):
    async with (
        aiohttp.ClientSession() as session,
        session.post(f"{run.web}/api/{command}", json={"loop": "level"} | body) as response,
    ):
        assert response.status == 200, await response.text()
        return await response.json()


async def answers(url):
    try:
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(1)) as session, session.get(url) as response:
            return response.status == 200
    except (aiohttp.ClientError, TimeoutError):
        await asyncio.sleep(0.1)
        return False


def service_of(process):
    [service] = [child for child in psutil.Process(process.pid).children() if "steadyloop.service" in child.cmdline()]
    return service


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
