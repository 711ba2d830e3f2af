"""The published example from a file, through the command line and the real scan."""

import csv

import numpy as np
import pytest

from tests.support import cli

EXAMPLE = """
version: 1
loops:
  example:
    period: 0.05
    pv: {range: [-5, 5]}
    output: {range: [-1, 1]}
    setpoint: 0.5
    controller: flexible
    model: {kind: first_order, gain: 1, time_constant: 2.75, dead_time: 5}
    tuning: {lambda: 1.5}
    auxiliary:
      high:
        output: {range: [-1, 1]}
        rest: 0
        model: {kind: second_order, gain: 2, time_constants: [6, 17], dead_time: 10}
        share: %s
        start: 0.25
        lambda: 0.56
        filter: 30.2
    simulation:
      plant: {kind: second_order, gain: 1, time_constants: [2, 2], dead_time: 4}
      initial: {pv: 0, output: 0}
      duration: 450
      events: [{at: 100, setpoint: 0.75}, {at: 250, setpoint: 1.5}]
"""


@pytest.mark.parametrize(("share", "expected"), [(1, (8.45, 1.522, 0.590, 0.455)), (0, (14.11, 1.685, 1, 0.25))])
def test_simulate_gives_the_published_figures(tmp_path, share, expected):
    (tmp_path / "example.yaml").write_text(EXAMPLE % share)
    result = cli("simulate", tmp_path / "example.yaml", "--csv", tmp_path / "trace.csv")
    assert result.returncode == 0, result.stderr
    with open(tmp_path / "trace.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if float(row["time"]) >= 250]
    pv = np.array([float(row["pv"]) for row in rows])
    reached = abs(pv - 1.5).sum() * 0.05, pv.max(), float(rows[-1]["output"]), float(rows[-1]["high"])
    assert reached == pytest.approx(expected, rel=0.03)
