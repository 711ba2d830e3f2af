"""The real command, and a client that shares no code with it."""

import asyncio
import json
import os
import subprocess

import pytest

from tests.opcua.served import USERS
from tests.rig import running, write_config
from tests.support import ROOT, needs

FOLDER = ROOT / "tests" / "node"

pytestmark = [
    needs("node"),
    pytest.mark.skipif(not (FOLDER / "node_modules").exists(), reason="needs `npm install` in tests/node"),
]


@pytest.mark.parametrize("login", [(), ("engineer", "engineer password")], ids=["plain", "encrypted"])
async def test_node_opcua_reads_writes_and_retunes(tmp_path, login):
    path = write_config(tmp_path, web=False, users=USERS if login else None)
    home = {"HOME": str(tmp_path), "XDG_CONFIG_HOME": str(tmp_path)}  # where it keeps its certificates
    async with running("run", path, "--simulate", servers=["opcua"]) as run:
        command = ["node", FOLDER / "client.js", run.opcua, *login]
        options = {"env": os.environ | home, "capture_output": True, "text": True, "timeout": 120}
        result = await asyncio.to_thread(subprocess.run, command, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    seen = json.loads(result.stdout.splitlines()[-1])
    assert {"PV", "Gains", "Retune"} < set(seen["children"])
    assert (seen["pv"], seen["unit"], seen["high"], seen["modeType"]) == (pytest.approx(50, abs=1), "%", 100, "Int32")
    assert seen["writes"] == ["Good", "BadOutOfRange", "BadNotWritable", "Good", "Good"]
    assert seen["retune"]["Accepted"] is True and "kp" in seen["retune"]["Message"]
    assert seen["kpAfter"] < seen["kpBefore"] < 0
    assert seen["notified"] and seen["history"] > 0
