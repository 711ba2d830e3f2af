"""Commands whose reader has gone, as `head` has after its lines."""

import os
import subprocess

import pytest

from tests.cli.files import level, tank, write
from tests.simulation.test_learn import STEPS, file, record
from tests.support import STEADYLOOP

LOOPS = {f"level{number}": level() for number in range(30)}  # more to print than a stream's buffer holds


def unread(*arguments, errors_too=False):
    reader, writer = os.pipe()
    os.close(reader)
    try:
        command = [*STEADYLOOP, *map(str, arguments)]
        return subprocess.run(command, stdout=writer, stderr=writer if errors_too else subprocess.PIPE, timeout=120)
    finally:
        os.close(writer)


def test_the_report_is_written_and_nothing_is_said_of_the_pipe(tmp_path):
    result = unread("tune", write(tmp_path, **LOOPS), "--report", tmp_path / "r.html")
    assert (result.returncode, result.stderr) == (0, b"")
    assert "level29" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_an_objection_that_nobody_reads_leaves_the_report_and_the_status(tmp_path):
    result = unread("simulate", write(tmp_path, level=tank(0.1)), "--report", tmp_path / "r.html", errors_too=True)
    assert result.returncode == 1 and (tmp_path / "r.html").exists()
    assert unread("check", tmp_path / "none.yaml", errors_too=True).returncode == 2


def test_what_was_learned_is_saved(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")  # so that the first line meets the closed pipe
    path = file(tmp_path)
    assert unread("learn", path, record(tmp_path, setpoints=STEPS), "--save").returncode == 0
    assert "load_step" in path.read_text()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_still_a_failure():
    with open("/dev/full", "w") as full:
        result = subprocess.run([*STEADYLOOP, "schema"], stdout=full, stderr=subprocess.PIPE, timeout=120)
    assert result.returncode and b"No space left" in result.stderr
