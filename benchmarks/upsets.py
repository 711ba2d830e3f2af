"""Random noisy loops with a wrong model, and the largest upset that a controller holds on each."""

import math
import random
from dataclasses import dataclass, replace
from itertools import pairwise

from steadyloop import FirstOrder, Integrating, Limits, SecondOrder, tune
from steadyloop.control.build import build_controller
from steadyloop.control.law import GuardLaw, Law
from steadyloop.control.predictor import lags_of
from steadyloop.simulation.process import Process

SETPOINT, RANGE, ERROR = 50.0, (0.0, 100.0), 0.15
COUNT = 100 / 4096  # of a 12-bit converter


@dataclass(frozen=True)
class Case:
    model: object
    plant: object
    period: float
    max_rate: float
    noise: float
    room: float  # from the setpoint to each bound
    time: float  # s: about how long the valve needs to stop the largest load
    output: float = 50.0  # at the start
    direction: float = 1.0  # of the load
    design_step: float = 0.0
    law: Law | None = None

    def guarded(self, declared=True):
        return self.controller(self.guarded_law(declared))

    def guarded_law(self, declared=True):
        """With `declared` false, the guard is told neither the noise nor that the model may be wrong."""
        known = (math.hypot(self.noise, COUNT / math.sqrt(12)), ERROR) if declared else (0.0, 0.0)
        guard = GuardLaw(self.model, SETPOINT - self.room, SETPOINT + self.room, self.max_rate, *known)
        return replace(self.law, guard=guard)

    def controller(self, law=None):
        return build_controller(law or self.law, self.period, RANGE, self.max_rate)


class FlatOut:
    """Knows which way the load goes, and moves at `max_rate` from the first scan in which the PV shows it."""

    guarding = 0

    def __init__(self, case):
        self.case = case

    def reset(self, pv, output):
        self.output, self.time = output, 0.0

    def step(self, setpoint, pv):
        case = self.case
        if self.time > case.plant.dead_time:
            self.output = min(max(self.output - case.direction * case.max_rate * case.period, RANGE[0]), RANGE[1])
        self.time += case.period
        return self.output


def step(time):
    return 1.0


def run(case, controller, size, shape=step, duration=8.0, quiet=1.0, lost=None, seed=0):
    """Rows of the true PV's distance from the setpoint, the output and `guarding`, from the start of the upset.

    Times are in units of `case.time`. The load is `size·shape(time)`, and the PV is missing while `lost(time)`.
    """
    plant, noise, rows = Process(case.plant), random.Random(seed), []
    output, calm = case.output, round(quiet * case.time / case.period)
    controller.reset(SETPOINT + (noise.gauss(0, case.noise) if calm else 0.0), output)
    for scan in range(calm + round(duration * case.time / case.period)):
        now, time = scan * case.period, (scan - calm) * case.period / case.time
        distance = plant.output(now)
        reading = COUNT * round((SETPOINT + distance + noise.gauss(0, case.noise)) / COUNT)
        output = controller.step(SETPOINT, math.nan if lost and lost(time) else reading)
        plant.feed(now, output - case.output + (case.direction * size * shape(time) if time >= 0 else 0.0))
        if time >= 0:
            rows.append((distance, output, controller.guarding))
    return rows


def largest_held(case, controller, most, shape=step, halvings=7, **options):
    """The largest size up to `most` at which the PV stays inside the bounds, by bisection."""
    held, lost = 0.0, most
    for _ in range(halvings):
        size = (held + lost) / 2
        if max(abs(row[0]) for row in run(case, controller, size, shape, **options)) <= case.room:
            held = size
        else:
            lost = size
    return held


def limit(case):
    """The largest load step that the valve holds by moving flat out. No controller holds more."""
    towards = math.copysign(1, case.direction * case.plant.gain)
    travel = case.output - RANGE[0] if case.direction > 0 else RANGE[1] - case.output
    held, lost = 0.0, travel + (case.room / abs(case.plant.gain) if lags_of(case.plant) else 0.0)
    for _ in range(11):
        size = (held + lost) / 2
        rows = run(case, FlatOut(case), size, quiet=0, duration=4)
        held, lost = (size, lost) if max(towards * row[0] for row in rows) <= case.room else (held, size)
    return held


def travel(rows):
    return sum(abs(b[1] - a[1]) for a, b in pairwise(rows))


def random_case(seed, hard=False):
    """The kind of model and the controller take turns. The gains are calm: the design step fills half the room.

    A `hard` one may have less room, more dead time, a longer period and a much faster valve.
    """
    draw = random.Random(seed)

    def between(low, high):
        return math.exp(draw.uniform(math.log(low), math.log(high)))

    def wrong(value):
        return value * (1 + draw.choice((-ERROR, ERROR)))

    room, time, load, sign = between(10, 40), between(10, 200), between(15, 40), draw.choice((-1, 1))
    gain, period, delay = sign * 2 * room / (load * time), time / between(30, 200), time * between(0.02, 0.5)
    slow, fast, rate = time * between(1, 6), time * between(0.05, 0.6), load / time
    if hard:
        less = between(0.3, 1)
        room, gain, rate = room * less, gain * less, rate * between(1, 20)
        period, delay = period * between(1, 2), delay * between(1, 3)
    model, plant = (
        (Integrating(gain), Integrating(wrong(gain))),
        (Integrating(gain, delay), Integrating(wrong(gain), wrong(delay))),
        (FirstOrder(gain * slow, slow, delay), FirstOrder(wrong(gain * slow), wrong(slow), wrong(delay))),
        (
            SecondOrder(gain * slow, (slow, fast), delay),
            SecondOrder(wrong(gain * slow), (wrong(slow), wrong(fast)), wrong(delay)),
        ),
    )[seed % 4]
    case = Case(model, plant, period, rate, between(0.03, 0.2), room, time + 2 * model.dead_time)
    case = replace(case, direction=draw.choice((-1, 1)))
    design_step = limit(replace(case, plant=model)) * between(0.15, 0.3)
    controller = ("ip", "smith", "pid")[seed % 3]
    keys = {"controller": controller, "period": period, "pv_filter": time / 10}
    if controller == "pid":
        keys["limits"] = Limits(deviation=room / 2, output_rate=load / time / 2)
    else:
        keys |= {"limits": Limits(deviation=room / 2), "weights": "averaging"}
    return replace(case, design_step=design_step, law=tune(model, load_step=design_step, **keys).law)
