"""Pumps, a motor valve, an override and `watch` on real sockets, through restarts and edits."""

import asyncio
import math
import time

import numpy as np
import pytest
import typer
from asyncua import Client, ua

from steadyloop.config.load import load_config
from steadyloop.config.scenario import Event
from steadyloop.interfaces.cli import live
from steadyloop.interfaces.views import live_values
from steadyloop.loop.stages.pump import Pump
from steadyloop.terms.refusal import Refusal
from tests.drivers.devices import TcpGateway
from tests.end_to_end.site import words
from tests.loop.station_machine import MOTOR, PUMPS, STAGING
from tests.opcua.served import BOTH, serving, value_of
from tests.records.bench import recording, sample
from tests.rig import bench, merged, running, tank, write_config
from tests.simulation.past import inflow, under_pi
from tests.station.test_reload import SAFE, Plc, Site, loop, site
from tests.support import cli, until


def well(**changes):
    output = {"range": [0, 100], "safe": 0, "pumps": PUMPS, "staging": STAGING | {"min_on": 0, "min_off": 600}}
    return merged(loop(0) | {"output": output}, changes)


async def test_hours_rests_and_a_pump_out_of_service_outlive_a_restart_and_a_new_pump(tmp_path):
    two = well(output={"pumps": PUMPS[:2]})
    async with site(tmp_path, {"well": two}) as station:
        coils = station.plc.coils
        await station.set("well", mode="manual", output=50)
        await until(lambda: coils[0])
        await station.set("well", pump={"number": 1, "in_service": False})
        await until(lambda: (coils[0], coils[1]) == (0, 1))
        with pytest.raises(typer.Exit):
            await station.set("well", pump={"number": 3, "in_service": False})
        await station.ask("stop", hold=False)
        assert not coils[1]
        hours = None
        for loops in (two, well()):
            station.write({"well": loops})
            async with running("run", station.path, servers=[]):
                await station.reaches("well", "manual")
                await station.set("well", output=50)
                written = len(station.plc.writes)
                await until(lambda goal=written + 40: len(station.plc.writes) > goal)
                first, second, *third = (await station.status("well"))["pumps"]
                assert (first["in_service"], second["in_service"], coils[0], coils[1]) == (False, True, 0, 0)
                assert coils[2] == len(third) and (hours := hours or second["hours"]) == second["hours"]


async def test_a_motor_reverses_to_safe_at_a_stop_with_its_contacts_never_together(tmp_path):
    motor = loop(0) | {"output": {"range": [0, 100], "safe": 0, "motor": MOTOR}}
    async with site(tmp_path, {"valve": motor}) as station:
        await station.set("valve", mode="manual", output=100)
        await until(lambda: station.plc.coils[0])
        await station.ask("stop", hold=False)
        assert station.plc.writes[-2:] == [(0, [0]), (1, [1])]


async def test_a_motor_stays_at_its_share_of_the_travel_when_its_range_is_edited(tmp_path):
    def valve(top):
        output = {"range": [0, top], "safe": "hold", "motor": MOTOR | {"travel_time": 2}}
        return {"other": loop(2), "valve": loop(0, mode="manual") | {"output": output}}

    async def shows(value):
        return (await station.status("valve"))["output"] == pytest.approx(value) and not (coils[0] or coils[1])

    async with site(tmp_path, valve(100)) as station:
        coils = station.plc.coils
        await station.set("valve", output=20)
        await until(lambda: shows(20))
        await station.reload(valve(200))
        await until(lambda: shows(40))
        await station.ask("stop", hold=True)
        station.write(valve(50))
        async with running("run", station.path, servers=[]):
            await until(lambda: shows(10))


async def test_the_pump_that_is_out_stays_out_when_its_device_is_renamed_and_the_list_reordered(tmp_path):
    async with site(tmp_path, {"well": well()}) as station:
        await station.set("well", pump={"number": 1, "in_service": False})
        station.write({"well": well(output={"pumps": PUMPS[::-1]})})
        station.path.write_text(station.path.read_text(encoding="utf-8").replace("plc", "rtu"), encoding="utf-8")
        await station.ask("reload")
        written = len(station.plc.writes)
        await until(lambda: len(station.plc.writes) > written + 40)
        assert [each["in_service"] for each in (await station.status("well"))["pumps"]] == [True, True, False]


