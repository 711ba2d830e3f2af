"""Staged pumps, and a pressure that limits them, on a well with real pump curves."""

import math
from itertools import pairwise
from statistics import fmean

import pytest

from tests.cli.files import command, write
from tests.loop.well import PRESSURE, PUMP, WELL, Well, column, daily
from tests.rig import merged

DAY, HOUR = 86400, 3600
MOTOR = {"raise": {}, "lower": {}, "travel_time": 60}
FIXED_SPEED = {"pumps": [{"run": {}, "fault": {}}] * 3, "staging": {"speed": None, "flow": [180, 280]}}


def with_a_storm(time):
    return daily(time) + 125 * math.exp(-(((time - 1.3 * DAY) / 5000) ** 2))


def keeps_its_least_times(well):
    for pump in range(3):
        times = well.switches(pump)
        on = pump not in well.rows[0]["running"]
        for place, (first, second) in enumerate(pairwise(times)):
            assert second - first >= (120 if (place % 2 == 0) == on else 180)


def test_three_days_with_a_storm_and_a_trip(tmp_path):
    well = Well(tmp_path, period=10)
    well.run(2.2 * DAY, with_a_storm)
    assert well.active() == set() and well.sim.loops["well"]["status"] == "ok"
    keeps_its_least_times(well)
    [duty] = well.tripped = set(well.rows[-1]["running"])
    [first, *rest] = well.run(HOUR, with_a_storm)
    assert len(first["running"]) == 1 and all(duty not in row["running"] for row in (first, *rest))
    assert well.active() == {"pump"} and f"pump {duty + 1}: it has tripped" in well.sim.loops["well"]["status"]
    well.tripped = set()
    well.run(0.8 * DAY - HOUR, with_a_storm)

    levels = column(well.rows, "level")
    assert min(levels) > 15 and max(levels) < 90 and well.sim.broken == []
    assert well.starts() <= 12 * 3
    assert {alarm["alarm"] for alarm in well.sim.alarms} <= {"pump", "guard", "saturated"}
    hours = [pump["hours"] for pump in well.sim.loops["well"]["pumps"]]
    assert max(hours) - min(hours) <= 12.1
    assert sum(hours) == pytest.approx(sum(len(row["running"]) for row in well.rows) / 360, rel=1e-3)


@pytest.mark.parametrize(("changes", "inflow", "most"), [({}, 43, 28), ({"output": FIXED_SPEED}, 90, 58)])
def test_the_worst_inflow_gives_no_more_starts_than_the_tuner_says(tmp_path, changes, inflow, most):
    well = Well(tmp_path, **changes, simulation={"initial": {"output": inflow}})
    levels = column(well.run(DAY / 2, inflow), "level")
    assert min(levels) > 28 and max(levels) < 72 and most / 2 - 3 <= well.starts() <= most / 2
    assert well.sim.alarms == [] and well.sim.broken == []
    said = " ".join(command("tune", well.path).output.split())
    assert "NOT PROMISED" in said and "limits kept" not in said
    assert f"up to {27 if inflow == 43 else 56} starts a day" in said


def test_a_second_pump_comes_and_goes_with_the_flow_steady(tmp_path):
    well = Well(tmp_path)
    rows = well.run(12 * HOUR, lambda time: 100 + 110 * math.sin(math.pi * time / (12 * HOUR)))
    changes = [place for place, (a, b) in enumerate(pairwise(rows)) if len(a["running"]) != len(b["running"])]
    assert len(changes) == 2
    for place in changes:
        assert rows[place + 6]["flow"] == pytest.approx(rows[place]["flow"], rel=0.06)


def test_one_pump_is_relieved_though_the_flow_never_lets_it_stop(tmp_path):
    well = Well(tmp_path, period=20)
    flows = column(well.run(2 * DAY, 100), "flow")
    assert well.starts() == 2 and min(flows) > 95 and max(flows) < 105


def test_manual_keeps_the_pumps_as_they_are_and_takes_the_nearest_flow(tmp_path):
    well = Well(tmp_path, simulation={"initial": {"output": 30}})
    while not well.run(5, 30)[0]["running"]:
        pass
    well.sim.set("well", mode="manual")
    assert {len(row["running"]) for row in well.run(600, 30)} == {1}
    for entry, flow, pumps in ((200, 200, 2), (60, 86, 1), (20, 0, 0)):
        well.sim.set("well", output=entry)
        assert len(well.run(200, well.flow)[-1]["running"]) == pumps
        now = well.sim.loops["well"]
        assert (now["output"], now["status"]) == (pytest.approx(flow), "ok")


