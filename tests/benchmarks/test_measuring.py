"""The benchmarks' own arithmetic and instruments. No speed is judged here."""

import sys
import time

import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient

from benchmarks.figures import Figure, alternate
from benchmarks.rig.plant import READ_INPUTS, WRITE, Requests, serving
from benchmarks.rig.scans import Scans


def test_a_target_judges_the_median_and_a_ratio_pairs_the_rounds():
    assert Figure("x", "s", [1, 2, 9], most=2).met
    assert "MISSED: at least 3 s" in str(Figure("x", "s", [1, 2, 9], least=3))
    assert not Figure("x", "s", [1, 2, 3], "other", [2, 3, 1], most_ratio=0.6).met
    assert Figure("x", "s", [1, 2, 3], "other", [2, 3, 1], most_ratio=0.7).met


def test_each_contender_goes_first_in_turn():
    order = []
    alternate(2, a=lambda: order.append("a"), b=lambda: order.append("b"))
    assert order == ["a", "b", "b", "a"]


def test_a_skipped_period_and_a_late_write_both_count_as_misses():
    deadlines = np.array([0, 1, 3, 4, 5, 6, 7, 8, 9, 10, 11], float)
    log = [[(at + 0.1, READ_INPUTS, 2), (at + (1.05 if at == 5 else 0.3), WRITE, 2)] for at in deadlines]
    scans = Scans(1, deadlines, 0 * deadlines, Requests(log))
    assert scans.share_in_time == 0.8
    assert sorted(scans.read_to_write)[-2:] == pytest.approx([0.2, 0.95])


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_the_plant_stamps_requests_on_the_monotonic_clock():
    with serving() as plant, ModbusTcpClient("127.0.0.1", port=plant.port, timeout=30) as client:
        before = time.monotonic()
        client.write_registers(4, [1, 2, 3, 4])
        after = time.monotonic()
        assert client.read_holding_registers(4, count=4).registers == [1, 2, 3, 4]
        requests = plant.requests()
    assert requests.scans == 2
    assert before - 1e-4 < requests.writes[0] < after + 1e-4
