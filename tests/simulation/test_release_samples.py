"""Where nothing fails, the shipped files give the samples that release 0.1 gave."""

import csv
from pathlib import Path

import pytest

from tests.cli.files import command
from tests.support import ROOT

RELEASED = list(csv.DictReader(Path(__file__).with_name("release_samples.csv").read_text().splitlines()))


@pytest.mark.parametrize("file", dict.fromkeys(row["file"] for row in RELEASED))
def test_the_samples_are_those_of_the_release(tmp_path, file):
    command("simulate", ROOT / f"config/{file}.yaml", "--csv", tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    for old in (row for row in RELEASED if row["file"] == file):
        for key in ("pv", "output"):
            assert float(rows[int(old["row"])][key] or "nan") == pytest.approx(float(old[key] or "nan"), nan_ok=True)