def test_entering_the_present_flow_calls_off_a_pump_that_still_rests(tmp_path):
    well = Well(tmp_path, mode="manual", output={"max_rate": 1, "pumps": [PUMP] * 2})
    well.run(10, 100)
    for entry, seconds in ((280, 400), (100, 180), (280, 140)):
        well.sim.set("well", output=entry)
        well.run(seconds, lambda _: well.flow)
    assert well.sim.loops["well"]["output"] == pytest.approx(180)
    well.sim.set("well", output=180)
    assert {len(row["running"]) for row in well.run(300, 180)} == {1}


def test_a_pump_that_the_plc_stops_is_replaced_in_auto_and_not_in_manual(tmp_path):
    for mode, pumps, alarms in (("auto", 1, {"pump"}), ("manual", 0, {"pump", "output_moved"})):
        well = Well(tmp_path)
        well.run(600, 100)
        well.sim.set("well", mode=mode)
        well.readings = {"well.output.pumps.0.run": False}
        assert len(well.run(30, 100)[-1]["running"]) == pumps and well.active() == alarms


def test_a_silent_drive_is_replaced_after_a_while_and_a_silent_plc_changes_nothing(tmp_path):
    well = Well(tmp_path)
    well.run(600, 100)
    silent = {f"well.output.pumps.{pump}.{point}": None for pump in range(3) for point in ("run", "speed")}
    well.readings = silent
    assert {row["states"][0] for row in well.run(300, 100)} == {"follow"}
    well.readings = {}
    assert {tuple(row["running"]) for row in well.run(60, 100)} == {(0,)}
    well.readings = {key: None for key in silent if ".0." in key}
    assert [len(row["running"]) for row in well.run(30, 100)] == [1, 1, 2, 2, 2, 2] and well.active() == {"pump"}
    well.readings = {}
    assert len(well.run(200, 100)[-1]["running"]) == 1 and well.active() == set()


def test_with_no_pump_left_it_says_so_and_does_not_wind_up(tmp_path):
    well = Well(tmp_path)
    well.run(600, 100)
    well.tripped = {0, 1, 2}
    assert well.run(300, 100)[-1]["running"] == [] and well.active() == {"pump", "bad_output"}
    assert "no pump is ready" in well.sim.loops["well"]["status"]
    well.tripped = set()
    levels = column(well.run(4 * HOUR, 100), "level")
    assert min(levels) > 40 and max(levels) < 75


def test_a_lost_level_stops_the_pumps_at_once_and_they_still_rest(tmp_path):
    well = Well(tmp_path, fault_after=5)
    well.readings = {"well.pv": math.nan}
    assert well.run(15, 100)[-1]["running"] == []
    well.readings, well.tripped = {}, {1, 2}
    well.run(HOUR, 250)
    [stop, start, *_] = well.switches(0)
    assert start - stop >= 180


def test_no_pump_starts_that_would_pass_the_output_s_limits(tmp_path):
    well = Well(tmp_path, output=FIXED_SPEED | {"limits": [0, 200]})
    assert max(len(row["running"]) for row in well.run(HOUR, 195)) == 1


def test_an_idle_override_changes_nothing(tmp_path):
    alone, limited = Well(tmp_path), Well(tmp_path, pressure={})
    flows = [column(well.run(6 * HOUR, lambda time: 100 + 60 * (time > HOUR)), "flow") for well in (alone, limited)]
    assert flows[1] == pytest.approx(flows[0], abs=0.6)
    assert {tuple(row["states"]) for row in limited.rows} == {("control", "standby")} and limited.sim.alarms == []


