import math
from dataclasses import replace

import numpy as np
import pytest

from steadyloop.control.build import build_controller
from steadyloop.control.law import AuxiliaryLaw, Law
from steadyloop.control.models import FirstOrder, SecondOrder
from tests.control.bench import Bench, in_manual

PERIOD = 0.25
PRIMARY = FirstOrder(0.5, 3.0, 2.0)


def auxiliary(gain, rest, share=0.0, start=50.0):
    """On a range of 4 to 20, and tuned for λ = 3 s on the primary and 8 s on itself."""
    model = SecondOrder(gain, (3.0, 12.0), 5.0)
    return AuxiliaryLaw(model, 0.5 * 3 / (gain * 8), 12.0, 2.0, share, start, rest, (4.0, 20.0))


def controller(**sides):
    return build_controller(
        Law("flexible", 2.0, 2 / 3, model=PRIMARY, setpoint_weight=1.0, **sides), PERIOD, (0.0, 100.0)
    )


def bench(outputs=None, **sides):
    """At PV 60 with the primary at 50, so the primary alone reaches 35 to 85, and an auxiliary adds 2 a unit."""
    laws = [sides[side] for side in ("high", "low") if side in sides]
    outputs = outputs or [50.0, *(law.rest for law in laws)]
    loop = Bench(controller(**sides), [PRIMARY, *(law.model for law in laws)], PERIOD, 60.0, outputs)
    loop.run(PERIOD, 60.0)
    return loop


SIDES = [
    ("high", 2.0, 4.0, 95.0, [100, 9]),
    ("high", -2.0, 20.0, 95.0, [100, 15]),
    ("high", 2.0, 12.0, 95.0, [100, 17]),
    ("low", -2.0, 4.0, 25.0, [0, 9]),
    ("low", 2.0, 20.0, 25.0, [0, 15]),
    ("low", 2.0, 12.0, 25.0, [0, 7]),
]


@pytest.mark.parametrize(("side", "gain", "rest", "setpoint", "final"), SIDES)
def test_split_range_calls_on_the_auxiliary_only_past_the_limit(side, gain, rest, setpoint, final):
    loop = bench(**{side: auxiliary(gain, rest)})
    assert set(loop.run(50, 65.0)[:, 2]) == {rest}
    assert loop.run(200, setpoint)[-1] == pytest.approx([setpoint, *final], abs=0.01)
    assert loop.run(200, 60.0)[-1] == pytest.approx([60, 50, rest], abs=0.01)


def test_each_side_takes_its_share_beyond_its_start():
    loop = bench(high=auxiliary(2.0, 4.0, 0.8, 70.0), low=auxiliary(-2.0, 4.0, 0.4, 20.0))
    pv, primary, high, low = loop.run(200, 80.0)[-1]
    assert (pv, high, low) == pytest.approx((80, 4 + 0.8 * (primary - 70) * 3 / 32, 4)) and 70 < primary < 100
    pv, primary, high, low = loop.run(200, 38.0)[-1]
    assert (pv, high, low) == pytest.approx((38, 4, 4 + 0.4 * (20 - primary) * 3 / 32)) and 0 < primary < 20


def hold_auxiliary(asked, last):
    return [asked[0], last[1]]


@pytest.mark.parametrize("share", [0.0, 1.0])
@pytest.mark.parametrize(("setpoint", "write"), [(150.0, None), (0.0, None), (95.0, hold_auxiliary)])
def test_the_time_spent_out_of_reach_changes_nothing(share, setpoint, write):
    def recovery(duration):
        loop = bench(high=auxiliary(2.0, 4.0, share))
        loop.run(duration, setpoint, write=write)
        return loop.run(100, 60.0)

    short, long = recovery(200), recovery(1000)
    assert short == pytest.approx(long, abs=0.01)
    assert long[-1, 0] == pytest.approx(60, abs=0.1)


def test_a_slow_auxiliary_does_not_wind_the_demand_up():
    def slowly(asked, last):
        return [asked[0], min(max(asked[1], last[1] - 0.02), last[1] + 0.02)]

    rows = bench(high=auxiliary(2.0, 4.0)).run(400, 105.0, write=slowly)
    assert rows[:, 0].max() < 105.5 and rows[-1, 0] == pytest.approx(105, abs=0.01)


