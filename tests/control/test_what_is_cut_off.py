"""A limit, a gap or a retune leaves nothing behind in any controller."""

import math
import random
from dataclasses import replace

import pytest

from steadyloop import FirstOrder, Integrating
from steadyloop.control.arithmetic import towards
from steadyloop.control.build import build_controller
from steadyloop.control.controller import CONTROLLER, NOBODY
from steadyloop.control.law import AuxiliaryLaw, Law
from steadyloop.loop.measure.gaps import Gaps
from tests.control.bench import Bench

HEATER = FirstOrder(1.5, 30, 2)
STEAM = AuxiliaryLaw(FirstOrder(2, 60, 5), 1, 20, 10, share=0, start=50, rest=0, output_range=(0, 100))
LAWS = {
    "ip": Law("ip", -7, -0.7),
    "pid": Law("pid", -7, -0.7, -5),
    "smith": Law("smith", 7, 0.7, model=HEATER),
    "flexible": Law("flexible", 7, 0.7, model=HEATER, high=STEAM),
}
every_law = pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)


def started(law, period=0.1):
    controller = build_controller(law, period, (0, 100))
    controller.reset(50, 40)
    return controller


def limited(controller, pvs, most, output=40.0):
    for pv in pvs:
        output = towards(output, controller.step(50, pv), most)
        controller.feed_back(output)
    return output


@every_law
@pytest.mark.parametrize("period", [0.1, 1])
@pytest.mark.parametrize("wild", [0, 100])
@pytest.mark.parametrize("most", [math.inf, 0.5])
@pytest.mark.parametrize("gap", [0, 2])
def test_one_wrong_reading_is_taken_back(law, period, wild, most, gap):
    output = limited(started(law, period), [50, wild, *[math.nan] * gap, *[50] * 40], most)
    assert output == pytest.approx(40, abs=8 if law.model else 4)  # a predictor expects the PV to answer the blip


@every_law
@pytest.mark.parametrize("pvs", [(0, None, 50, 50), (None, 0, 50, 50), (None, 57, 57, 57)])
def test_a_wrong_reading_beside_a_long_gap_is_taken_back_too(law, pvs):
    controller, gaps, output = started(law).controller, Gaps(0.1, (0, 100)), 40
    for pv in (50, *pvs, *pvs[-1:] * 5):
        for _ in range(8 if pv is None else 0):
            gaps.unseen += 1
            controller.wait()
            controller.feed_back(output, controller.auxiliary, NOBODY)
        if pv is not None:
            output = controller.step(50, pv, gaps.take(pv))
            controller.feed_back(output, controller.auxiliary, CONTROLLER)
    assert output == pytest.approx(40, abs=4.5)  # the integral moves 3.5 for a reading of 0


def test_a_gap_on_a_ramp_leaves_no_derivative_behind():
    def ramp(gap):
        pid = started(Law("pid", 2, 0, 8))
        pvs = [math.nan if scan in gap else 50 + 0.1 * min(scan, 60) for scan in range(150)]
        return [pid.step(50, pv) for pv in pvs]

    with_gap, without = ramp(range(30, 35)), ramp(())
    assert with_gap[35:] == pytest.approx(without[35:], abs=0.01)


@pytest.mark.parametrize("kd", [0, 1, 30])
@pytest.mark.parametrize("seed", range(3))
def test_a_new_kd_leaves_no_noise_behind(kd, seed):
    law, noise = Law("pid", 2, 0, 8), random.Random(seed)
    old, new = started(law), build_controller(replace(law, kd=kd), 0.1, (0, 100))
    for _ in range(50):
        old.step(50, 50 + noise.gauss(0, 0.2))
    new.take_over(old)
    assert limited(new, [50] * 300, math.inf) == pytest.approx(40, abs=0.01)


def test_two_lags_share_the_filters_time():
    controller = build_controller(Law("ip", 1, 0, pv_filter=2, filter_lags=2), 0.001)
    controller.reset(0, 0)
    assert [controller.step(0, -1) for _ in range(2000)][-1] == pytest.approx(1 - 3 * math.exp(-2), abs=1e-3)


@pytest.mark.parametrize(
    ("law", "model", "rate"),
    [
        (LAWS["ip"], Integrating(-0.05, 0.2), 3.5),
        (Law("ip", -2, -0.2), Integrating(-0.05, 0.2), 1.2),
        (LAWS["pid"], Integrating(-0.05, 0.2), 3.5),
        (Law("smith", 4, 0.4, model=HEATER), HEATER, 2),
    ],
)
def test_noise_against_the_rate_limit_costs_less_than_a_fifth_of_the_deviation(law, model, rate):
    def deviation(noise, seed):
        controller, draw = started(law), random.Random(seed)
        step = controller.step
        controller.step = lambda setpoint, pv: step(setpoint, round(pv + draw.gauss(0, noise), 2))
        bench = Bench(controller, [model], 0.1, pv=50.0, outputs=[40.0])

        def write(asked, last):
            return [towards(last[0], asked[0], rate * 0.1)]

        bench.run(30, 50, write=write)
        return abs(bench.run(80, 50, load=10, write=write)[:, 0] - 50).max()

    assert max(deviation(0.1, seed) for seed in range(5)) < 1.2 * deviation(0, 0)
