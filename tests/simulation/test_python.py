"""`steadyloop.Simulation`, as its users call it."""

import json
import math

import numpy as np
import pytest

from steadyloop import Infeasible, Simulation
from tests.cli.files import PERCENT, command, write
from tests.support import ROOT

TANK = {"kind": "integrating", "gain": -0.02, "dead_time": 1}
TUNING = {"load_step": 10, "weights": "averaging", "limits": {"deviation": 5, "output": 14}}


def loop(**keys):
    base = {"period": 1, "setpoint": 50, "pv": PERCENT, "output": PERCENT | {"safe": 0}, "model": TANK}
    return base | {"tuning": TUNING, "simulation": {"initial": {"output": 40}}} | keys


def run_tank(sim, seconds, load, gain=-0.02):
    """`load` is a function of the time. Gives each scan's level and output."""
    level, arriving, scans = 50.0, 0.0, []
    while sim.time < seconds:
        moved = -load(sim.time)
        output = sim.step({"level.pv": level})["level.output"]
        scans.append((level, output))
        level, arriving = level + gain * arriving, moved + output - 40
    return scans


def test_it_is_the_run_that_simulate_makes(tmp_path):
    scenario = {"initial": {"output": 40}, "duration": 200, "events": [{"at": 10, "load": 10}]}
    path = write(tmp_path, level=loop(simulation=scenario))
    command("simulate", path, "--csv", tmp_path / "t.csv")
    rows = [line.split(",") for line in (tmp_path / "t.csv").read_text().splitlines()[1:]]
    sim = Simulation(path)
    scans = run_tank(sim, 201, lambda time: 10 * (time >= 10))
    assert [output for _, output in scans] == pytest.approx([float(row[4]) for row in rows])
    assert (sim.broken, sim.time, sim.period) == ([], 201, 1)
    assert sorted(each.name for each in tmp_path.iterdir()) == [path.name, "t.csv"]


@pytest.mark.parametrize(
    ("load", "gain", "words"),
    [
        (10, -0.03, "limits.deviation, 5 %, is broken"),  # the tuned load, on a smaller tank
        (20, -0.02, None),  # a larger load than the limits are promised for
        (65, -0.02, "passed alarms.high_high, 90 %"),
        (70, -0.02, "passed the top of its range"),
    ],
)
def test_broken_says_what_simulate_would_fail(tmp_path, load, gain, words):
    sim = Simulation(write(tmp_path, level=loop(alarms={"high_high": 90})))
    run_tank(sim, 1500, lambda time: load * (time >= 10), gain)
    assert any(words in sentence for sentence in sim.broken) if words else sim.broken == []


def test_an_overshoot_after_an_operators_step_is_judged(tmp_path):
    path = write(tmp_path, level=loop(tuning={"setpoint_step": 2, "limits": {"overshoot": 0, "output": 14}}))
    for gain, broken in ((-0.02, 0), (-0.005, 1)):
        sim = Simulation(path)
        sim.step({"level.pv": 50})
        sim.set("level", setpoint=52)
        run_tank(sim, 600, lambda _: 0, gain)
        assert sum("overshoot" in sentence for sentence in sim.broken) == broken


@pytest.mark.parametrize("reading", [None, math.nan, -25])
def test_a_bad_reading_raises_its_alarm_and_trips_but_fails_nothing(tmp_path, reading):
    sim = Simulation(write(tmp_path, level=loop()))
    outputs = [sim.step({"level.pv": pv})["level.output"] for pv in [50] * 3 + [reading] * 6]
    assert (outputs[3], outputs[-1], sim.broken) == (40, 0, [])
    assert (sim.loops["level"]["state"], sim.loops["level"]["pv"]) == ("safe", None)
    assert [(alarm["loop"], alarm["active"]) for alarm in json.loads(json.dumps(sim.alarms))] == [("level", True)]


def test_a_plant_may_use_numpy_and_want_whole_seconds(tmp_path):
    sim = Simulation(write(tmp_path, level=loop()))
    sim.step({"level.pv": np.float32(50.5)})
    assert json.loads(json.dumps(sim.loops))["level"]["pv"] == 50.5 and len(range(sim.period)) == 1


