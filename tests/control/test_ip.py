"""What the ip and the smith controller both promise."""

import math

import pytest

from steadyloop import FirstOrder, Integrating, SecondOrder
from steadyloop.control.build import build_controller
from steadyloop.control.law import Law
from tests.control.bench import in_manual

PERIOD = 0.1
LAWS = [
    Law("ip", 2, 0.5),
    Law("ip", 2, 0.5, pv_filter=1),
    Law("smith", 2, 0.5, pv_filter=0.3, model=FirstOrder(1, 5, 1.03)),
    Law("smith", 2, 0.5, model=SecondOrder(1, (5, 5), 1.03)),
    Law("smith", 2, 0.5, model=Integrating(0.2, 1.03)),
]
every_law = pytest.mark.parametrize("law", LAWS)


def started(law, output_range=(0, 100)):
    controller = build_controller(law, PERIOD, output_range)
    controller.reset(pv=50, output=40)
    return controller


def test_the_law():
    controller = started(Law("ip", kp=2, ki=0.5))
    assert controller.step(53, 51) == pytest.approx(40 + 0.5 * PERIOD * 2 - 2 * 1)
    assert controller.step(51, 51, feedforward=3) == pytest.approx(41.1)


def test_the_filter_has_its_time_constant():
    controller = started(Law("ip", kp=1, ki=0, pv_filter=1))
    assert [controller.step(50, 51) for _ in range(10)][-1] == pytest.approx(40 - (1 - math.exp(-1)))


@every_law
def test_a_steady_state_stays(law):
    controller = started(law)
    assert [controller.step(50, 50) for _ in range(500)] == pytest.approx([40] * 500, abs=1e-9)


@every_law
def test_the_first_step_moves_by_integral_action_alone(law):
    assert started(law).step(60, 50) == pytest.approx(40 + 0.5 * PERIOD * 10)


@every_law
def test_no_bump_from_manual(law):
    controller = started(law)
    for _ in range(2000):
        in_manual(controller, 70, 25)
    assert [controller.step(70, 70) for _ in range(50)] == pytest.approx([25] * 50, abs=1e-6)


@every_law
@pytest.mark.parametrize("stuck_at", [None, 45])
def test_no_windup_under_a_clamp_or_a_failed_write(law, stuck_at):
    controller = started(law)
    for _ in range(3000):
        output = controller.step(60, 50)
        if stuck_at:
            controller.feed_back(stuck_at)
    assert output == pytest.approx(45.5 if stuck_at else 100)
    assert controller.step(40, 50) == pytest.approx((stuck_at or 100) - 0.5)


@every_law
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_value_that_is_not_finite_holds_the_output(law, bad):
    controller = started(law)
    assert [controller.step(50, bad), controller.step(bad, 50), controller.step(50, 50, bad)] == [40] * 3
    assert [controller.step(50, 50) for _ in range(50)] == pytest.approx([40] * 50, abs=1e-9)
    with pytest.raises(ValueError, match="pv"):
        controller.reset(bad, 40)


@every_law
def test_after_a_gap_it_acts_on_the_change_since_the_last_pv(law):
    controller = started(law)
    for _ in range(20):
        controller.step(50, math.nan)
    assert controller.step(50, 51) < 39.9


def test_new_gains_take_over_without_a_bump():
    old, new = started(Law("ip", 2, 0.5)), build_controller(Law("ip", 20, 1), PERIOD)
    output = old.step(55, 52)
    new.take_over(old)
    assert new.step(55, 52) == pytest.approx(output + 1 * PERIOD * 3)


@pytest.mark.parametrize(
    ("key", "law", "period", "output_range"),
    [
        ("period", LAWS[0], 0, None),
        ("output_range", LAWS[0], 1, (100, 0)),
        ("output_range", LAWS[0], 1, (0, math.nan)),
        ("output_range", LAWS[0], 1, 100),
        ("controller", Law("pi", 1, 1), 1, None),
        ("model", Law("smith", 1, 1), 1, None),
    ],
)
def test_bad_arguments_are_named(key, law, period, output_range):
    with pytest.raises(ValueError, match=f"^{key} "):
        build_controller(law, period, output_range)