async def test_a_week_of_watching_ends_in_manual_with_no_bump(tmp_path):
    async with TcpGateway(plc := Plc()) as gateway:
        station, watching = Site(tmp_path, plc, gateway), loop(0, watch=True, alarms={"deviation": 2})
        station.write({"level": watching})
        for _ in range(2):
            async with running("run", station.path, servers=[]):
                await station.reaches("level", "watch")
        async with running("run", station.path, servers=[]):
            await station.reaches("level", "watch")
            with pytest.raises(typer.Exit):
                await station.set("level", mode="auto")

            async def alarms():
                return [alarm["alarm"] for alarm in (await station.status("level"))["alarms"]]

            assert await until(alarms) == ["deviation"] and plc.writes == []
            await station.reload({"level": loop(0)})
            await plc.scans(0)
            assert (await station.status("level"))["mode"] == "manual" and set(plc.sent(0)) == {40}
        assert plc.sent(0)[-1] == SAFE


def over_opc_ua(section):
    """The same section, with each point a node."""
    if isinstance(section, list):
        return list(map(over_opc_ua, section))
    if not isinstance(section, dict):
        return section
    rest = {key: over_opc_ua(value) for key, value in section.items() if key not in ("table", "address", "type")}
    return rest | ({"node": f"ns=2;s={section['table']}{section['address']}"} if "table" in section else {})


@pytest.mark.parametrize("protocol", ["modbus", "opcua"])
async def test_a_simulated_station_stages_trips_and_is_limited(tmp_path, protocol):
    quick = {"gains": {"kp": -30, "ki": -10}, "simulation": {"initial": {"output": 40}}}
    model = {"kind": "first_order", "gain": 0.5, "time_constant": 0.2}
    pressure = tank(
        8, setpoint=68, model=model, tuning=None, gains={"kp": 0.5, "ki": 3}, simulation={"initial": {"output": None}}
    )
    loops = {"well": well(**quick), "pressure": pressure | {"output": {"overrides": "well", "select": "low"}}}
    devices = {"plc": {"driver": "opcua", "url": "opc.tcp://127.0.0.1:4840", "host": None, "port": None}}
    path = write_config(
        tmp_path,
        *([loops] if protocol == "modbus" else [over_opc_ua(loops)]),
        devices=devices if protocol == "opcua" else {},
    )

    async with bench(path) as b:

        def pumps(key):
            return [each[key] for each in b.sample("well").details["pumps"]]

        await until(lambda: pumps("running") == [True, False, False] and b.sample("pressure").state == "standby")
        b.plant.apply("well", Event(at=0, fault="pump"))
        await until(lambda: pumps("running") == [False, True, False] and pumps("fault")[0])
        b.plant.apply("well", Event(at=0, load=55))
        await until(
            lambda: b.sample("well").state == "override" and b.sample("pressure").pv == pytest.approx(68, abs=0.2)
        )
        assert pumps("running") == [False, True, True]


async def test_a_loop_that_limits_another_is_retuned_and_a_restart_keeps_that(tmp_path):
    model = {"kind": "first_order", "gain": 0.5, "time_constant": 2}
    pressure = tank(8, setpoint=68, model=model, tuning={"limits": {"deviation": 4}})
    pressure["output"] = {"overrides": "level", "select": "low"}
    path = write_config(tmp_path, {"level": tank(), "pressure": pressure})
    async with bench(path) as b:
        before = b.station.loops["pressure"].settings.law
        await b.do("draft", {"model.gain": 0.6, "alarms.high": 80}, loop="pressure")
        await b.do("retune", loop="pressure")
        retuned = b.station.loops["pressure"].settings
    assert retuned.law != before and retuned.applied["alarms.high"] == 80
    async with bench(path) as b:
        assert b.station.loops["pressure"].settings.gains == retuned.gains


PUSHING = merged(loop(0, setpoint=20, gains={"kp": -0.5, "ki": -0.5}), {"model": None})


def limiter(main="level", address=8, **changes):
    """Its PV stands at its setpoint, so it lets the output go no higher."""
    keys = {"setpoint": 54, "gains": {"kp": 0.5, "ki": 0.5}, "model": None}
    return merged(loop(address), keys | changes) | {"output": {"overrides": main, "select": "low"}}


