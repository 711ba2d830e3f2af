"""A station goes on with the gains that an older release stored, even where today's rules refuse its file."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.rig import running
from tests.support import ROOT, cli

STORED = ROOT / "tests" / "settings" / "before_clamps"


async def test_refused_gains_go_on_with_an_alarm(tmp_path):
    path = shutil.copy(STORED.with_suffix(".yaml"), tmp_path / "plant.yaml")
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        db.executescript(STORED.with_suffix(".sql").read_text())

    async def status():
        loops = json.loads((await asyncio.to_thread(cli, "status", path, "--json")).stdout)
        alarms = {
            name: alarm["message"]
            for name, loop in loops.items()
            for alarm in loop["alarms"]
            if alarm["alarm"] == "unsound_gains" and alarm["active"]
        }
        return [loop["gains"]["kp"] for loop in loops.values()], alarms

    for _ in range(2):  # the second start finds records in today's form
        async with running("run", path, servers=[]) as run:
            await run.wait_for("start by")
            gains, alarms = await status()
            assert gains == pytest.approx([-5.688577, -5.688577, -20])
            assert alarms.keys() == {"slow", "unstable"} and "output.max_rate 0.1" in alarms["slow"]
