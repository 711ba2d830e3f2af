import csv
import json

import pytest
from typer.testing import CliRunner

from steadyloop import Integrating, Limits, tune
from steadyloop.interfaces.cli import build_app
from tests.rig import merged, tank, write_config
from tests.support import ROOT

EXAMPLES = [*sorted(ROOT.glob("config/*.yaml")), ROOT / "runtime/steadyloop/interfaces/cli/demo.yaml"]
BINDING = {"weights": "averaging", "limits": {"deviation": 1, "output": 12}}


def simulate(path, *flags):
    return CliRunner().invoke(build_app(), ["simulate", str(path), *map(str, flags)], catch_exceptions=False)


def scenario(folder, events, *flags, tuning=BINDING, **simulation):
    loop = tank(tuning=tuning, simulation={"duration": 200, "events": events} | simulation)
    result = simulate(write_config(folder, {"level": loop}), "--json", *flags)
    return result.exit_code, json.loads(result.stdout)["level"]["events"]


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_keeps_its_limits(path):
    result = simulate(path)
    assert result.exit_code == 0, result.output
    assert " s, " in result.stdout


def test_the_trace_is_that_of_the_public_controller_on_a_plant_of_our_own(tmp_path):
    bare = {key: {"range": [0, 100]} for key in ("pv", "output")}
    loop = tank(simulation={"duration": 30, "events": [{"at": 10, "setpoint": 51}, {"at": 1, "load": 10}]}) | bare
    assert simulate(write_config(tmp_path, {"=level": loop}, devices=None), "--csv", tmp_path / "t.csv").exit_code == 0
    table = rows(tmp_path / "t.csv")
    assert list(table[0]) == ["time", "loop", "setpoint", "pv", "output"]
    assert (len(table), table[0]["loop"]) == (601, "'=level")

    limits = Limits(deviation=1, output=15, output_rate=12)
    controller = tune(Integrating(-0.1, 0.05), load_step=10, limits=limits, period=0.05).controller((0, 100))
    controller.reset(pv=50, output=40)
    pv, arriving = 50, 0
    for index, row in enumerate(table):
        output = controller.step(51 if index >= 200 else 50, pv)
        assert [float(row[key]) for key in ("time", "pv", "output")] == pytest.approx([index * 0.05, pv, output])
        pv, arriving = pv - 0.1 * arriving * 0.05, output - 40 - 10 * (index >= 20)


def test_a_plant_that_is_not_the_model_breaks_a_limit(tmp_path):
    events = [{"at": 1.02, "load": 10}]
    status, [kept] = scenario(tmp_path, events)
    assert (status, kept["broken"]) == (0, [])
    assert kept["peaks"]["deviation"] == pytest.approx(1, abs=0.03)
    status, [broken] = scenario(tmp_path, events, plant={"kind": "integrating", "gain": -0.1, "dead_time": 1})
    assert status == 1
    assert "deviation" in broken["broken"]


def test_only_events_that_the_loop_was_tuned_for_are_judged(tmp_path):
    events = [{"at": 0, "load": 20}, {"at": 100, "load": 12}, {"at": 150, "setpoint": 70}, {"at": 900, "load": 0}]
    status, (large, small, setpoint, late) = scenario(tmp_path, events)
    assert status == 0
    assert large["peaks"]["deviation"] > 1.9
    assert "larger" in large["unjudged"]
    assert (small["step"], small["unjudged"], small["limits"]["deviation"]) == (-8, None, 1)
    assert small["peaks"]["output"] == pytest.approx(8, rel=0.2)
    assert "not tuned" in setpoint["unjudged"]
    assert "after the simulation's end" in late["unjudged"]


def test_overshoot_is_measured_past_the_new_setpoint_on_the_way_down_too(tmp_path):
    tuning = {"load_step": None, "setpoint_step": 2, "limits": {"deviation": None, "overshoot": 0}}
    events = [{"at": 1, "setpoint": 48}]
    assert scenario(tmp_path, events, tuning=tuning)[0] == 0
    weak = {"kind": "integrating", "gain": -0.03}
    status, [event] = scenario(tmp_path, events, "--csv", tmp_path / "t.csv", tuning=tuning, plant=weak)
    assert (status, event["broken"]) == (1, ["overshoot"])
    lowest = min(float(row["pv"]) for row in rows(tmp_path / "t.csv"))
    assert event["peaks"]["overshoot"] == pytest.approx(48 - lowest)