@pytest.mark.parametrize("how", ["auto", "blind", "manual"])
async def test_no_start_lets_a_loop_past_its_override(tmp_path, how):
    async with site(tmp_path, {"other": loop(2), "level": PUSHING, "limit": limiter()}) as station:
        plc = station.plc
        if how == "blind":
            plc.tables[4].update(enumerate(words(math.nan), 8))
        if how == "manual":
            await station.set("limit", mode="manual", output=40)
        await station.ask("stop", hold=True)
        async with running("run", station.path, servers=[]):
            await plc.scans(0, 10)
            assert max(plc.sent(0)) == pytest.approx(40, abs=0.01)


async def test_no_edit_lifts_or_tightens_an_operator_s_limit(tmp_path):
    async with site(tmp_path, {"other": loop(2), "level": PUSHING, "limit": limiter(mode="manual")}) as station:
        plc = station.plc
        await station.reload({"main": PUSHING, "limit": limiter("main", mode="manual")})
        await plc.scans(0)
        assert [(await station.status("limit"))[key] for key in ("output", "alarms")] == [100, []]
        await station.set("limit", output=45)
        await until(lambda: plc.sent(0)[-1] == 45)
        main = merged(PUSHING, {"output": {"limits": [5, 95]}})
        for address, raised in ((8, []), (10, ["forced_manual"])):
            since = len(plc.sent(0))
            await station.reload({"main": main, "limit": limiter("main", address, mode="manual")})
            await plc.scans(0, 10)
            assert set(plc.sent(0)[since:]) == {45}
            assert [alarm["alarm"] for alarm in (await station.status("limit"))["alarms"]] == raised


@pytest.mark.parametrize("entry", [None, 80])
async def test_a_limit_that_an_edit_leaves_unknown_holds_the_output_also_over_a_start(tmp_path, entry):
    """Its PV is far short of its setpoint, and the other loop pushes only after the edit."""
    resting, before = merged(PUSHING, {"setpoint": 54}), limiter(setpoint=90)
    async with site(tmp_path, {"level": resting, "limit": before}) as station:
        plc = station.plc
        if entry:
            await station.set("limit", mode="manual", output=entry)
        await station.reload(
            {"level": resting, "limit": limiter(address=10 if entry else 8, setpoint=90, mode="manual")}
        )
        await plc.scans(0)
        await station.set("level", setpoint=20)
        await plc.scans(0)
        await station.ask("stop", hold=True)
        async with running("run", station.path, servers=[]):
            await plc.scans(0)
            assert max(plc.sent(0)) == 40
            assert [alarm["alarm"] for alarm in (await station.status("limit"))["alarms"]] == ["forced_manual"]


async def test_an_override_that_has_only_watched_limits_nothing(tmp_path):
    loops = {"level": PUSHING, "limit": limiter()}
    watching = {name: each | {"watch": True} for name, each in loops.items()}
    async with site(tmp_path, {"other": loop(2)} | watching) as station:
        await station.reload(loops)
        await station.set("level", mode="auto")
        await until(lambda: station.plc.sent(0)[-1:] > [45])
        assert (await station.status("limit"))["alarms"] == []


async def test_a_loop_that_only_measures_takes_an_alarm_level_and_a_restart_keeps_it(tmp_path):
    path = write_config(tmp_path, {"level": {key: tank()[key] for key in ("period", "pv")}})
    async with bench(path) as b:
        await b.do("draft", {"alarms.high": 80, "filter": 1})
        await b.do("apply")
        await b.do("draft", {"alarms.low": 20})
        await b.do("retune")
        for key in ("model.gain", "load_step"):
            with pytest.raises(Refusal, match="output is missing"):
                await b.do("draft", {key: 1})
    async with bench(path) as b:
        applied = b.station.loops["level"].settings.applied
        assert (applied["alarms.low"], applied["alarms.high"], applied["filter"]) == (20, 80, 1)


async def test_an_opc_ua_client_sees_the_pumps_and_takes_one_out(tmp_path):
    path = write_config(tmp_path, {"well": well(simulation={"initial": {"output": 40}}), "other": tank(10)}, web=False)
    async with running("run", path, "--simulate", servers=["opcua"]) as run, Client(run.opcua) as client:

        async def running_pumps():
            return await client.get_node("ns=2;s=well.Pumps.Running").read_value() == [False, True, False]

        group = client.get_node("ns=2;s=well.Pumps")
        await group.call_method(ua.NodeId("well.Pumps.Set", 2), 1.0, False)
        await until(running_pumps)
        with pytest.raises(ua.uaerrors.BadNodeIdUnknown):
            await client.get_node("ns=2;s=other.Pumps").read_browse_name()


