"""The guard on noisy, quantised loops whose model is 15% wrong. benchmarks/guard.py has many more of them."""

import functools
import math
import random
from dataclasses import replace
from itertools import pairwise, product

import pytest

from benchmarks.upsets import RANGE, SETPOINT, Case, largest_held, limit, random_case, run, travel
from steadyloop import FirstOrder, Integrating, SecondOrder
from steadyloop.control.build import build_controller
from steadyloop.control.law import GuardLaw, Law
from steadyloop.tuning.guarding import largest_load

EVERY_KIND = pytest.mark.parametrize("seed", range(12))  # four kinds of model, and three controllers
CALM = Law("ip", kp=-0.2, ki=-0.0005, pv_filter=2)
TANK = Case(Integrating(-0.05, 1), Integrating(-0.045, 1.1), 0.25, 2, 0.1, room=20, time=22, law=CALM)


@functools.cache
def case_and_limit(seed):
    case = random_case(seed)
    return case, limit(case)


@pytest.mark.parametrize("seed", [0, 4, 8, 1])
def test_gentle_braking_holds_as_large_a_load_and_adds_no_travel_to_the_design_step(seed):
    case, most = case_and_limit(seed)
    hard = case.guarded_law()
    gentle = replace(hard, guard=replace(hard.guard, gentle=True))
    held = [largest_held(case, case.controller(law), most) for law in (hard, gentle)]
    assert held[1] >= 0.98 * held[0]
    travels = [travel(run(case, case.controller(law), case.design_step, duration=30)) for law in (hard, gentle)]
    assert travels[1] <= 1.02 * travels[0]


def test_gentle_braking_stops_a_storm_at_a_fraction_of_the_rate_with_no_alarm():
    laws = [replace(law := TANK.guarded_law(), guard=replace(law.guard, gentle=gentle)) for gentle in (False, True)]
    hard, gentle = (
        run(TANK, TANK.controller(law), 12, shape=lambda time: min(time / 10, 1), duration=30) for law in laws
    )
    rates = [max(abs(b[1] - a[1]) for a, b in pairwise(rows[::8])) for rows in (hard, gentle)]
    assert peak(gentle) < TANK.room and rates[1] < rates[0] / 4
    assert any(guarding for *_, guarding in hard) and not any(guarding for *_, guarding in gentle)


def peak(rows):
    return max(abs(distance) for distance, _, _ in rows)


def onsets(rows, level):
    return sum(a[2] < level <= b[2] for a, b in pairwise([(0, 0, 0), *rows]))


def test_flat_out_holds_what_the_formula_for_a_tank_says():
    tank = replace(TANK, plant=Integrating(-0.05), period=0.02)
    assert limit(tank) == pytest.approx(math.sqrt(2 * 20 * 2 / 0.05), rel=0.01)


@EVERY_KIND
def test_it_leaves_the_design_step_alone(seed):
    case, _ = case_and_limit(seed)
    assert run(case, case.guarded(), case.design_step) == run(case, case.controller(), case.design_step)


@EVERY_KIND
@pytest.mark.parametrize("declared", [True, False])
def test_it_holds_most_of_the_limit_and_comes_home_once(seed, declared):
    case, most = case_and_limit(seed)
    rows = run(case, case.guarded(declared), 0.8 * most, duration=12)
    side = math.copysign(1, case.direction * case.plant.gain)
    assert peak(rows) <= case.room and min(side * row[0] for row in rows) > -0.25 * case.room
    assert (onsets(rows, 1), onsets(rows, 2), rows[-1][2]) in ((1, 0, 0), (0, 0, 0))
    assert max(abs(b[1] - a[1]) for a, b in pairwise(rows)) <= case.max_rate * case.period * (1 + 1e-9)


