"""Tuning for a valve that rests, an output in whole counts, and a relay."""

import re
from dataclasses import replace

import pytest

from steadyloop import FirstOrder, Infeasible, Integrating, Limits, SecondOrder
from steadyloop.tuning.problem import Auxiliary, Problem, Stage
from steadyloop.tuning.tune import solve
from tests.tuning import field

MODELS = [Integrating(0.01, 3), FirstOrder(1, 100, 8), SecondOrder(1, (150, 20), 4)]


def rests(min_move):
    return {"stages": (Stage("output.min_move", error=min_move),)}


def pulses(cycle):
    return {"stages": (Stage("output.pulse.cycle", delay=cycle, pulse_span=100),)}


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.kind)
@pytest.mark.parametrize("controller", ["ip", "smith", "pid"])
@pytest.mark.parametrize("actuator", [rests(1.5), pulses(20)], ids=["rests", "pulses"])
def test_the_peaks_cover_what_the_actuator_adds_and_not_much_more(model, controller, actuator):
    tuning = solve(Problem(model=model, controller=controller, period=1, load_step=10, setpoint_step=3, **actuator))
    found = field.peaks(tuning, 0, rest=405, scans=900, copies=4)
    assert all(peak <= getattr(tuning.peaks, name) for name, peak in found.items()), (found, tuning.peaks)
    assert found["deviation"] > 0.5 * tuning.peaks.deviation


def test_gains_that_are_blind_to_pulses_break_the_limit_that_these_keep():
    problem = Problem(model=MODELS[0], period=1, load_step=10, limits=Limits(deviation=9), weights="averaging")
    tuning = solve(replace(problem, **pulses(15)))
    blind = replace(tuning, law=solve(problem).law)
    kept, broken = (field.peaks(each, 0, rest=400, scans=900)["deviation"] for each in (tuning, blind))
    assert kept <= 9 < broken


@pytest.mark.parametrize(("words", "actuator"), [("min_move", rests(5)), ("pulse.cycle", pulses(30))])
def test_a_refusal_names_the_actuator_and_its_advice_works(words, actuator):
    problem = Problem(model=MODELS[0], period=1, load_step=10, limits=Limits(deviation=1, sensitivity=2), **actuator)
    with pytest.raises(Infeasible, match=f"these limits could be kept.*{words}") as caught:
        solve(problem)
    assert not solve(replace(problem, limits=caught.value.nearest)).broken


def test_a_rate_limit_holds_for_an_output_in_whole_counts():
    problem = Problem(model=MODELS[0], period=1, load_step=10, weights="tight", limits=Limits(output_rate=0.28))
    tuning = solve(replace(problem, pv_noise=0.01, choose_filter=True, output_step=0.1))
    assert field.peaks(tuning, 0, scans=600)["output_rate"] == pytest.approx(0.2) == tuning.peaks.output_rate
    with pytest.raises(Infeasible) as caught:
        solve(replace(tuning.problem, limits=Limits(output_rate=0.28, deviation=1.8)))
    assert not solve(
        replace(tuning.problem, limits=Limits(deviation=1.8, output_rate=caught.value.tightest.output_rate))
    ).broken


@pytest.mark.parametrize(
    ("actuator", "words"),
    [
        (rests(1), "cannot be promised.*min_move"),
        ({"pv_noise": 0, "output_step": 1}, "cannot be promised.*one count"),
        (pulses(10), "share of time on"),
    ],
)
def test_a_rate_limit_that_jumps_break_is_not_promised(actuator, words):
    problem = Problem(model=MODELS[1], period=1, load_step=10, limits=Limits(output_rate=0.5), **actuator)
    assert any(re.search(words, warning) for warning in solve(problem).warnings)
    assert not any("output_rate" in warning for warning in solve(replace(problem, limits=Limits())).warnings)


@pytest.mark.parametrize("controller", ["pid", "flexible"])
@pytest.mark.parametrize("cause", [rests(1), pulses(10), {"pv_noise": 0.1}])
def test_a_loop_with_no_design_step_gets_its_bands(controller, cause):
    helper = Auxiliary(model=FirstOrder(2, 200, 30), output_range=(0, 100), rest=0)
    more = {"output_range": (0, 100), "high": helper} if controller == "flexible" else {}
    tuning = solve(Problem(model=MODELS[1], controller=controller, period=1, choose_filter=True, **more, **cause))
    assert 0 < tuning.bands.pv < 10 and tuning.margins.sensitivity < 2.1
