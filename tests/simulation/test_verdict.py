"""The verdict of `simulate` is on the whole run."""

import pytest

from tests.cli.files import command, strict_json, words, write
from tests.simulation.test_python import TANK, loop

CALM = {"load_step": 10, "weights": "averaging", "limits": {"deviation": 20, "output": 14}}


def verdict(folder, events, duration, plant=None, **keys):
    scenario = {"duration": duration, "events": events} | ({"plant": plant} if plant else {})
    path = write(folder, level=loop(**{"tuning": CALM, "simulation": scenario} | keys))
    text, found = command("simulate", path), strict_json(command("simulate", path, "--json").stdout)["level"]
    assert found["ok"] == (text.exit_code == 0) == (found["broken"] == [])
    return text.exit_code, words(text.stdout), found


def test_one_response_cannot_hide_in_the_next(tmp_path):
    loads = [{"at": at, "load": load} for at, load in ((10, 10), (70, 20), (130, 30), (190, 30.1))]
    status, text, found = verdict(tmp_path, loads, 240)
    assert status == 1 and "passed the top of its range" in text and "limits.deviation" in text
    assert found["events"][-1]["peaks"]["deviation"] > 50


@pytest.mark.parametrize(
    ("keys", "events", "sentence"),
    [
        ({"alarms": {"high_high": 90}}, [{"at": 10, "load": 24}], "passed alarms.high_high, 90 %"),
        ({"alarms": {"low_low": 10}}, [{"at": 10, "load": -24}], "passed alarms.low_low, 10 %"),
        ({}, [{"at": 10, "fault": "bad_pv"}], "passed the top of its range"),
        ({"mode": "manual"}, [{"at": 10, "load": -5}], "passed the bottom of its range"),
    ],
)
def test_a_bound_fails_the_run_whatever_the_event(tmp_path, keys, events, sentence):
    status, text, _ = verdict(tmp_path, events, 2000, **keys)
    assert status == 1 and sentence in text


def test_limits_are_called_kept_only_if_they_held_all_the_time(tmp_path):
    status, text, found = verdict(tmp_path, [{"at": 10, "load": 10}, {"at": 3000, "load": -5}], 4000)
    assert status == 0 and "limits kept" not in text and "passed, but not judged: larger than" in text
    assert found["events"][1]["passed"] == ["deviation", "output"]
    tuning = CALM | {"setpoint_step": 1, "limits": CALM["limits"] | {"overshoot": 1}}
    status, text, _ = verdict(tmp_path, [{"at": 10, "load": 10}], 1000, tuning=tuning)
    assert "limits kept" in text and "Not judged, as nothing in this run tries it: overshoot" in text


@pytest.mark.parametrize(("gain", "outside"), [(-0.005, True), (-0.018, False)])
def test_a_plant_outside_the_uncertainty_is_named(tmp_path, gain, outside):
    tuning = CALM | {"uncertainty": 0.1}
    _, text, found = verdict(tmp_path, [{"at": 10, "load": 5}], 500, TANK | {"gain": gain}, tuning=tuning)
    assert ("outside tuning.uncertainty in its gain" in text) == bool(found["warnings"]) == outside


STEPS = {"load_step": 10, "setpoint_step": 20, "limits": {"deviation": 5, "overshoot": 1}}
FLOW = {"kind": "first_order", "gain": 1, "time_constant": 10, "dead_time": 2}
RATIO = {"model": FLOW, "remote_setpoint": {"range": [0, 200], "ratio": 0.2}, "tuning": STEPS | {"setpoint_step": 8}}


@pytest.mark.parametrize(
    "keys",
    [
        {"mode": "manual"},
        {"watch": True},
        {"setpoint": 75, "alarms": {"high_high": 90}},
        {"setpoint": 80},
        {"setpoint": 70, "alarms": {"high_high": 90.1}},
        RATIO | {"setpoint": None},
        RATIO | {"setpoint": 35},
    ],
)
def test_a_sound_loop_passes_the_steps_that_simulate_chooses(tmp_path, keys):
    section = {key: value for key, value in loop(**{"tuning": STEPS} | keys).items() if value is not None}
    result = command("simulate", write(tmp_path, level=section), "--json")
    events = strict_json(result.stdout)["level"]["events"]
    assert result.exit_code == 0 and [(each["kind"], each["passed"]) for each in events] == [
        ("load", []),
        ("setpoint", []),
    ]
    assert events[0]["peaks"]["output"] >= 9 and events[1]["peaks"]["output"] > 1


def test_a_cold_start_is_no_crossing_but_a_later_fall_is(tmp_path):
    scenario = {"initial": {"pv": 20, "output": 10}, "duration": 600}
    for events, status in (([], 0), ([{"at": 300, "load": 90}], 1)):
        section = loop(model=FLOW, alarms={"low_low": 40}, simulation=scenario | {"events": events})
        assert command("simulate", write(tmp_path, level=section)).exit_code == status


def test_nothing_is_called_kept_that_was_not_tried(tmp_path):
    tuning = CALM | {"limits": {"deviation": 20}}
    for events in ([{"at": 500, "load": 10}], [{"at": 10, "setpoint": 55}]):
        assert "no limit to judge" in verdict(tmp_path, events, 100, tuning=tuning)[1]
    unlearned = loop(watch=True, tuning={"limits": {"deviation": 20}}, guard={"high": 90})
    path = write(tmp_path, level=unlearned | {"output": unlearned["output"] | {"max_rate": 1}})
    assert "limits kept" not in command("simulate", path).stdout and "learn" in command("tune", path).stdout
    assert not strict_json(command("tune", path, "--json").stdout)["level"]["promised"]


def test_an_overshoot_that_was_not_judged_is_warned_of(tmp_path):
    _, text, _ = verdict(tmp_path, [{"at": 10, "setpoint": 55}], 100, tuning=STEPS, mode="manual")
    assert "Not judged, as nothing in this run tries it: deviation and overshoot" in text