def test_wrong_readings_list_the_right_names_and_take_no_time():
    sim = Simulation(ROOT / "config/pump-station.yaml")
    with pytest.raises(
        ValueError, match=r"'pv' is no point; .*\.pv is missing.* inputs are .*\.pv\.backup, .*\.track\.when"
    ):
        sim.step({"pv": 50})
    with pytest.raises(ValueError, match="must be a number"):
        sim.step({"pv": "50"})
    assert sim.time == 0


def test_an_operator_is_judged_as_on_a_station(tmp_path):
    sim = Simulation(write(tmp_path, level=loop()))
    for refused in ({"output": 10}, {"mode": "cascade"}, {"setpoint": math.nan}, {"mode": "manual", "output": 101}):
        with pytest.raises(ValueError, match="level: "):
            sim.set("level", **refused)
    with pytest.raises(ValueError, match="use level"):
        sim.set("flow", mode="manual")
    assert sim.loops["level"]["mode"] == "auto"
    sim.set("level", mode="manual", output=10)
    assert sim.step({"level.pv": 50}) == {"level.output": 10}
    assert sim.loops["level"]["mode"] == "manual"


def test_a_plc_may_overwrite_an_output_or_stop_answering(tmp_path):
    sim = Simulation(write(tmp_path, level=loop(mode="manual")))
    sim.step({"level.pv": 50})
    assert sim.step({"level.pv": 50, "level.output": 70}) == {"level.output": 70}
    assert [sim.step({"level.pv": 50}) for _ in range(3)][-1] == {"level.output": 70}
    assert sim.loops["level"]["output"] == 70
    sim.step({"level.pv": 50, "level.output": None})
    assert sim.loops["level"]["output"] is None


def test_a_cascade_steps_at_its_shortest_period_and_a_relay_is_a_boolean():
    cascade = Simulation(ROOT / "config/cascade.yaml")
    for _ in range(15):
        assert list(cascade.step({"flow.pv": 30, "level.pv": 50})) == ["flow.output"]
    assert cascade.loops["level"]["time"] == math.floor(cascade.loops["flow"]["time"])
    heater = Simulation(ROOT / "config/relay-heater.yaml")
    [name] = heater.loops
    states = [heater.step({f"{name}.pv": 60})[f"{name}.output"] for _ in range(2000)]
    assert {type(state) for state in states} == {bool} and sum(states) / 2000 == pytest.approx(0.45, abs=0.03)


def test_a_file_is_refused_in_the_words_of_check(tmp_path):
    for keys, error in (
        ({"period": -1}, ValueError),
        ({"tuning": TUNING | {"limits": {"deviation": 0.01}}}, Infeasible),
    ):
        path = write(tmp_path, level=loop(**keys))
        with pytest.raises(error) as refusal:
            Simulation(path)
        assert str(refusal.value) in command("check", path).stderr


def test_an_upset_is_seen_however_little_of_a_wide_deviation_it_takes(tmp_path):
    tuning = {"load_step": 10, "limits": {"deviation": 45, "output_rate": 0.2}}
    sim = Simulation(write(tmp_path, level=loop(tuning=tuning, gains={"kp": -10, "ki": -0.5, "over_tuning": True})))
    levels, outputs = np.transpose(run_tank(sim, 400, lambda time: 10 * (time >= 10)))
    assert np.abs(levels - 50).max() < 1.5 and np.abs(np.diff(outputs)).max() > 1
    assert any("limits.output_rate" in sentence for sentence in sim.broken)


def test_a_start_outside_a_bound_excuses_no_going_further(tmp_path):
    sim = Simulation(write(tmp_path, level=loop(alarms={"high_high": 80})))
    for level in (81, 82, 83, 82, 81, 80, 79, 78):
        sim.step({"level.pv": level})
    assert any("high_high" in sentence and "83" in sentence for sentence in sim.broken)
