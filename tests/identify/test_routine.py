"""Models from records of normal running."""

import numpy as np
import pytest

from steadyloop.control.models import FirstOrder, Integrating, SecondOrder
from steadyloop.identify.fit import Unidentifiable, fit
from tests.identify.plants import parameters, record
from tests.identify.running import TROUBLES, running
from tests.simulation.past import inflow, under_pi


def is_within(found, model, fraction):
    return found.model.kind == model.kind and parameters(model) == pytest.approx(parameters(found.model), rel=fraction)


def test_five_setpoint_changes_give_the_model():
    results = [(fit(**columns), model) for model, columns in map(running, range(100, 110))]
    assert sum(is_within(found, model, 0.2) for found, model in results) >= 9  # the benchmark has more loops
    assert all(is_within(found, model, found.uncertainty) for found, model in results)
    assert np.median([found.uncertainty for found, _ in results]) < 0.3


@pytest.mark.parametrize(("seed", "trouble"), list(enumerate(TROUBLES, 1)))
def test_a_troubled_record_gives_a_model_that_is_as_good_as_it_says(seed, trouble):
    model, columns = running(seed, trouble)
    found = fit(**columns)
    assert is_within(found, model, found.uncertainty)
    assert found.uncertainty < 0.6 or trouble == "strong load"
    assert not found.contradicts(model)


@pytest.mark.parametrize("trouble", [None, "load steps", "dead band", "slow log", "no setpoint column"])
@pytest.mark.parametrize("seed", range(3))
def test_without_a_setpoint_change_there_is_no_model_and_it_says_what_would_help(seed, trouble):
    with pytest.raises(Unidentifiable, match=r"shows the controller.*(setpoint changes|--setpoint)"):
        fit(**running(seed, trouble, changes=0)[1])


def test_a_flow_that_is_logged_too_slowly_is_refused_for_that():
    with pytest.raises(Unidentifiable, match="faster than the samples, 5 min apart"):
        fit(**{name: values[::300] for name, values in running(13, rows=60_000)[1].items()})


def test_steps_in_manual_under_a_wandering_load():
    model, random = FirstOrder(2, 40, 8), np.random.default_rng(1)
    output = np.repeat(random.uniform(44, 56, 6), 1200)
    time, _, pv = record(model, output + random.normal(0, 0.03, len(output)).cumsum(), 1, noise=0.1)
    found = fit(time, output, pv)
    assert is_within(found, model, 0.1) and found.uncertainty < 0.2


def test_steps_behind_a_rate_limit_are_a_test_in_manual():
    model = Integrating(-0.02, 3)
    output = 50.0 + np.repeat([0, 1, 0, -1, 0, -1, 0, 1, 0], [28, 10, 17, 10, 77, 10, 22, 10, 65]).cumsum()
    found = fit(*record(model, output, 1, noise=0.02))
    assert is_within(found, model, 0.2) and not found.parts


def test_a_week_of_a_level_under_a_daily_cycle_and_storms():
    time = np.arange(0, 7 * 86400, 60.0)
    setpoint = np.repeat([50.0, 55, 50, 46, 52, 47], len(time) // 6)
    pv, output, _ = under_pi(inflow(time), 60, -3, -0.001, gain=-0.0005, setpoints=setpoint)
    assert fit(time, output, pv, setpoint=setpoint).model.gain == pytest.approx(-0.0005, rel=0.1)


def test_a_setpoint_that_tracks_the_pv_and_a_loggers_zeros_are_no_setpoint_changes():
    model, columns = running(1)
    columns["output"][:600], columns["setpoint"][:600] = 50, columns["pv"][:600]
    for name in ("output", "pv", "setpoint"):
        columns[name][3000:3004] = 0
    found = fit(**columns)
    assert is_within(found, model, 0.1) and len(found.parts) == 6  # with the return to auto


def test_what_a_record_rules_out():
    model, columns = running(1)
    found, (gain, lag, dead_time) = fit(**columns), parameters(model)
    near = [FirstOrder(1.15 * gain, 0.9 * lag, dead_time), SecondOrder(gain, (lag, 2), dead_time - 2)]
    far = [FirstOrder(*np.multiply([gain, lag, dead_time], by)) for by in ([2, 1, 1], [1, 2, 1], [1, 1, 3], [-1, 1, 1])]
    assert not any(map(found.contradicts, near))
    assert all(map(found.contradicts, [*far, Integrating(3 * gain / lag, dead_time)]))
