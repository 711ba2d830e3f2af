import asyncio
import itertools
import re
import struct
import subprocess
import sys

import pytest
from asyncua import Client
from pymodbus.client import AsyncModbusTcpClient

from tests.rig import running, tank, write_config
from tests.support import cli, free_port, needs, until


async def test_a_tank_is_kept_within_its_limits_and_retuned_from_outside(tmp_path):
    port = free_port()
    # Slow against the period, so that a busy test machine's delays stay a small part of its dead time.
    loop = tank(
        period=0.1,
        model={"gain": -0.05, "dead_time": 0.3},
        tuning={"uncertainty": 0.1, "limits": {"deviation": 1.2, "output": 14, "output_rate": 4}},
        simulation={"events": [{"at": 1, "load": 10}]},
    )
    path = write_config(tmp_path, {"level": loop}, devices={"plc": {"port": port}}, web=False)
    async with running("run", path, servers=["opcua"]) as run, Client(run.opcua, timeout=30) as client:
        index = await client.get_namespace_index("urn:steadyloop")

        def node(name=""):
            return client.get_node(f"ns={index};s=level{name}")

        async def retune(deviation):
            await node(".Limits.Deviation").write_value(deviation)
            return await node().call_method(node(".Retune").nodeid)

        # The controller is up first, and waits for its plant.
        async with (
            running("plant", path, servers=[], ready="plc: "),
            AsyncModbusTcpClient("127.0.0.1", port=port) as plc,
        ):
            levels, valves = [], []

            async def watch():
                while True:
                    for values, read in ((levels, plc.read_input_registers), (valves, plc.read_holding_registers)):
                        values += struct.unpack(">f", struct.pack(">HH", *(await read(0, count=2)).registers))
                    await asyncio.sleep(0.02)

            watching = asyncio.create_task(watch())
            await until(lambda: valves and valves[-1] > 50 and levels[-1] < 50.6)
            before = await node(".Gains.Kp").read_value()

            accepted, message = await retune(0.1)
            assert (accepted, await node(".Gains.Kp").read_value()) == (False, before)
            assert "no gains keep" in message

            accepted, message = await retune(5.0)
            assert accepted, message
            assert abs(await node(".Gains.Kp").read_value()) < 0.8 * abs(before)
            seen = len(valves)
            await until(lambda: len(valves) > seen + 40)
            watching.cancel()
            await asyncio.wait([watching])

    assert 0.8 < max(levels) - 50 <= 1.2
    assert max(valves) - 40 <= 14
    # Gains applied in position form would jump by the change of kp times the PV: over a hundred here.
    assert max(abs(b - a) for a, b in itertools.pairwise(valves[seen - 10 :])) < 0.4
    assert run.process.returncode == 0


@needs("mbpoll")
async def test_mbpoll_reads_the_plant(tmp_path):
    port = free_port()
    path = write_config(
        tmp_path, {"level": tank(simulation={"initial": {"pv": 62.5}})}, devices={"plc": {"port": port}}
    )
    async with running("plant", path, servers=[], ready="plc: "):
        command = f"mbpoll -m tcp -p {port} -a 1 -0 -r 0 -t 3:float -B -1 127.0.0.1"
        answer = subprocess.run(command.split(), capture_output=True, text=True, check=True).stdout
    assert re.search(r"\[0\]:\s+62\.5", answer)


async def test_run_simulate_touches_neither_the_device_nor_the_state(tmp_path):
    callers = []
    async with await asyncio.start_server(lambda *caller: callers.append(caller), "127.0.0.1", 0) as real:
        devices = {"plc": {"port": real.sockets[0].getsockname()[1]}}
        path = write_config(tmp_path, devices=devices, opcua=False, web=False)
        result = await asyncio.to_thread(cli, "run", path, "--simulate", "--duration", 1)
    assert result.returncode == 0
    assert "scanning 1 loop" in result.stderr
    assert "PV:" not in result.stderr
    assert (callers, list(tmp_path.iterdir())) == ([], [path])


@pytest.mark.parametrize("module", ["steadyloop", "steadyloop.scan.session"])
def test_the_scan_process_and_the_package_load_nothing_heavy(module):
    heavy = "numpy", "scipy", "asyncua", "pymodbus", "aiohttp", "plotly"
    code = f"import sys, {module}; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
