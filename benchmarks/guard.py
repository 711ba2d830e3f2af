"""The largest load that stays inside two bounds, on random noisy loops whose model is 15% wrong.

Loads are shares of the limit: the largest step that the valve holds by moving flat out as soon as the PV shows it.
"""

import time
from dataclasses import replace

from benchmarks.baselines.override import Override
from benchmarks.baselines.rules_of_thumb import simc
from benchmarks.figures import Figure
from benchmarks.upsets import RANGE, SETPOINT, largest_held, limit, random_case, run, travel
from steadyloop import FirstOrder, Infeasible, SecondOrder
from steadyloop.tuning.guarding import largest_load

#: Times are in units of the time that the valve needs to stop the largest load.
UPSETS = {
    "a ramp over that time": {"shape": lambda time: min(time, 1)},
    "a ramp four times as long": {"shape": lambda time: min(time / 4, 1)},
    "a pulse": {"shape": lambda time: time < 2},
    "a second step of 30% during the first": {"shape": lambda time: 0.7 + 0.3 * (time > 0.7)},
    "a step, with the PV lost for a tenth of that time": {"lost": lambda time: 0.6 < time < 0.7},
}
PLANTS = {
    "a band of 30 standard deviations each way": lambda case: replace(case, room=30 * case.noise),
    "a valve 10% from its end": lambda case: replace(case, output=50 - 40 * case.direction),
}
CONTROLLERS = {
    "guard": lambda case: case.guarded(),
    "the same gains alone": lambda case: case.controller(),
    "with a plain override": lambda case: Override(
        case.controller(), case.model.gain, case.room, case.max_rate * case.period, RANGE
    ),
    "SIMC": lambda case: case.controller(simc(_half_rule(case.model), case.period)),
}


def measure(folder, quick):
    for name, hard, count in (("usual", False, 48), ("hard", True, 24)):
        cases = list(_cases(4 if quick else count, hard))
        yield from _compared(f"{len(cases)} {name} loops", cases)
        yield from _promised(f"{len(cases)} {name} loops", cases)
    cases = list(_cases(4 if quick else 12, hard=False))
    yield Figure("largest_load with a true model and no uncertainty", "", [_nominal(case) for case, _ in cases])
    for name, options in UPSETS.items():
        yield Figure(f"held in {name}", "", [_held(case, case.guarded(), most, **options) for case, most in cases])
    for name, change in PLANTS.items():
        changed = [change(case) for case, _ in cases]
        yield Figure(f"held with {name}", "", [_held(case, case.guarded(), limit(case)) for case in changed])


def _cases(count, hard):
    for seed in range(count):
        try:
            case = random_case(seed, hard)
        except Infeasible:
            continue
        yield case, limit(case)


def _held(case, controller, most, **options):
    return largest_held(case, controller, most, duration=6, **options) / most


def _compared(title, cases):
    calm = [travel(run(case, case.controller(), case.design_step)) for case, _ in cases]
    for name, make in CONTROLLERS.items():
        ours, held = name == "guard", [_held(case, make(case), most) for case, most in cases]
        yield Figure(f"{title}, {name}: step held", "", held, least=0.9 if ours else None)
        if ours:
            yield Figure(f"{title}, {name}: the least", "", [min(held)], least=0.8)
        if name != "the same gains alone":
            moved = [travel(run(case, make(case), case.design_step)) for case, _ in cases]
            ratios = [a / b for a, b in zip(moved, calm, strict=True)]
            yield Figure(f"{title}, {name}: travel on the design step, over the gains' own", "", ratios)
            if ours:
                yield Figure(f"{title}, {name}: the most", "", [max(ratios)], most=1.05)


def _promised(title, cases):
    """The figure that `tune` prints, and the alarm."""
    shares, seconds, warnings, crossed, alarmed = [], [], [], 0, 0
    for case, most in cases:
        began = time.process_time()
        load = largest_load(case.guarded_law(), case.period, SETPOINT, case.output, RANGE)
        seconds.append(time.process_time() - began)
        shares.append(load / most)
        rows = run(case, case.guarded(), load)
        crossed += max(abs(row[0]) for row in rows) > case.room
        alarmed += any(row[2] == 2 for row in rows)
        rows = run(case, case.guarded(), 1.3 * most)
        crossing = next(scan for scan, row in enumerate(rows) if abs(row[0]) > case.room)
        alarm = next(scan for scan, row in enumerate(rows) if row[2] == 2)
        warnings.append(100 * (crossing - alarm) / (crossing - case.plant.dead_time / case.period))
    yield Figure(f"{title}: largest_load with 15% uncertainty", "", shares)
    yield Figure(f"{title}: time to find it", "s", seconds)
    yield Figure(f"{title}: cross a bound at largest_load", "loops", [crossed], most=0)
    yield Figure(f"{title}: raise the high alarm at largest_load", "loops", [alarmed])
    yield Figure(f"{title}: at 1.3 times the limit, share of the time to the bound left at the alarm", "%", warnings)


def _nominal(case):
    law = case.guarded_law()
    law = replace(law, guard=replace(law.guard, uncertainty=0.0))
    return largest_load(law, case.period, SETPOINT, case.output, RANGE) / limit(replace(case, plant=case.model))


def _half_rule(model):
    if not isinstance(model, SecondOrder):
        return model
    fast, slow = sorted(model.time_constants)
    return FirstOrder(model.gain, slow + fast / 2, model.dead_time + fast / 2)
