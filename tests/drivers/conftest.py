import asyncio
import sys

import pytest

from tests.drivers.devices import Relay, SerialBus, SerialServer, TcpGateway, Unit
from tests.drivers.plc import Plc


@pytest.fixture
async def opened(caplog):
    """Opens drivers as one run does. Afterwards they must close without a task left, or a line logged."""
    shared, drivers = {}, []

    def open_(device):
        drivers.append(device.open(shared))
        return drivers[-1]

    yield open_
    for driver in drivers:
        await driver.close()
    assert not [task for task in asyncio.all_tasks() if "steadyloop_drivers" in repr(task)]
    assert not [record.getMessage() for record in caplog.get_records("call")]


@pytest.fixture
def unit():
    return Unit(*range(100, 140))


@pytest.fixture
async def gateway(unit):
    async with TcpGateway(unit) as gateway:
        yield gateway


@pytest.fixture
async def bus(unit, tmp_path):
    if sys.platform == "win32":
        pytest.skip("needs pseudo-terminals")
    async with SerialBus(tmp_path / "tty", unit) as bus:
        yield bus


@pytest.fixture
async def serial_server(unit):
    async with SerialServer(unit) as server:
        yield server


@pytest.fixture(params=["gateway", "bus", "serial_server"])
def wire(request):
    """Each way to reach `unit`."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["bus", "serial_server"])
def rtu(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="package")
def running_plc(tmp_path_factory):
    with Plc(tmp_path_factory.mktemp("plc")) as plc:
        yield plc


@pytest.fixture
def plc(running_plc):
    running_plc.namespaces("urn:plc")
    running_plc.set("i=2259", 0, "Int32", writable=False)  # the state Running
    running_plc.set("ns=2;s=LT", 45.5)
    running_plc.set("ns=2;s=LV", 40.0, "Float")
    for record in (running_plc.reads, running_plc.writes, running_plc.logins):
        record.clear()
    return running_plc


@pytest.fixture
async def cable(plc):
    async with Relay(plc.port) as cable:
        yield cable
