import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from steadyloop.control.build import build_controller
from steadyloop.control.law import Law
from steadyloop.control.models import FirstOrder
from tests.control.bench import Bench, in_manual

LAW = Law("pid", kp=2.0, ki=0.5, kd=3.0, derivative_filter=0.4, setpoint_weight=0.6)


def started(law=LAW, output_range=None, output=40.0):
    pid = build_controller(law, 0.1, output_range)
    pid.reset(50.0, output)
    pid.step(50.0, 50.0)
    return pid


def test_it_is_the_continuous_two_degree_pid_at_a_short_period():
    time = np.arange(0, 10, 0.001)
    setpoint, pv = np.minimum(time, 1), 1 - np.cos(1.3 * time)
    pid = build_controller(replace(LAW, pv_filter=0.2), 0.001)
    pid.reset(0.0, 0.0)
    outputs = [pid.step(*now) for now in zip(setpoint, pv, strict=True)]
    feedback = (np.polyadd(np.polymul([2, 0.5], [0.4, 1]), [3, 0, 0]), np.polymul([0.4, 1, 0], [0.2, 1]))
    expected = signal.lsim(([1.2, 0.5], [1, 0]), setpoint, time)[1] - signal.lsim(feedback, pv, time)[1]
    assert outputs == pytest.approx(expected, abs=0.02)


def test_a_setpoint_step_reaches_p_by_its_weight_and_never_d():
    assert started().step(51.0, 50.0) == pytest.approx(40 + 2 * 0.6 + 0.05)


@pytest.mark.parametrize("begin", [lambda pid: pid.reset(30.0, 70.0), lambda pid: in_manual(pid, 30.0, 70.0)])
def test_the_first_step_is_integral_action_alone(begin):
    pid = started()
    pid.step(50.0, 58.0)
    begin(pid)
    assert pid.step(40.0, 30.0) == pytest.approx(70 + 0.05 * 10)


def test_a_gap_in_the_pv_gives_no_derivative_kick():
    pid = started()
    for _ in range(99):
        pid.step(50.0, math.nan)
    assert pid.step(50.0, 51.0) == pytest.approx(40 - 2 * 1, abs=0.4)  # in one period, D would have added −6


@pytest.mark.parametrize("rate_limited", [False, True])
def test_a_derivative_pulse_that_was_cut_off_does_not_swing_back(rate_limited):
    pid = started(output_range=None if rate_limited else (0, 41))
    pid.step(50.0, 49.0)
    pid.feed_back(41.0)
    assert min(pid.step(50.0, 49.0) for _ in range(50)) >= 41.0


@pytest.mark.parametrize("sign", [1, -1])
def test_the_time_spent_at_a_limit_changes_nothing(sign):
    law = replace(LAW, kp=2.0 * sign, ki=0.5 * sign, kd=1.0 * sign)

    def recovery(duration):
        bench = Bench(build_controller(law, 0.1, (-1, 1)), [FirstOrder(sign, 5, 1)], 0.1)
        bench.run(duration, setpoint=3.0)
        return bench.run(60, setpoint=0.5)

    short, long = recovery(100), recovery(1000)
    assert short == pytest.approx(long, abs=1e-6)
    assert sign * long[0, 1] < 1 and long[-1, 0] == pytest.approx(0.5, abs=1e-3)


def test_new_gains_take_over_on_a_ramp_with_no_kick():
    old, fresh = started(), replace(LAW, kp=4.0, kd=9.0, setpoint_weight=1.0)
    for scan in range(1, 101):
        before = old.step(60.0, 50 + 0.1 * scan)
    new = build_controller(fresh, 0.1)
    new.take_over(old)
    moves = np.diff([before, *(new.step(60.0, 60 + 0.1 * scan) for scan in range(1, 20))])
    assert max(abs(moves)) <= 0.4 + 0.2 + 0.1  # P, half as much for the new kd, and I


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_value_that_is_no_number_moves_nothing_and_is_forgotten(bad):
    pid = started()
    assert [pid.step(50.0, bad), pid.step(bad, 50.0), pid.step(50.0, 50.0, bad)] == [40.0] * 3
    assert pid.step(50.0, 50.0) == 40
    assert pid.step(51.0, 49.0) == started().step(51.0, 49.0)
