"""The OPC UA driver against node-opcua's server, through a cable that is cut."""

import asyncio
import os
import subprocess

import pytest

from steadyloop_drivers.opcua import OpcUaDevice
from tests.drivers.devices import Relay, good
from tests.drivers.plc import certificate
from tests.rig import bench, tank, write_config
from tests.support import ROOT, free_port, needs, until

FOLDER = ROOT / "tests" / "node"
LEVEL, VALVE, FORCED = (OpcUaDevice.location(node=f"nsu=urn:plc;s={name}") for name in ("level", "valve", "forced"))

pytestmark = [
    needs("node"),
    pytest.mark.skipif(not (FOLDER / "node_modules").exists(), reason="needs `npm install` in tests/node"),
]


@pytest.fixture(scope="module")
def node_plc(tmp_path_factory):
    """Its port, and the file that it prints to."""
    home, port = tmp_path_factory.mktemp("node"), free_port()
    environment = os.environ | {"HOME": str(home), "XDG_CONFIG_HOME": str(home)}  # where it keeps its certificates
    with open(home / "log", "w") as log:
        command = ["node", FOLDER / "plc.js", str(port)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment) as process:
            yield port, home / "log"
            process.kill()


@pytest.fixture
async def cable(node_plc):
    port, log = node_plc
    await until(lambda: '"listening"' in log.read_text(), 120)
    async with Relay(port) as cable:
        yield cable


async def test_a_loop_is_controlled_through_a_cut_in_the_same_session(node_plc, cable, tmp_path):
    plain = {"table": None, "address": None, "type": None}
    level = tank(pv=plain | {"node": LEVEL.node}, output=plain | {"node": VALVE.node}, simulation=None, fault_after=30)
    device = {"driver": "opcua", "url": cable.device().url, "host": None, "port": None}
    log = node_plc[1]
    sessions = log.read_text().count('"session"')
    async with bench(write_config(tmp_path, {"level": level}, devices={"plc": device}), simulate=False) as running:
        await until(lambda: running.sample().status == "ok" and running.sample().output > 41)
        await cable.stop()
        await until(lambda: "no connection" in running.sample().status)
        await cable.start()
        await until(lambda: running.sample().status == "ok" and abs(running.sample().pv - 50) < 0.3)
    assert cable.connections == 2 and log.read_text().count('"session"') == sessions + 1


async def test_a_boolean_is_written_and_a_forced_value_is_seen(cable, opened):
    driver = opened(cable.device(timeout=10))
    write = driver.writer([FORCED])
    await good(write, [1])
    level, forced = await driver.reader([LEVEL, FORCED])()
    assert await write([0]) == [None]
    await driver.close()
    assert "forced" in level.cause and 40 < level.value < 60 and forced == 1


async def test_an_encrypted_session_is_taken_over_twice(node_plc, cable, opened, tmp_path):
    log = node_plc[1]
    own, key = certificate(tmp_path, "own")
    (pinned,) = log.parent.rglob("own/certs/*.pem")
    driver = opened(cable.device(timeout=10, server_certificate=pinned, certificate=own, private_key=key))
    read, sessions = driver.reader([VALVE]), log.read_text().count('"session"')
    await good(read)
    for _ in range(2):
        await cable.stop()
        await cable.start()
        await asyncio.sleep(0.05)
        await good(read)
    await driver.close()
    assert cable.connections == 3 and log.read_text().count('"session"') == sessions + 1
