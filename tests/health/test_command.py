"""`steadyloop diagnose` as a user runs it."""

import numpy as np
import pytest

from steadyloop.records.archive import Archive
from tests.cli.files import command, strict_json, words
from tests.health.loops import Valve, simulate
from tests.health.station import FLOW, Watched
from tests.records.bench import recording, write_config


def saved(path, fault, header="time,setpoint,pv,output"):
    run = simulate("flow", fault, 1)
    np.savetxt(path, np.transpose(run.columns), delimiter=",", header=header, comments="")
    return run


def test_each_file_has_its_object_even_one_that_cannot_be_read(tmp_path):
    files = [str(tmp_path / name) for name in ("sticky.csv", "missing.csv", "calm.csv")]
    run, _ = saved(files[0], "stiction"), saved(files[2], None)
    done = command("diagnose", *files, "--loop-type", "flow", "--json")
    sticky, missing, calm = results = strict_json(done.stdout)
    assert done.exit_code == 2 and [each["file"] for each in results] == files
    assert (sticky["oscillating"], sticky["cause"]) == (True, "stiction")
    assert sticky["period"] == pytest.approx(run.period, rel=0.1)
    assert "missing.csv" in missing["error"] and missing["error"] in done.stderr
    assert (calm["oscillating"], calm["period"], calm["cause"]) == (False, None, None)


def test_the_report_has_the_evidence_and_keeps_names_as_text(tmp_path):
    file, report = tmp_path / "a.csv", tmp_path / "report.html"
    saved(file, "stiction", "time,setpoint,<i>flow</i>,output")
    done = command("diagnose", file, "--pv", "3", "--report", report)
    assert done.exit_code == 0 and "The valve sticks" in words(done.stdout)
    page = report.read_text(encoding="utf-8")
    assert all(part in page for part in ("Autocorrelation of the", "PV against output", '"sticky valve"', "&lt;i&gt;"))
    assert "<i>flow" not in page
    assert "it is the record" in words(command("diagnose", file, "--report", file).stderr)


def test_it_says_what_the_record_lacks(tmp_path):
    run = simulate("flow", "stiction", 1, count=1000)
    time = np.arange(1000) + 7200 * (np.arange(1000) >= 300)
    np.savetxt(
        tmp_path / "a.csv",
        np.transpose((time, run.pv, run.output)),
        delimiter=",",
        header="time,pv,output",
        comments="",
    )
    said = words(command("diagnose", tmp_path / "a.csv").stderr)
    assert "No setpoint was found" in said and "on 11.7 min of the record, from 2.08 h after its start" in said


async def test_a_configuration_stands_for_its_history(tmp_path, monkeypatch):
    plant = Watched(tmp_path, FLOW)
    plant.valve, plant.load = Valve(3, 2), lambda _: 2.3
    file = write_config(tmp_path, names=("level", "idle"), loop=FLOW)
    assert "no real run has recorded anything yet" in words(command("diagnose", file).stderr)
    async with recording(tmp_path, names=("level", "idle"), loop=FLOW) as (station, _):
        station.take_samples(plant.scans(1500))
    level, idle = strict_json(command("diagnose", file, "--json").stdout)
    assert (level["loop"], level["cause"], level["band"]) == ("level", "stiction", pytest.approx(3, rel=0.2))
    assert (idle["loop"], idle["cause"]) == ("idle", None) and "Nothing was recorded" in idle["advice"]
    monkeypatch.setattr("steadyloop.records.archive.MOST_ROWS", 800)
    archive = Archive(station.config.state_dir)
    assert 400 < len(archive.sampled(archive.find("level", 0, np.inf), 0, np.inf)) <= 800
    thinned, _ = strict_json(command("diagnose", file, "--from", "2000-01-01", "--json").stdout)
    assert (thinned["cause"], thinned["period"]) == ("stiction", pytest.approx(level["period"], rel=0.05))
    assert "the loops are level, idle" in words(command("diagnose", file, "--loop", "x").stderr)