@EVERY_KIND
def test_a_load_that_cannot_be_held_is_told_early_and_met_flat_out(seed):
    case, most = case_and_limit(seed)
    rows = run(case, case.guarded(), 1.4 * most)
    alarm = next(scan for scan, row in enumerate(rows) if row[2] == 2)
    crossing = next(scan for scan, row in enumerate(rows) if abs(row[0]) > case.room)
    assert (crossing - alarm) * case.period > 0.1 * case.time
    for a, b in pairwise(rows[alarm : alarm + (crossing - alarm) // 2]):
        assert b[1] in RANGE or -case.direction * (b[1] - a[1]) == pytest.approx(case.max_rate * case.period)


@pytest.mark.parametrize("seed", range(4))
def test_the_largest_load_is_held_either_way_and_is_no_timid_figure(seed):
    case, _ = case_and_limit(seed)
    load = largest_load(case.guarded_law(), case.period, SETPOINT, case.output, RANGE)
    assert load > 0.6 * limit(replace(case, plant=case.model))
    for direction, share in product((1, -1), (0.7, 1)):
        assert peak(run(replace(case, direction=direction), case.guarded(), share * load, seed=5)) <= case.room


UPSETS = {
    "a ramp": {"shape": lambda time: min(time / 2, 1)},
    "a pulse": {"shape": lambda time: time < 2},
    "a second upset": {"shape": lambda time: 0.7 + 0.2 * (time > 0.7)},
    "a lost PV": {"lost": lambda time: 0.5 < time < 0.6},
    "a flaky PV": {"lost": lambda time: math.sin(200 * time) > 0.95},
}


@pytest.mark.parametrize("upset", UPSETS)
def test_other_upsets(upset):
    size = 0.8 * limit(TANK)
    assert peak(run(TANK, TANK.guarded(), size, **UPSETS[upset])) <= TANK.room
    assert peak(run(TANK, TANK.controller(), size, **UPSETS[upset])) > 2 * TANK.room


@pytest.mark.parametrize("change", [{"room": 4}, {"output": 10}, {"max_rate": 100}], ids=str)
def test_a_narrow_band_a_valve_near_its_end_and_a_very_fast_one(change):
    case = replace(TANK, **change)
    assert peak(run(case, case.guarded(), 0.8 * limit(case), duration=20)) <= case.room


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("room", [1.5, 20])
def test_noise_alone_overrides_nothing(room, declared):
    case = replace(TANK, room=room)
    assert not onsets(run(case, case.guarded(declared), 0, duration=60, quiet=0), 1)


@pytest.mark.parametrize("seed", range(4))
def test_the_counts_of_a_quiet_sensor_override_nothing_though_nobody_declared_them(seed):
    heater = SecondOrder(0.6, (140, 17), 0)
    case = Case(heater, heater, 1, 2, 0.04, room=4.5, time=100, law=Law("ip", kp=3, ki=0.03, pv_filter=10))
    controller = case.guarded(declared=False)
    step = controller.step
    controller.step = lambda setpoint, pv: step(setpoint, pv - (pv + seed / 12) % 0.32 + 0.16)
    assert not onsets(run(case, controller, 10), 1)


@pytest.mark.parametrize("share", [1, -1, 1.5])
def test_a_setpoint_on_or_past_a_bound_stops_short_of_it_with_a_calm_valve_and_says_so(share):
    case = replace(TANK, law=replace(CALM, kp=-1, ki=-0.01))
    controller = case.guarded()
    step = controller.step
    controller.step = lambda setpoint, pv: step(setpoint + share * case.room, pv)
    rows, calm = run(case, controller, 0, duration=60), run(case, case.controller(), 0, duration=60)
    assert 0.9 * case.room < abs(rows[-1][0]) <= peak(rows) < case.room and rows[-1][2] == 1
    assert travel(rows[-1000:]) < 1.5 * travel(calm[-1000:])
    step(SETPOINT, SETPOINT + rows[-1][0])
    assert not controller.guarding


def test_a_fast_valve_behind_a_wrong_dead_time_does_not_cycle():
    model, plant = FirstOrder(-1.1, 55, 20), FirstOrder(-0.93, 46, 17)
    case = Case(model, plant, 1, 40, 0.02, room=13, time=55, law=Law("ip", kp=-0.1, ki=-0.002))
    size = 0.8 * limit(case)
    rows = run(case, case.guarded(), size, duration=15)
    assert peak(rows) <= case.room and travel(rows) < 3 * size


def test_a_pv_past_its_bound_is_brought_back_at_once_and_the_alarm_ends():
    rows = run(TANK, TANK.guarded(), 1.1 * limit(TANK), duration=12)
    outside = [scan for scan, row in enumerate(rows) if row[0] < -TANK.room]
    assert all(b[1] == 0 or b[1] < a[1] for a, b in pairwise(rows[outside[0] : outside[len(outside) * 2 // 3]]))
    assert (onsets(rows, 2), rows[outside[-1] + round(TANK.time / 2 / TANK.period)][2]) == (1, 1)
    assert max(row[0] for row in rows) < TANK.room / 4


def test_a_reading_that_is_seldom_updated_still_shows_the_load():
    controller, held = TANK.guarded(), []
    step = controller.step

    def stale(setpoint, pv):
        held[:] = [*held, pv] if 0 < len(held) < 6 else [pv]
        return step(setpoint, held[0])

    controller.step = stale
    assert peak(run(replace(TANK, noise=0.005), controller, 0.7 * limit(TANK))) <= TANK.room


def test_new_gains_in_the_middle_of_an_override_go_on_with_it():
    controllers = [TANK.guarded(), replace(TANK, model=Integrating(-0.045, 1.5)).guarded()]

    class Retuned:
        scans, reset = 0, controllers[0].reset

        def step(self, setpoint, pv):
            self.scans += 1
            if self.scans == round(1.5 * TANK.time / TANK.period):
                assert controllers[0].guarding
                controllers[1].take_over(controllers[0])
                controllers.pop(0)
            output, self.guarding = controllers[0].step(setpoint, pv), controllers[0].guarding
            return output

    rows = run(TANK, Retuned(), 0.85 * limit(TANK))
    assert len(controllers) == 1 and peak(rows) <= TANK.room and onsets(rows, 1) == 1


SLOW = FirstOrder(1, 200, 2)
WILD = [(0,), (100,), (0, 0), (0, 100), (45, 0), (0, math.nan, 0), (0, 50, 0)]


@pytest.mark.parametrize("kind", ["ip", "smith", "pid"])
@pytest.mark.parametrize("period", [0.1, 1])
def test_one_or_two_wild_readings_change_nothing_wherever_they_come(kind, period):
    plain = Law(kind, kp=0.1, ki=0.001, model=SLOW)
    for wild, when in product(WILD, ("at the start", "after a gap", "at rest")):
        noise = random.Random(0)
        before = 0 if when == "at the start" else 20
        first, *readings = [noise.gauss(50, 0.01) for _ in range(before)] + [*wild] + [50.0] * 20
        if when == "at the start" and wild in ((0, 0), (0, math.nan, 0)):
            continue  # two that agree are all that it has to go on
        outputs = []
        for law in (plain, replace(plain, guard=GuardLaw(SLOW, 10, 90, max_rate=20))):
            controller = build_controller(law, period, RANGE, max_rate=20)
            controller.reset(first, 40)
            outputs.append([])
            for scan, pv in enumerate(readings, 1):
                if scan == before and when == "after a gap":
                    for _ in range(3):
                        controller.step(50, math.nan)
                outputs[-1].append((controller.step(50, pv), controller.guarding))
        assert outputs[0] == outputs[1], (wild, when)
