import csv
import os
import time
from contextlib import redirect_stdout

import pytest
from typer.testing import CliRunner

from steadyloop.interfaces.cli import build_app
from steadyloop.interfaces.cli.common import outliving_its_reader
from steadyloop.records import export
from steadyloop.station.requests import Actor, Change
from steadyloop.terms.wording import cell
from tests.records.bench import T0, recording, sample, write_config


def history(folder, *arguments):
    return CliRunner().invoke(build_app(), ["history", str(folder / "plant.yaml"), *map(str, arguments)])


@pytest.fixture
async def running(tmp_path):
    async with recording(tmp_path, names=("level", "flow")) as (station, records):
        station.take_samples([sample(T0 + 0.25, 50.1), sample(T0 + 0.5, None, mode="manual"), sample(T0 + 1, 1e-9)])
        station.take_samples([sample(time.time() - age, age, loop="flow", auxiliary=(7.0,)) for age in (7200, 60)])
        station.record(Change(T0, Actor('=1+1,"x"\n', "viewer", "web"), "level", "setpoint", "50", "-5", "no"))
        await records.history.flush()
        await records.audit.flush()
        yield records


async def test_the_command_and_the_page_give_the_same_file(tmp_path, running):
    expected = (
        "time,loop,setpoint,pv,output,mode,high,low,thinned,state\n"
        "2027-01-15T08:00:00.250000Z,level,50.0,50.1,40.0,auto,,,,control\n"
        "2027-01-15T08:00:00.500000Z,level,50.0,,40.0,manual,,,,manual\n"
        "2027-01-15T08:00:01.000000Z,level,50.0,1e-09,40.0,auto,,,,control\n"
    )
    assert history(tmp_path, "--loop", "level", "--csv", tmp_path / "out.csv").output == ""
    assert (tmp_path / "out.csv").read_text() == expected
    assert "".join([chunk async for chunk in running.history.export(["level"], T0, T0 + 1)]) == expected


@pytest.mark.usefixtures("running")
@pytest.mark.parametrize(
    ("arguments", "pvs"),
    [
        ([], ["50.1", "", "1e-09", "7200.0", "60.0"]),
        (["--loop", "level", "--from", "2027-01-15 09:00:00.5+01:00"], ["", "1e-09"]),
        (["--loop", "level", "--to", "2027-01-15t08:00:00.3z"], ["50.1"]),
        (["--loop", "flow", "--from", "1h", "--to", "now"], ["60.0"]),
        (["--loop", "flow", "--from", "-1 d", "--to", "90 min ago"], ["7200.0"]),
    ],
)
def test_times_as_people_type_them(tmp_path, arguments, pvs):
    assert [row["pv"] for row in csv.DictReader(history(tmp_path, *arguments).stdout.splitlines())] == pvs


@pytest.mark.usefixtures("running")
def test_an_export_stops_when_its_reader_has_gone(tmp_path, monkeypatch):
    read = []
    monkeypatch.setattr(export, "stored_text", lambda archive, name, *rest: read.append(name) or ["row\n" * 100_000])
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, outliving_its_reader(pipe) as stream, redirect_stdout(stream):
        build_app()(["history", str(tmp_path / "plant.yaml")], standalone_mode=False)
    assert read == ["level"]


@pytest.mark.usefixtures("running")
def test_the_audit_trail_is_safe_in_a_spreadsheet(tmp_path):
    rows = list(csv.DictReader(history(tmp_path, "--audit", "--loop", "level").stdout.splitlines()))
    assert [row["kind"] for row in rows] == ["status", "status", "refusal"]
    assert (rows[-1]["who"], rows[-1]["new"], rows[-1]["note"]) == ('\'=1+1,"x" ', "-5", "no")


@pytest.mark.parametrize("text", ["=A1", "+A1", "-1+A1", "@SUM(A1)", "\t=A1", "\r =A1", "-inf"])
def test_no_formula_gets_through(text):
    assert cell(text).startswith("'")


@pytest.mark.usefixtures("running")
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--loop", "levle"], "the loops are level, flow"),
        (["--from", "3"], "must be a date and time"),
        (["--from", "01/02/2027"], "must be a date and time"),
        (["--from", "1h", "--to", "2h"], "must not be later"),
        (["--csv", "no/such/folder.csv"], "cannot write"),
    ],
)
def test_bad_arguments(tmp_path, arguments, words):
    result = history(tmp_path, *arguments)
    assert result.exit_code == 2 and words in result.stderr and not result.stdout


@pytest.mark.skipif(os.name != "posix", reason="needs symlinks and modes")
@pytest.mark.usefixtures("running")
@pytest.mark.parametrize("name", ["link.csv", "private.csv"])
def test_an_export_keeps_the_older_file_s_rights_and_a_link_to_it(tmp_path, name):
    (private := tmp_path / "private.csv").touch(0o640)
    (link := tmp_path / "link.csv").symlink_to(private.name)
    assert history(tmp_path, "--csv", tmp_path / name).exit_code == 0
    assert link.is_symlink() and private.stat().st_mode & 0o777 == 0o640 and private.read_text().startswith("time,")
    assert "it is the configuration" in history(tmp_path, "--csv", tmp_path / "plant.yaml").stderr


def test_the_command_never_changes_the_state_or_spoils_an_older_export(tmp_path):
    write_config(tmp_path)
    assert "nothing has been recorded yet" in history(tmp_path).stderr and not (tmp_path / "state").exists()
    (tmp_path / "state").mkdir()
    (tmp_path / "state/history.db").write_bytes(b"garbage" * 999)
    (tmp_path / "out.csv").write_text("older")
    result = history(tmp_path, "--csv", tmp_path / "out.csv")
    assert result.exit_code == 2 and "is damaged" in result.stderr
    assert (tmp_path / "state/history.db").exists() and (tmp_path / "out.csv").read_text() == "older"
