"""A loop is known by its points: a new name changes nothing, and an old name brings nothing along."""

import pytest
import typer

from steadyloop.records.entries import Entries, Search
from tests.loop.station_machine import MOTOR
from tests.records.bench import OPERATOR, make_station, recording, sample
from tests.rig import merged, running
from tests.station.test_reload import alarms, loop, pytestmark, site  # noqa: F401
from tests.support import until


async def test_a_motor_s_pulse_goes_on_while_its_loop_and_its_device_are_renamed(tmp_path):
    pulsed = merged(loop(0), {"model": None, "gains": {"ki": -5}})
    pulsed["output"] = {"range": [0, 100], "safe": 0, "motor": MOTOR | {"travel_time": 600}}
    async with site(tmp_path, {"old": pulsed}) as station:
        writes = station.plc.writes
        await until(lambda: station.plc.coils[0])
        before, since = await station.status("old"), len(writes)
        station.write({"new": pulsed})
        station.path.write_text(station.path.read_text(encoding="utf-8").replace("plc", "rtu"), encoding="utf-8")
        await station.ask("reload")
        reloaded = len(writes)
        await until(lambda: len(writes) > reloaded + 10)
        after = await station.status("new")
        assert all(values[0] for address, values in writes[since:] if address == 0)
        assert (after["status"], after["alarms"]) == ("ok", []) and after["output"] >= before["output"]


async def test_loops_that_are_renumbered_keep_their_own_setpoints_and_alarms(tmp_path):
    first = loop(0, setpoint=54, setpoint_ramp=1, alarms={"high": 52})
    second = loop(2, setpoint=54, setpoint_ramp=1000)
    async with site(tmp_path, {"t1": first, "t2": second}) as station:
        await station.set("t2", setpoint=56)
        await until(lambda: alarms(station, "t1"))
        await station.set("t1", acknowledge={})
        await station.plc.scans(0)
        await station.reload({"t1": loop(4), "t2": first, "t3": second})
        await station.plc.scans(0)
        t1, t2, t3 = (await station.ask("status"))["loops"].values()
        assert [each["setpoint"] for each in (t1, t2, t3)] == [50, 54, 56] and station.plc.largest_move(0) == 0
        assert [(alarm["alarm"], alarm["acknowledged"]) for alarm in t2["alarms"]] == [("high", True)]
        assert t1["alarms"] == t3["alarms"] == []


async def test_two_loops_that_swap_names_during_a_stop_keep_their_own_shelves(tmp_path):
    shelved, loud = loop(0, alarms={"high": 45}), loop(2, alarms={"high": 45})
    shelved["setpoint"] = loud["setpoint"] = 44
    async with site(tmp_path, {"t1": shelved, "t2": loud}) as station:
        await until(lambda: alarms(station, "t2"))
        await station.set("t1", shelve={"alarm": "high", "duration": 3600})
        await station.ask("stop", hold=True)
        await station.run.exit_status()
        station.write({"t1": loud, "t2": shelved})
        for _ in range(2):
            async with running("run", station.path, servers=[]):
                await station.reaches("t1", "control")
                found = [(await alarms(station, name))[0] for name in ("t1", "t2")]
                assert [(each["acknowledged"], each["shelved"]) for each in found] == [(False, False), (True, True)]


async def test_a_new_name_is_told_and_audited_as_that_at_a_reload_and_at_a_start(tmp_path):
    def audited():
        found = Entries(tmp_path / "state").select(Search(whats=["edit"]))
        return [(entry.loop, entry.new) for entry in reversed(found)]

    async with site(tmp_path, {"level": loop(0), "tank": loop(2)}) as station:
        await station.reload({"tank": loop(0, description="Tank 7")})
        await station.ask("stop", hold=True)
        await station.run.exit_status()
        station.write({"sump": loop(0, description="Tank 7")})
        async with running("run", station.path, servers=[]):
            await until(lambda: len(audited()) > 3)
    removed, renamed, (_, edited), again = audited()
    assert (removed, renamed) == (("tank", "removed"), ("tank", "renamed from level"))
    assert "Tank 7" in edited and "address" not in edited and again == ("sump", "renamed from tank")


async def test_a_new_name_does_not_get_unstable_gains_past_the_check(tmp_path):
    async with site(tmp_path, {"old": loop(0)}) as station:
        await station.set("old", gains={"kp": -6})
        with pytest.raises(typer.Exit):
            await station.reload({"new": loop(0, model={"gain": -50})})
        assert list((await station.ask("status"))["loops"]) == ["old"]


async def test_shelves_and_unacknowledged_alarms_follow_a_new_name_also_over_the_next_start(tmp_path):
    keys = {"loop": {"alarms": {"high": 80, "low": 20}}}

    def listed(records):
        return [(each.name, each.state, each.shelved) for each in records.alarms.of("new")]

    expected = [("low", "cleared, unacknowledged", False), ("high", "acknowledged", True)]
    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=10.0)] * 5 + [sample(pv=85.0)] * 20)
        await records.run(OPERATOR, "shelve", "level", {"alarm": "high", "duration": 3600})
        edited, _ = make_station(tmp_path, names=["new"], **keys)
        station.reload(edited.config, {"new": edited.loops["new"].settings}, {"new": "level"})
        station.take_samples([sample(pv=85.0, loop="new")] * 20)
        assert listed(records) == expected
    async with recording(tmp_path, names=["new"], **keys) as (station, records):
        assert listed(records) == expected
        station.take_samples([sample(loop="new")] * 20)
        assert listed(records)[1] == ("high", "normal", True)
