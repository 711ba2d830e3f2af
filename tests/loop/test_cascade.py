import itertools
import math

import pytest

from tests.loop.hand import PERIOD, fixed, hands, largest_move
from tests.rig import merged


class Cascade:
    """A level whose outflow follows a valve, which gives 0.8 of flow for each unit."""

    def __init__(self, folder):
        level = merged(fixed(gains={"kp": -2, "ki": -0.2}), {"output": None}) | {"output": {"loop": "flow"}}
        flow = fixed(2, mode="cascade", model=None, gains={"kp": 0.5, "ki": 3})
        self.level, self.flow = hands(folder, {"flow": flow, "level": level}).values()
        self.flow.pv = self.outflow = self.inflow = 32.0
        self.broken = False

    def run(self, seconds):
        for _ in range(round(seconds / PERIOD)):
            self.flow.pv = math.nan if self.broken else self.outflow
            self.level.scan()
            self.flow.scan()
            self.outflow += (0.8 * self.flow.output - self.outflow) * 0.3
            self.level.pv += 0.1 * (self.inflow - self.outflow) * PERIOD


@pytest.fixture
def cascade(tmp_path):
    cascade = Cascade(tmp_path)
    cascade.run(1)
    return cascade


def test_it_starts_at_rest_and_cancels_a_load(cascade):
    assert cascade.flow.writes == pytest.approx([40] * 10)
    cascade.inflow = 48
    cascade.run(150)
    assert (cascade.level.pv, cascade.flow.sample.setpoint, cascade.flow.output) == pytest.approx(
        (50, 48, 60), abs=0.01
    )
    assert cascade.level.sample.status == "ok"


@pytest.mark.parametrize("order", list(itertools.permutations(["level manual", "flow manual", "flow auto"])))
def test_modes_change_in_any_order_without_a_bump(cascade, order):
    cascade.inflow = 34
    for change in [*order, "flow cascade", "level auto"]:
        name, mode = change.split()
        getattr(cascade, name).loop.set_mode(mode)
        cascade.run(3)
    assert largest_move(cascade.flow.writes) < 0.15
    cascade.run(150)
    assert cascade.level.pv == pytest.approx(50, abs=0.01)


def test_the_outer_loop_tracks_the_flow_while_the_inner_is_in_manual(cascade):
    cascade.flow.loop.set_mode("manual")
    cascade.flow.loop.set_output(45.0)
    cascade.run(10)
    assert cascade.level.sample.output == pytest.approx(36)
    assert "flow is in manual" in cascade.level.sample.status
    cascade.flow.writes = [45]
    cascade.flow.loop.set_mode("cascade")
    cascade.run(0.3)
    assert largest_move(cascade.flow.writes) < 0.2


def test_the_outer_loop_stands_still_while_the_inner_has_a_fault(cascade):
    cascade.broken, cascade.inflow = True, 36
    cascade.run(20)
    assert cascade.level.sample.output == pytest.approx(32)
    assert "flow has a fault" in cascade.level.sample.status
    cascade.broken = False
    cascade.run(150)
    assert cascade.level.pv == pytest.approx(50, abs=0.01)


def test_the_outer_loop_does_not_wind_up_on_a_saturated_valve(cascade):
    cascade.inflow = 82  # the open valve gives 80
    cascade.run(100)
    assert cascade.flow.sample.saturated
    assert cascade.level.pv > 60
    assert cascade.flow.sample.setpoint < 82


def test_the_outer_loop_in_manual_sets_the_flow(cascade):
    cascade.level.loop.set_mode("manual")
    cascade.level.loop.set_output(36.0)
    cascade.run(10)
    assert cascade.outflow == pytest.approx(36, abs=0.01)


def test_going_back_to_cascade_between_two_outer_scans_keeps_the_inner_setpoint(cascade):
    cascade.flow.loop.set_mode("auto")
    cascade.level.scan()
    cascade.flow.loop.set_setpoint(45.0)
    cascade.flow.scan()
    cascade.flow.loop.set_mode("cascade")
    cascade.flow.scan()
    assert cascade.level.scan().output == pytest.approx(45)


def test_the_outer_loops_manual_output_outlasts_a_fault_of_the_inner(cascade):
    cascade.level.loop.set_mode("manual")
    cascade.level.loop.set_output(36.0)
    cascade.broken = True
    cascade.flow.pv = math.nan
    cascade.flow.scan()
    cascade.run(3)
    cascade.broken = False
    cascade.run(10)
    assert cascade.outflow == pytest.approx(36, abs=0.01)
