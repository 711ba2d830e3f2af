"""The real command, and a client that shares no code with it, through a cable that is cut."""

import asyncio
import json
import os
from urllib.parse import urlparse

import pytest
import pytest_asyncio

from tests.drivers.devices import Relay
from tests.end_to_end.site import service_of
from tests.opcua.served import USERS
from tests.rig import running, tank, write_config
from tests.support import ROOT, STEADYLOOP, free_port, needs, until

FOLDER = ROOT / "tests" / "node"
LEVEL = tank(alarms={"high": 45, "delay": 0}, simulation={"noise": 0.001})

pytestmark = [
    needs("node"),
    pytest.mark.skipif(not (FOLDER / "node_modules").exists(), reason="needs `npm install` in tests/node"),
    pytest.mark.asyncio(loop_scope="module"),
]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def scada(tmp_path_factory):
    """Has the client do one of its steps, and gives what it saw."""
    home = tmp_path_factory.mktemp("node")
    environment = os.environ | {"HOME": str(home), "XDG_CONFIG_HOME": str(home)}  # where it keeps its certificates
    with open(home / "log", "w") as log:
        pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE, "stderr": log}
        process = await asyncio.create_subprocess_exec("node", FOLDER / "client.js", env=environment, **pipes)

    async def do(*step):
        process.stdin.write(json.dumps(step).encode() + b"\n")
        line = await asyncio.wait_for(process.stdout.readline(), 120)
        assert line, (home / "log").read_text()
        return json.loads(line)

    yield do
    if process.returncode is None:
        process.kill()
    await process.wait()


@pytest_asyncio.fixture(scope="module", loop_scope="module", params=[None, "engineer"], ids=["plain", "encrypted"])
async def site(request, scada, tmp_path_factory):
    """The file, the running command, the cable and the user."""
    user, folder = request.param, tmp_path_factory.mktemp("site")
    path = write_config(folder, {"level": LEVEL}, web=False, opcua={"port": free_port()}, users=user and USERS)
    async with running("run", path, "--simulate", servers=["opcua"]) as run, Relay(urlparse(run.opcua).port) as cable:
        await scada("connect", cable.device().url, *((user, f"{user} password") if user else ()))
        yield path, run, cable, user or "anonymous"
        await scada("disconnect")


async def test_it_browses_reads_writes_and_retunes(scada, site):
    async def with_a_pv():
        seen = await scada("look")
        return seen["pv"] and seen

    seen = await until(with_a_pv)
    assert {"PV", "Gains", "Retune"} < set(seen["children"])
    assert (seen["pv"], seen["unit"], seen["high"], seen["modeType"]) == (pytest.approx(50, abs=1), "%", 100, "Int32")
    seen = await scada("retune")
    assert seen["writes"] == ["Good", "BadOutOfRange", "BadNotWritable", "Good", "Good"]
    assert seen["Accepted"] is True and "kp" in seen["Message"]
    assert seen["kpAfter"] < seen["kpBefore"] < 0


async def test_it_monitors_refreshes_and_acknowledges_an_alarm_with_its_own_helpers(scada, site):
    async def alarm(**expected):
        async def there():
            seen = await scada("alarm", "high")
            return seen and expected.items() <= seen.items() and seen

        return await until(there)

    await scada("monitorAlarms")
    raised = await alarm(active=True, acknowledged=False)
    assert (await scada("refreshed", "high"))["event"] == raised["event"]
    assert await scada("acknowledge", "high", "seen") == "Good"
    seen = await alarm(acknowledged=True, comment="seen", user=site[3])
    assert (await scada("refreshed", "high"))["event"] == seen["event"] != raised["event"]
    assert await scada("acknowledgeVariable", "high") == "BadConditionBranchAlreadyAcked"
    assert await scada("comment", "high", "pump ordered") == await scada("shelve", "high", 60_000) == "Good"
    await alarm(comment="pump ordered", shelf="TimedShelved")


async def test_it_reads_history(scada, site):
    async def enough():
        seen = await scada("history")
        return len(seen["minute"]) > 10 and seen

    seen = await until(enough)
    assert seen["minute"] == pytest.approx([50] * len(seen["minute"]), abs=1)
    assert (len(seen["last"]), seen["more"]) == (5, False)
    assert seen["last"][::-1] in (seen["minute"][-5:], seen["minute"][-6:-1])  # the last may be a bounding value


async def test_its_subscription_lives_through_a_cut_and_a_restart_of_the_service(scada, site):
    path, run, cable, _ = site

    async def set_setpoint(value):
        process = await asyncio.create_subprocess_exec(*STEADYLOOP, "set", path, "level", "--setpoint", str(value))
        assert await process.wait() == 0

    async def hears(setpoint):
        pvs = (await scada("heard"))["pvs"]

        async def there():
            heard = await scada("heard")
            return heard["pvs"] > pvs + 2 and heard["setpoints"][-1:] == [setpoint] and heard

        return await until(there, 90)

    await scada("subscribe")
    before = await hears(50)
    await cable.stop()
    for value in (51, 52):
        await set_setpoint(value)
    await cable.start()
    after = await hears(52)
    assert (after["subscription"], after["setpoints"]) == (before["subscription"], [50, 51, 52])

    service_of(run.process).kill()
    await run.wait_for(r"(?s)opcua: listening at.*opcua: listening at")
    await set_setpoint(53)
    assert (await hears(53))["subscription"] != before["subscription"]