async def test_an_unknown_pump_is_unknown_on_opc_ua_in_the_metrics_and_in_the_status(tmp_path, monkeypatch):
    details, loops = Pump.details, {"well": well(simulation={"initial": {"output": 40}})}
    monkeypatch.setattr(Pump, "details", lambda pump: details(pump) | ({} if pump.running else {"running": None}))
    async with serving(tmp_path, loops) as served, served.client() as client:

        async def read(key, part=None):
            answer = await client.send("Read", 0, BOTH, [value_of(f"well.Pumps.{key}", IndexRange=part)])
            return answer.Results[0].Value.Value or answer.Results[0].StatusCode.name

        await until(lambda: served.bench.sample("well").details["pumps"][0]["running"])
        assert [await read("Running", part) for part in ("0", "1", None)] == [[True], *["BadDeviceFailure"] * 2]
        assert await read("Fault") == [False] * 3
        assert b'pump_running{loop="well",pump="2"} NaN' in await served.records.metrics()
        nothing = dict.fromkeys(("alarms", "bump_test", "differences", "drafts"), ())
        assert "pump 2: unknown, 0.0 h" in live._details(
            live_values(served.bench.station.loops["well"], True) | nothing
        )
        monkeypatch.setattr(type(served.bench.station), "scan_running", False)
        assert await read("Running", "0") == await read("Fault") == "BadNoCommunication"


async def test_an_opc_ua_client_is_offered_no_design_for_a_loop_that_only_measures(tmp_path):
    path = write_config(tmp_path, {"level": {key: tank()[key] for key in ("period", "pv")}}, web=False)
    async with running("run", path, "--simulate", servers=["opcua"]) as run, Client(run.opcua) as client:

        async def below(path):
            children = await client.get_node(f"ns=2;s={path}").get_children_descriptions()
            return {each.BrowseName.Name for each in children}

        assert await below("level") & {"Model", "Limits", "Guard", "AlarmLevels"} == {"AlarmLevels"}
        assert await below("level.Tuning") == {"Noise", "Filter"}


async def test_the_guide_for_a_running_plant_from_watching_to_auto(tmp_path):
    """The week of watching is put into the history, as a run would have left it."""
    times = np.arange(3000) * 20.0
    pvs, outputs, setpoints = under_pi(inflow(times), 20, -5, -0.01, setpoints=50.0 + 4 * (times // 9000 % 2))
    async with recording(tmp_path, loop={"period": 20}) as (station, _):
        rows = zip(times + time.time() - 70000, pvs, setpoints, outputs, strict=True)
        keys = {"mode": "manual", "state": "watch"}
        station.take_samples([sample(at, pv, setpoint=sp, output=out, **keys) for at, pv, sp, out in rows])
    watching = merged(loop(0), {"gains": None, "model": None, "output": {"max_rate": 1}, "watch": True, "period": 1})
    watching |= {"guard": {"low": 10, "high": 90}, "tuning": {"weights": "averaging", "limits": {"deviation": 25}}}
    watching["remote_setpoint"] = watching["pv"] | {"address": 2}
    async with TcpGateway(plc := Plc()) as gateway:
        station = Site(tmp_path, plc, gateway)
        station.write({"level": watching})
        async with running("run", station.path, servers=[]):
            await station.reaches("level", "watch")
            await station.set("level", learn={})
            await station.set("level", retune={})
            await asyncio.to_thread(cli, "export", station.path, "--save", check=True)
            text = station.path.read_text(encoding="utf-8")
            assert plc.writes == [] and "watch: true" in text
            station.path.write_text(text.replace("watch: true", ""), encoding="utf-8")
            await station.ask("reload")
            await station.reaches("level", "manual")
            await station.set("level", mode="auto")
            await station.reaches("level", "control")
            assert plc.largest_move(0) < 0.1
    learned = load_config(station.path).config.loops["level"]
    assert learned.model.gain == pytest.approx(-0.002, rel=0.2) and learned.tuning.load_step
