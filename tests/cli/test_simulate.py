import csv

import pytest

from tests.cli.files import command, level, strict_json, tank, words, write

EVENTS = [{"at": 1, "load": 10}, {"at": 80, "fault": "bad_pv", "duration": 5}, {"at": 500, "load": 0}]
SCENARIO = {"initial": {"output": 40}, "duration": 100, "events": EVENTS}


def test_text_json_and_csv_tell_the_same_story(tmp_path):
    path, table = write(tmp_path, level=level(simulation=SCENARIO)), tmp_path / "scans.csv"
    result = command("simulate", path, "--json", "--csv", table)
    found = strict_json(result.stdout)["level"]
    assert (result.exit_code, result.stderr, found["ok"]) == (0, "", True)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert list(rows[0]) == ["time", "loop", "setpoint", "pv", "output"]
    deviation = max(abs(float(row["pv"]) - 50) for row in rows if row["pv"])
    assert found["events"][0]["peaks"]["deviation"] == pytest.approx(deviation)
    text = words(command("simulate", path).stdout)
    assert f"at 1 s, load +10 % deviation {deviation:.4g} % 2 % kept" in text
    assert "not judged: limits do not cover faults" in text
    assert "at 500 s, load -10 % not judged" in text


def test_a_plant_that_differs_breaks_a_limit_with_status_1(tmp_path):
    plant = {"kind": "integrating", "gain": -0.02, "dead_time": 8}
    result = command("simulate", write(tmp_path, level=level(simulation=SCENARIO | {"plant": plant})))
    assert result.exit_code == 1 and "2 % BROKEN" in words(result.stdout)


def test_a_loop_with_no_gains_stops_the_simulation_and_the_json_says_why(tmp_path):
    path = write(tmp_path, good=level(), small=tank(0.3))
    result = command("simulate", path, "--json", "--csv", tmp_path / "scans.csv")
    found = strict_json(result.stdout)
    assert (result.exit_code, found["good"]["ok"], found["small"]["ok"]) == (1, False, False)
    assert found["small"]["nearest"]["deviation"] > 2 and not (tmp_path / "scans.csv").exists()
    checked = command("check", path)
    assert (checked.exit_code, checked.stderr) == (1, result.stderr) and "is valid" not in checked.stdout


@pytest.mark.parametrize(("name", "flag"), [("tune", "--report"), ("simulate", "--report"), ("simulate", "--csv")])
def test_a_path_that_cannot_or_must_not_be_written_is_status_2(tmp_path, name, flag):
    path = write(tmp_path, level=level(tuning=None, gains={"kp": -5, "ki": -0.2}, simulation={"duration": 1}))
    before = path.read_bytes()
    for target in (tmp_path / "missing" / "out", tmp_path, path, tmp_path / ".." / tmp_path.name / path.name):
        result = command(name, path, flag, target)
        assert result.exit_code == 2 and result.stderr.startswith(f"cannot write {target}: ")
    assert path.read_bytes() == before


def test_one_path_cannot_take_both_the_table_and_the_report(tmp_path):
    result = command("simulate", write(tmp_path, level=level()), "--csv", tmp_path / "x", "--report", tmp_path / "x")
    assert result.exit_code == 2 and "given twice" in result.stderr
