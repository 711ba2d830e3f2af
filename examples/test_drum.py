"""Test a configuration on a plant of your own. Copy this file, and replace `Drum`. Run it with `pytest`."""

import math
import random
from pathlib import Path

import pytest

from steadyloop import Simulation


class Drum:
    """A horizontal drum, 2 m across and 5 m long. Flows are in m³/h, and the level is in % of the diameter."""

    def __init__(self):
        self.level, self.inflow = 50.0, 72.0
        self._noise = random.Random(1)

    def reading(self):
        return self.level + self._noise.gauss(0, 0.05)

    def advance(self, position, seconds):
        outflow = 180 * 50 ** (position / 100 - 1) if position else 0.0  # an equal-percentage valve
        height = self.level / 50
        surface = 5 * 2 * math.sqrt(max(height * (2 - height), 0.01))
        self.level += 50 * (self.inflow - outflow) / 3600 * seconds / surface


@pytest.fixture
def sim():
    return Simulation(Path(__file__).with_name("drum.yaml"))


def run(sim, drum, minutes, *, tripped=False, transmitter_works=True):
    """Gives the valve's last position."""
    end = sim.time + 60 * minutes
    while sim.time < end:
        reading = drum.reading() if transmitter_works else None
        position = sim.step({"level.pv": reading, "level.track.when": tripped})["level.output"]
        drum.advance(position, sim.period)
    return position


@pytest.mark.parametrize("inflow", [54, 90, 150])
def test_the_level_rides_out_a_change_of_inflow(sim, inflow):
    drum = Drum()
    run(sim, drum, 5)
    drum.inflow = inflow
    run(sim, drum, 300)
    assert sim.broken == []
    assert drum.level == pytest.approx(50, abs=2)


def test_a_short_trip_closes_the_valve_and_the_level_recovers(sim):
    drum = Drum()
    run(sim, drum, 5)
    assert run(sim, drum, 2, tripped=True) == 0
    run(sim, drum, 300)
    assert sim.broken == []


def test_a_dead_transmitter_holds_the_valve_and_raises_an_alarm(sim):
    drum = Drum()
    before = run(sim, drum, 5)
    assert run(sim, drum, 1, transmitter_works=False) == before
    assert [alarm["alarm"] for alarm in sim.alarms if alarm["active"]] == ["bad_pv"]


def test_the_drum_runs_over_if_it_is_left_in_manual(sim):
    drum = Drum()
    sim.set("level", mode="manual", output=20)
    run(sim, drum, 15)
    assert any("high_high" in sentence for sentence in sim.broken)
