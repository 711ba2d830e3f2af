"""Verdicts on simulated loops whose fault is known, and on records as untidy as a plant's."""

import numpy as np
import pytest

from steadyloop.health.diagnosis import Known, diagnose
from tests.health.loops import FAULTS, TYPES, simulate

STICKY = simulate("flow", "stiction", 1, count=1500)


def verdict(time, setpoint, pv, output, kind="flow"):
    return diagnose(time, setpoint, pv, output, Known(integrating=kind == "level"))


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named_with_its_period(kind, fault):
    run = simulate(kind, fault, 4, wave="sine")  # about one run in 30 is missed: the benchmark has the rates
    found = verdict(*run.columns, kind)
    assert found.cause == fault
    assert not run.period or found.period == pytest.approx(run.period, rel=0.1)
    assert found.band == (pytest.approx(run.band, rel=0.5) if run.band else None)


@pytest.mark.parametrize("kind", TYPES)
def test_healthy_loops_are_left_in_peace(kind):
    assert [verdict(*simulate(kind, None, seed).columns, kind).summary for seed in range(4)] == ["No fault found"] * 4


@pytest.mark.parametrize(("kind", "seed"), [("level", 1025), ("temperature", 1046), ("temperature", 1059)])
def test_setpoint_steps_under_a_drifting_load_are_not_slips(kind, seed):
    assert verdict(*simulate(kind, None, seed).columns, kind).cause is None


@pytest.mark.parametrize("wave", ["square", "triangle"])
@pytest.mark.parametrize("kind", ["flow", "level"])
def test_a_load_with_corners_is_not_blamed_on_the_valve(kind, wave):
    assert verdict(*simulate(kind, "disturbance", 2, wave=wave).columns, kind).cause == "disturbance"


def without(columns, rows):
    return [np.delete(column, rows) for column in columns]


def spoilt(pv, rows, value):
    return np.where(np.isin(np.arange(len(pv)), rows), value, pv)


UNTIDY = {
    "a gap": lambda *columns: without(columns, slice(500, 700)),
    "uneven steps": lambda *columns: without(columns, np.random.default_rng(0).integers(0, 1500, 600)),
    "bad values": lambda t, sp, pv, op: (t, sp, spoilt(pv, range(0, 1500, 17), np.nan), op),
    "spikes": lambda t, sp, pv, op: (t, sp, spoilt(pv, [90, 800], -9999), op),
    "zeros in every column": lambda t, *others: (t, *(spoilt(each, [90, 800, 801, 802], 0) for each in others)),
    "no setpoint": lambda t, sp, pv, op: (t, None, pv, op),
    "a setpoint on another scale": lambda t, sp, pv, op: (t, 40 * sp, pv, op),
    "tiny units": lambda t, sp, pv, op: (t + 1.8e9, 1e-7 * sp, 1e-7 * pv, op),
    "the other action": lambda t, sp, pv, op: (t, sp, pv, 100 - op),
}


@pytest.mark.parametrize("change", UNTIDY)
def test_an_untidy_record_gets_the_same_verdict(change):
    found = verdict(*UNTIDY[change](*STICKY.columns))
    assert (found.cause, found.period) == ("stiction", pytest.approx(STICKY.period, rel=0.1))


def test_a_loggers_zeros_do_not_change_the_size_of_the_cycle():
    time, setpoint, pv, output = STICKY.columns
    clean, found = (verdict(time, setpoint, each, output) for each in (pv, spoilt(pv, [90, 400, 800, 1100], 0)))
    assert (found.cause, found.amplitude) == ("stiction", pytest.approx(clean.amplitude, rel=0.01))


def under_pi(setpoints, gain, lag, delay, kp, ki, pv=50.0, rest=(50.0, 50.0)):
    """A free valve and a linear process, which has the PV and the output of `rest`."""
    line, integral, rows, random = [rest[1]] * delay, rest[1], [], np.random.default_rng(0)
    for time, setpoint in enumerate(setpoints):
        reading = pv + random.normal(0, 0.01)
        demand = integral + kp * (setpoint - reading)
        integral += ki * (setpoint - reading) * (0 < demand < 100)
        line.append(min(max(demand, 0), 100))
        rows.append((time, setpoint, reading, line[-1]))
        pv += (rest[0] + gain * (line.pop(0) - rest[1]) - pv) * -np.expm1(-1 / lag)
    return np.transpose(rows)


@pytest.mark.parametrize("has_setpoint", [True, False])
@pytest.mark.parametrize("setpoints", [np.repeat([50, 50.3], [10, 110]), np.repeat([50, 51] * 3, 4000)], ids=len)
def test_ringing_after_setpoint_steps_is_no_disturbance(setpoints, has_setpoint):
    time, setpoint, pv, output = under_pi(setpoints, 0.1, 10, 3, kp=40, ki=1)
    assert verdict(time, setpoint if has_setpoint else None, pv, output).cause in ("tuning", None)


@pytest.mark.parametrize("has_setpoint", [True, False])
@pytest.mark.parametrize("kp", [2, 4, 8])
def test_a_heater_that_warms_up_has_no_fault(kp, has_setpoint):
    time, setpoint, pv, output = under_pi(np.repeat([50, 60], 400), 0.7, 150, 15, kp, kp / 120, pv=21, rest=(21, 0))
    assert verdict(time, setpoint if has_setpoint else None, pv, output).cause is None


def test_a_loop_that_went_bad_near_the_end_of_a_long_record():
    calm = simulate("flow", None, 2, count=9000)
    pv, output = (
        np.append(old, new - new.mean() + old[-1])
        for old, new in zip(calm.columns[2:], STICKY.columns[2:], strict=True)
    )
    assert verdict(np.arange(len(pv), dtype=float), None, pv, output).cause == "stiction"


def test_with_a_constant_output_a_cycle_comes_from_outside_and_calm_proves_nothing():
    time, random = np.arange(1000.0), np.random.default_rng(0)
    pv, output = 50 + random.normal(0, 0.1, 1000), np.full(1000, 40.0)
    assert verdict(time, None, pv + np.sin(time / 8), output).cause == "disturbance"
    assert verdict(time, None, pv, output).summary == "No verdict"


@pytest.mark.parametrize("rows", [0, 1, 29])
def test_too_short_a_record_gets_no_verdict(rows):
    found = verdict(*(column[:rows] for column in STICKY.columns))
    assert (found.judged, found.cause) == (False, None) and "needs 30" in found.advice
