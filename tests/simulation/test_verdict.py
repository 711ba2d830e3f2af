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
