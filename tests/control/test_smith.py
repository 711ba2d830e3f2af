"""The predictor, against a simulated process."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from steadyloop import FirstOrder, Integrating, SecondOrder
from steadyloop.control.build import build_controller
from steadyloop.control.law import Law
from steadyloop.control.predictor import Predictor
from tests.tuning.reference import Plant, state_space

PERIOD = 0.1
MODELS = [Integrating(0.3, 2.03), FirstOrder(2, 4, 1.27), SecondOrder(2, (0.5, 4), 3), SecondOrder(2, (2, 2), 0.04)]


class Loop:
    """A controller on a process that is at rest at a PV of 50 and an output of 40."""

    def __init__(self, law, model):
        self.plant = Plant(state_space(model), model.dead_time, PERIOD, 1)
        self.controller = build_controller(law, PERIOD)
        self.controller.reset(50, 40)
        self.pvs, self.outputs = [50.0], [40.0]

    def run(self, scans, setpoint, feedforward=0.0):
        for scan in range(scans):
            self.outputs.append(self.controller.step(setpoint, self.pvs[-1], feedforward * (scan == 0)))
            self.pvs.append(50 + float(self.plant.advance(np.array([self.outputs[-1] - 40]))[-1][0]))
        return self


def smith(model):
    return Law("smith", 1.0, 0.25, model=model)


@pytest.mark.parametrize("model", MODELS)
def test_the_lead_is_exact_at_any_dead_time(model):
    predictor = Predictor(model, PERIOD)
    now, late = (Plant(state_space(model), delay, PERIOD, 1) for delay in (0, model.dead_time))
    for output in np.random.default_rng(0).normal(size=(200, 1)):
        predictor.advance(output[0])
        assert predictor.lead == pytest.approx((now.advance(output)[-1] - late.advance(output)[-1])[0], abs=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_a_true_model_hides_the_dead_time_from_a_setpoint_step(model):
    without = Loop(Law("ip", 1.0, 0.25), replace(model, dead_time=0)).run(300, 55)
    assert Loop(smith(model), model).run(300, 55).outputs == pytest.approx(without.outputs, abs=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_no_offset_after_a_load_on_a_process_unlike_the_model(model):
    loop = Loop(smith(model), replace(model, gain=1.1 * model.gain, dead_time=1.1 * model.dead_time))
    loop.plant.load = -10
    loop.run(2500, 50)
    assert (loop.pvs[-1], loop.outputs[-1]) == pytest.approx((50, 50), abs=1e-6)


def test_an_integrating_model_stays_bounded():
    predictor = Predictor(Integrating(0.3, 2.03), PERIOD)
    for output in (70 + np.random.default_rng(0).normal(size=200_000)).tolist() + [70.0] * 30:
        predictor.advance(output)
    assert predictor.lead == pytest.approx(0.3 * 2.03 * 70, abs=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_feedforward_is_not_fed_to_the_model(model):
    controller = build_controller(smith(model), PERIOD)
    controller.reset(50, 40)
    assert controller.step(50, 50, feedforward=10) == pytest.approx(50)
    assert [controller.step(50, 50) for _ in range(100)] == pytest.approx([50] * 100)


@pytest.mark.parametrize("model", MODELS)
def test_taking_over_with_the_same_law_changes_nothing(model):
    plain, retuned = (Loop(smith(model), model).run(35, 55) for _ in range(2))
    new = build_controller(smith(model), PERIOD)
    new.take_over(retuned.controller)
    retuned.controller = new
    assert retuned.run(200, 55).outputs == pytest.approx(plain.run(200, 55).outputs, abs=1e-9)


@pytest.mark.parametrize(("old", "new"), list(product(MODELS, MODELS)))
@pytest.mark.parametrize("scans", [0, 35])
def test_a_new_model_takes_over_without_a_bump(old, new, scans):
    new = replace(new, gain=1.2 * new.gain, dead_time=0.8 * new.dead_time)
    loop = Loop(smith(old), new).run(scans, 55)
    controller = build_controller(smith(new), PERIOD)
    controller.take_over(loop.controller)
    loop.controller = controller
    moves = abs(np.diff(loop.run(1500, 55 if scans else 50).outputs))
    assert moves[scans:].max() <= 1.5 * moves[:scans].max(initial=0) + 1e-9
    assert loop.pvs[-1] == pytest.approx(55 if scans else 50, abs=1e-4)


@pytest.mark.parametrize(
    "new", [Integrating(0.3, 150.03), FirstOrder(2, 3, 150), FirstOrder(2, 90, 250), SecondOrder(2, (20, 60), 400.05)]
)
def test_after_a_retune_a_long_dead_time_is_predicted_as_if_the_new_model_had_run_all_along(new):
    old, retuned, all_along = (Predictor(model, PERIOD) for model in (FirstOrder(1, 50, 400), new, new))
    outputs = 10 * np.sign(np.sin(np.arange(3900) / 300)) + np.random.default_rng(0).normal(size=3900)
    for output in outputs.tolist():
        old.advance(output)
        all_along.advance(output)
    retuned.take_over(old)
    for _ in range(5000):
        assert abs(retuned.lead - all_along.lead) < 0.02  # of a swing of 40
        retuned.advance(5.0)
        all_along.advance(5.0)