def test_a_little_noise_is_excused_and_much_is_not(tmp_path):
    events, tight = [{"at": 1, "load": 10}], {"weights": "tight"}
    status, [event] = scenario(tmp_path, events, tuning=tight, noise=0.008)
    assert (status, event["noisy"]) == (0, ["output_rate"])
    status, [event] = scenario(tmp_path, events, tuning=tight, noise=0.1)
    assert (status, event["broken"]) == (1, ["output_rate"])


@pytest.mark.parametrize("fault", ["bad_pv", "nan", "out_of_range", "timeout"])
def test_a_fault_holds_the_output_and_leaves_a_gap(tmp_path, fault):
    events = [{"at": 1, "load": 10}, {"at": 2, "fault": fault, "duration": 3}]
    status, _ = scenario(tmp_path, events, "--csv", tmp_path / "t.csv")
    table = rows(tmp_path / "t.csv")
    gap = [row for row in table if row["pv"] == ""]
    assert (status, gap[0]["time"], len(gap), len({row["output"] for row in gap})) == (0, "2.0", 60, 1)
    assert float(table[-1]["pv"]) == pytest.approx(50, abs=0.01)


def test_with_no_scenario_the_tuned_steps_are_tried(tmp_path):
    path = write_config(tmp_path, {"level": tank(simulation=None, tuning={"setpoint_step": 1})})
    events = json.loads(simulate(path, "--json").stdout)["level"]["events"]
    assert [(event["kind"], event["unjudged"], event["broken"]) for event in events] == [
        ("load", None, []),
        ("setpoint", None, []),
    ]


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"tuning": {"limits": {"deviation": 0.1}}}, 1, "loops.level.tuning.limits: no gains keep"),
        ({"simulation": {"duration": 1e9}}, 2, "shorter simulation.duration"),
        ({"model": None, "tuning": None, "gains": {"kp": 1, "ki": 1}}, 2, "nothing to simulate"),
    ],
)
def test_what_cannot_be_simulated_says_why(tmp_path, changes, status, words):
    result = simulate(write_config(tmp_path, {"level": merged(tank(), changes)}))
    assert (result.exit_code, result.stdout) == (status, "")
    assert words in result.stderr


def test_a_proportional_only_loop_settles_with_its_offset(tmp_path):
    loop = tank(tuning=None, gains={"kp": -4, "ki": 0}, simulation={"events": [{"at": 1, "load": 10}]})
    assert simulate(write_config(tmp_path, {"level": loop}), "--csv", tmp_path / "t.csv").exit_code == 0
    assert float(rows(tmp_path / "t.csv")[-1]["pv"]) == pytest.approx(50 + 10 / 4, abs=0.01)


@pytest.mark.parametrize("after_fault", ["resume", "manual"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_pv_that_runs_out_of_range_breaks_its_limit(tmp_path, noise, after_fault):
    wrong_sign = {"kind": "integrating", "gain": 0.1}
    simulation = {"duration": 200, "events": [{"at": 1, "load": 10}], "plant": wrong_sign, "noise": noise}
    loop = tank(tuning=BINDING, simulation=simulation, after_fault=after_fault)
    result = simulate(write_config(tmp_path, {"level": loop}), "--json")
    [event] = json.loads(result.stdout)["level"]["events"]
    assert event["peaks"]["deviation"] > 55
    assert (result.exit_code, event["unjudged"], event["broken"][:2]) == (1, None, ["deviation", "output"])


def test_a_load_during_a_fault_is_not_judged(tmp_path):
    status, [_, load] = scenario(tmp_path, [{"at": 1, "fault": "stuck_valve"}, {"at": 2, "load": 2}])
    assert (status, load["passed"], load["unjudged"]) == (
        0,
        ["deviation", "output"],
        "the loop was not in auto, or had a fault",
    )


@pytest.mark.parametrize("output", [{"loop": "flow"}, {"overrides": "flow", "select": "low"}])
def test_a_loop_with_no_valve_of_its_own_cannot_have_it_stuck(tmp_path, output):
    level = tank(simulation={"events": [{"at": 1, "fault": "stuck_valve"}]}) | {"output": output}
    result = simulate(write_config(tmp_path, {"level": level, "flow": tank(2)}))
    assert result.exit_code == 2 and "events[0].fault: this loop has no valve of its own" in result.stderr
