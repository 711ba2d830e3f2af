"""The records behind the real scan."""

import asyncio
import json

import pytest

from steadyloop.config.scenario import Event
from steadyloop.records import open_records
from tests.records.bench import T0, recording, sample
from tests.rig import ENGINEER, bench, write_config
from tests.support import cli, until


async def test_the_next_morning_tells_what_happened(tmp_path):
    path = write_config(tmp_path)
    async with bench(path) as rig, open_records(rig.station, rig.commands.changes) as records:

        def bad_pv():
            return [alarm.active for alarm in records.alarms.of("level") if alarm.name == "bad_pv"]

        await rig.do("setpoint", 51)
        rig.plant.apply("level", Event(at=0, fault="nan"))
        await until(lambda: bad_pv() == [True])
        rig.plant.apply("level", Event(at=0, fault="none"))
        await until(lambda: bad_pv() == [False])
        await rig.commands.run(ENGINEER, "acknowledge", "level", {"alarm": "bad_pv"})
    story = (await asyncio.to_thread(cli, "history", path, "--audit", "--from", "1h")).stdout
    for line in (
        "change,level,engineer,web,setpoint,50,51,",
        "alarm,level,steadyloop,scan,bad_pv,normal,raised,",
        "status,level,steadyloop,scan,status,ok,",
        "change,level,engineer,web,acknowledge,,bad_pv,",
    ):
        assert line in story


async def test_identify_finds_the_model_in_an_export(tmp_path):
    async with recording(tmp_path) as (station, _):
        pv = 50.0
        for index in range(1000):
            output = 45.0 if 100 <= index < 600 else 40.0
            station.take_samples([sample(T0 + index / 10, None if index == 300 else pv, output=output, mode="manual")])
            pv += (50 + 2 * (output - 40) - pv) * 0.01
    assert cli("history", tmp_path / "plant.yaml", "--csv", tmp_path / "out.csv").returncode == 0
    model = json.loads(cli("identify", tmp_path / "out.csv", "--json").stdout)["model"]
    assert (model["gain"], model["time_constant"]) == pytest.approx((2, 9.95), rel=0.01)
