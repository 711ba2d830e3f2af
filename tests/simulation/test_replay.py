"""`simulate --record`, against runs of the same load that are made without the product."""

import numpy as np
import pytest

from tests.cli.files import PERCENT, command, strict_json, words, write
from tests.simulation.past import inflow, under_pi, write_record
from tests.simulation.test_simulate import rows

TIME = np.arange(4000) * 10.0
LOAD = inflow(TIME)
TANK = {"kind": "integrating", "gain": -0.002, "dead_time": 10}
HEATER = {"kind": "first_order", "gain": 0.8, "time_constant": 200, "dead_time": 10}


def loop(**keys):
    return {"period": 10, "setpoint": 50, "pv": PERCENT, "output": PERCENT, "model": TANK} | keys


@pytest.fixture
def record(tmp_path):
    return write_record(tmp_path / "past.csv", TIME, *under_pi(LOAD, 10, -8, -0.02))


@pytest.mark.parametrize(
    ("model", "plant", "old", "new"),
    [(TANK, {}, (-8, -0.02), (-1.5, -0.001)), (HEATER, {"gain": 0.8, "lag": 200}, (4, 0.03), (1, 0.004))],
)
def test_the_replay_is_what_other_gains_would_really_have_done(tmp_path, model, plant, old, new):
    plant = plant | {"setpoints": np.where(TIME < 20_000, 50.0, 55.0)}
    record = write_record(tmp_path / "past.csv", TIME, *under_pi(LOAD, 10, *old, **plant))
    path = write(tmp_path, level=loop(model=model, gains={"kp": new[0], "ki": new[1]}))
    assert command("simulate", path, "--record", record, "--csv", tmp_path / "t.csv").exit_code == 0
    pv, output, _ = under_pi(LOAD, 10, *new, **plant)
    table = rows(tmp_path / "t.csv")
    assert np.ptp(pv) > 10
    assert [float(row["pv"]) for row in table] == pytest.approx(pv, abs=0.6)
    assert [float(row["output"]) for row in table] == pytest.approx(output, abs=0.8)


@pytest.mark.parametrize(("step", "status"), [(3, 1), (30, 0)])
def test_the_limits_hold_for_the_whole_record_or_the_run_fails(tmp_path, record, step, status):
    tuning = {"load_step": step, "weights": "averaging", "limits": {"deviation": 10}}
    result = command("simulate", write(tmp_path, level=loop(tuning=tuning)), "--record", record, "--json")
    found = strict_json(result.stdout)["level"]
    assert result.exit_code == status == any("limits.deviation" in sentence for sentence in found["broken"])


def test_a_setpoint_step_is_no_deviation_and_a_wild_reading_no_upset(tmp_path):
    pv, output, setpoint = under_pi(LOAD, 10, -8, -0.02, setpoints=np.where(TIME < 20_000, 50.0, 75.0))
    pv[[500, 900, 1500]], pv[2500:2530] = (-9999, 0, 70), np.nan
    record = write_record(tmp_path / "past.csv", TIME, pv, output, setpoint)
    tuning = {"load_step": 30, "weights": "averaging", "limits": {"deviation": 10}}
    result = command("simulate", write(tmp_path, level=loop(tuning=tuning)), "--record", record)
    assert result.exit_code == 0 and "limits kept" in result.stdout


def test_a_record_that_does_not_suit_the_file_says_why(tmp_path, record):
    fixed = loop(gains={"kp": -2, "ki": -0.002})
    for loops, flags, text in (
        ({"a": fixed, "b": fixed}, [], "Give --loop one of a or b"),
        ({"a": fixed | {"pv": {"range": [0, 4]}, "setpoint": 2}}, [], "must be in the units of the file"),
        ({"a": fixed | {"model": None}}, [], "needs a model"),
        ({"a": fixed}, ["--csv", record], "it is the record"),
    ):
        result = command("simulate", write(tmp_path, **loops), "--record", record, *flags)
        assert result.exit_code == 2 and text in words(result.stderr)
    result = command("simulate", write(tmp_path, a=fixed, b=fixed), "--record", record, "--loop", "b", "--json")
    assert list(strict_json(result.stdout)) == ["b"]


@pytest.mark.parametrize("deviation", [1, 45])
def test_the_output_s_rate_is_judged_also_while_the_pv_stays_near(tmp_path, record, deviation):
    tuning = {"load_step": 10, "limits": {"deviation": deviation, "output_rate": 0.02}}
    path = write(tmp_path, level=loop(tuning=tuning, gains={"kp": -15, "ki": -0.1, "over_tuning": True}))
    result = command("simulate", path, "--record", record, "--csv", tmp_path / "t.csv")
    table = np.array([(row["pv"], row["output"]) for row in rows(tmp_path / "t.csv")], float)
    assert np.abs(table[:, 0] - 50).max() < 2 and np.abs(np.diff(table[:, 1])).max() / 10 > 0.04
    assert result.exit_code == 1 and "limits.output_rate" in result.stdout


def test_a_motor_s_rate_is_named_as_not_judged(tmp_path, record):
    motor = PERCENT | {"motor": {"raise": {}, "lower": {}, "travel_time": 600}}
    tuning = {"load_step": 10, "limits": {"deviation": 45, "output_rate": 1}}
    result = command("simulate", write(tmp_path, level=loop(tuning=tuning, output=motor)), "--record", record)
    assert "nothing in this run tries it: output_rate" in words(result.output)


@pytest.mark.parametrize(
    ("header", "scale", "status", "text"),
    [
        ("time,SP (m),PV (m),OP", 0.03, 2, "is in m, and the loop's in %"),
        ("time,SP,PV,OP", 0.03, 1, "mostly past the guard's low bound"),
        ("time,SP (pct),PV (pct),OP", 1, 0, "limits kept"),
        ("time,aim,PV,OP", 1, 0, "No setpoint was found"),
    ],
)
def test_a_record_is_never_misread_in_silence(tmp_path, header, scale, status, text):
    pv, output, setpoint = under_pi(LOAD, 10, -8, -0.02)
    record = tmp_path / "past.csv"
    np.savetxt(record, np.c_[TIME, setpoint * scale, pv * scale, output], "%.8g", ",", header=header, comments="")
    keys = {"gains": {"kp": -8, "ki": -0.02}, "guard": {"low": 10}, "output": PERCENT | {"max_rate": 1}}
    result = command("simulate", write(tmp_path, level=loop(**keys)), "--record", record)
    assert result.exit_code == status and text in words(result.output)


def test_a_record_whose_pv_never_moves_is_refused(tmp_path):
    record = write_record(tmp_path / "past.csv", TIME, 50 + 0 * TIME, 40 + (TIME > 500), 50 + 0 * TIME)
    result = command("simulate", write(tmp_path, level=loop(gains={"kp": -2, "ki": -0.002})), "--record", record)
    assert result.exit_code == 2 and "is 50 throughout" in words(result.stderr)