def test_the_primary_goes_on_without_a_dead_auxiliary_which_returns_with_no_bump():
    loop = bench(high=auxiliary(2.0, 4.0))
    loop.run(200, 95.0)
    assert loop.run(200, 70.0, write=hold_auxiliary)[-1] == pytest.approx([70, 50, 9], abs=0.01)
    rows = loop.run(400, 70.0)
    assert np.abs(np.diff([9, *rows[:, 2]])).max() < 0.05
    assert rows[-1] == pytest.approx([70, 70, 4], abs=0.01)


def test_a_dead_primary_returns_with_no_bump():
    loop = bench(high=auxiliary(2.0, 4.0))
    loop.run(300, 65.0, write=lambda asked, last: [last[0], asked[1]])
    assert loop.run(PERIOD, 65.0)[0, 1:] == pytest.approx([50 + 5 * PERIOD * 2 / 3, 4])


@pytest.mark.parametrize("outputs", [[100.0, 9.0], [99.999, 9.0], [100.0, 20.0], [30.0, 4.0]])
def test_a_restart_in_a_proper_steady_state_moves_nothing(outputs):
    rows = bench(outputs, high=auxiliary(2.0, 4.0, 0.3)).run(100, 60.0)
    assert rows == pytest.approx(np.tile([60, *outputs], (400, 1)), abs=0.002)


@pytest.mark.parametrize("tracked", [False, True])
def test_an_auxiliary_found_out_of_place_glides_home(tracked):
    loop = bench([40.0, 10.0], high=auxiliary(2.0, 4.0))
    if tracked:
        loop.controller.reset(0.0, 0.0)
        for _ in range(400):
            in_manual(loop.controller, 60.0, 40.0, [10.0])
    rows = loop.run(500, 60.0)
    assert np.abs(np.diff([[60, 40, 10], *rows], axis=0)).max() < 0.2
    assert np.abs(rows[:, 0] - 60).max() < 1.2  # a tenth of what the auxiliary gave
    assert rows[-1] == pytest.approx([60, 64, 4], abs=0.01)


@pytest.mark.parametrize("setpoint", [80.0, 105.0])
@pytest.mark.parametrize(("old", "new"), [((0.0, 50.0), (1.0, 50.0)), ((1.0, 20.0), (0.5, 90.0))])
def test_share_and_start_change_with_no_bump(setpoint, old, new):
    loop = bench(high=auxiliary(2.0, 4.0, *old))
    before = loop.run(600, setpoint)[-1]
    successor = controller(high=auxiliary(2.0, 4.0, *new))
    successor.take_over(loop.controller)
    loop.controller = successor
    rows = loop.run(600, setpoint)
    assert np.abs(np.diff([before, *rows], axis=0)).max() < 0.2
    assert rows[-1] == pytest.approx(bench(high=auxiliary(2.0, 4.0, *new)).run(600, setpoint)[-1], abs=0.01)


def test_a_new_model_takes_over_mid_move_with_no_kick():
    loop = bench(high=auxiliary(2.0, 4.0, 1.0))
    rows = loop.run(6, 70.0)
    successor = controller(high=replace(auxiliary(2.0, 4.0, 1.0), model=FirstOrder(4.0, 5.0, 20.0)))
    successor.take_over(loop.controller)
    assert successor.step(70.0, loop.pv) == pytest.approx(rows[-1, 1], abs=1.0)


def test_feedforward_that_cancels_a_load_is_left_alone():
    loop = bench(high=auxiliary(2.0, 4.0))
    outputs = [loop.controller.step(60.0, 60.0, move) for move in [10.0] + [0.0] * 100]
    assert outputs == pytest.approx([60.0] * 101)


def test_a_pv_that_is_no_number_holds_every_output():
    loop = bench(high=auxiliary(2.0, 4.0, 1.0))
    last = loop.run(3, 80.0)[-1]
    assert [loop.controller.step(80.0, math.nan), *loop.controller.auxiliary] == list(last[1:])
    assert loop.run(200, 80.0)[-1, 0] == pytest.approx(80)