def test_the_pressure_takes_over_holds_its_setpoint_and_hands_back(tmp_path):
    well = Well(tmp_path, pressure={}, simulation={"initial": {"output": 150}})
    well.run(HOUR, 150)
    well.blockage = 1.8
    held = well.run(HOUR, 150)[60:]
    assert {tuple(row["states"]) for row in held} == {("override", "control")}
    assert fmean(column(held, "pressure")) == pytest.approx(23.5, abs=0.02)
    assert well.sim.loops["well"]["limited_by"] == "pressure" and well.sim.alarms == []
    well.blockage = 1
    back = well.run(8 * HOUR, 150)
    assert back[-1]["states"] == ["control", "standby"] and back[-1]["level"] < 55
    assert max(abs(b - a) for a, b in pairwise(column(back[3:], "flow"))) < 2
    assert min(column(back, "level")) > 48 and well.sim.broken == []


def test_the_pressure_wins_over_the_guard_which_says_so(tmp_path):
    well = Well(tmp_path, pressure={}, simulation={"initial": {"output": 170}})
    while well.level < 89:
        well.run(5, 215)
    assert max(column(well.rows, "pressure")) < 23.7 and "guard_failing" in well.active()


def test_with_no_pressure_reading_the_flow_may_fall_and_not_rise(tmp_path):
    well = Well(tmp_path, pressure={}, simulation={"initial": {"output": 130}})
    well.run(HOUR, 130)
    flow, well.readings = well.sim.loops["well"]["output"], {"pressure.pv": None}
    well.run(1200, 170)
    assert well.sim.loops["well"]["output"] == pytest.approx(flow, abs=0.1) and well.active() == {"bad_pv"}
    well.run(2 * HOUR, 100)
    assert well.sim.loops["well"]["output"] < flow - 20
    well.sim.set("pressure", mode="manual", output=280)
    well.run(2 * HOUR, 170)
    assert well.flow > 160
    well.sim.set("pressure", output=150)
    well.run(60, 170)
    assert well.sim.loops["well"]["output"] == pytest.approx(150)


@pytest.mark.parametrize(
    ("well", "pressure", "why"),
    [
        ({"output": {"staging": None}}, {}, "staging: is missing"),
        ({"output": {"pumps": [PUMP, {"run": {}}]}}, {}, "to all of them or to none"),
        ({"output": {"pumps": [PUMP]}}, {}, "which is 1 to 1"),
        ({"output": {"pumps": [{"speed": {"range": [0, 100]}}]}}, {}, "pumps[0].run: is missing"),
        ({"output": {"range": [0, 200]}}, {}, "the pumps' full flow, 280"),
        ({"output": {"staging": {"speed": [80, 120]}}}, {}, "the range of each pump's speed"),
        ({"output": {"staging": {"flow": [[86, 180], [60, 100]]}}}, {}, "must rise"),
        ({"output": {"pulse": {"cycle": 100}}}, {}, "each pump has points of its own"),
        ({"output": {"motor": MOTOR}}, {}, "cannot stand beside pumps"),
        ({}, {"output": {"select": None}}, "select: is missing"),
        ({}, {"output": {"overrides": "wel"}}, "did you mean well?"),
        ({}, {"output": {"safe": 0}}, "may go no further"),
        ({}, {"setpoint": None}, "the PV at which this loop takes over"),
        ({"output": {"pumps": None, "staging": None, "limits": [9, 99], "motor": MOTOR}}, {}, "needs motor.position"),
        ({"output": None}, {}, "output: is missing"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(tmp_path, well, pressure, why):
    result = command("check", write(tmp_path, well=merged(WELL, well), pressure=merged(PRESSURE, pressure)))
    assert result.exit_code == 2 and why in result.output


def test_what_cannot_be_read_of_a_pump_shows_as_unknown(tmp_path):
    well = Well(tmp_path)

    def shown(*silent):
        well.readings = {f"well.output.pumps.{point}": None for point in silent}
        well.run(5 if silent else 60, 100)
        loop = well.sim.loops["well"]
        return [pump["running"] for pump in loop["pumps"]], [pump["fault"] for pump in loop["pumps"]], loop["speed"]

    assert shown() == ([True, False, False], [False] * 3, pytest.approx(83, abs=3))
    assert shown("2.fault")[:2] == ([True, False, False], [False, False, None])
    assert shown("2.run", "2.speed")[:2] == ([True, False, None], [False] * 3)
    everything = (f"{number}.{point}" for number in range(3) for point in PUMP)
    assert shown(*everything) == ([None] * 3, [None] * 3, None)
    assert shown()[:2] == ([True, False, False], [False] * 3)
