"""Minimise the largest of some functions of a few variables, keeping some others at or below zero.

This is sequential quadratic programming in a trust region. A peak is itself a maximum, with kinks, so the slopes at
recent points stay in the model as cutting planes. Unlike scipy's solvers it evaluates in batches, backs away from
unstable loops, and costs no import.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from steadyloop.tuning.figures import Array, Precision

#: From points [point, variable] to objectives [point, i] and constraints [point, j]; not finite where unstable.
Function = Callable[[Array], tuple[Array, Array]]

_STEEPEST_PRICE = 1e5  # of a unit of broken constraint
_MOST_STEPS = 80
_PATIENCE = 6  # steps over which progress is judged


@dataclass(frozen=True)
class _Point:
    x: Array
    values: Array  # the objectives, then the constraints
    slopes: Array
    objectives: int
    objective: float
    violation: float


@cache
def _stencil(size: int, difference: float) -> Array:
    return difference * np.eye(size + 1, size, -1)


@lru_cache(maxsize=64)
def _rows(size: int, planes: int, functions: int, objectives: int) -> Array:
    """What of `_plan`'s inequalities never changes: all but the slopes. Copy it to use it."""
    count = planes * functions
    rows = np.zeros((count + 1 + 2 * size, size + 2))
    rows[np.arange(count), size + (np.arange(count) % functions >= objectives)] = -1
    rows[count, size + 1] = -1
    rows[count + 1 :, :size] = np.vstack([np.eye(size), -np.eye(size)])
    return rows


def _probe(function: Function, x: Array, precision: Precision) -> _Point | None:
    objectives, constraints = function(x + _stencil(len(x), precision.difference))
    values = np.concatenate([objectives, constraints + precision.margin], 1)
    if not np.isfinite(values).all():
        return None
    count, here = objectives.shape[1], values[0].tolist()
    slopes = (values[1:] - values[0]).T / precision.difference
    return _Point(x, values[0], slopes, count, max(here[:count]), max([0.0, *here[count:]]))


def descend(
    function: Function, x: Array, bounds: tuple[Array, Array], precision: Precision, enough: float | None = None
) -> tuple[Array, float]:
    """From `x`, the best point found inside the constraints and its objective, which is infinite if there was none.

    With `enough`, stop as soon as the objective is below it, or creeps too slowly to get there.
    """
    here = _probe(function, x, precision)
    if here is None:
        return x, np.inf
    slack = precision.margin / 2
    best = (x, here.objective if here.violation < slack else np.inf)
    curvature: Array = np.eye(len(x)) / 2
    radius, price = 1.0, 1.0
    recent: list[_Point] = []
    passed: list[_Point] = []
    for _ in range(_MOST_STEPS):
        if radius < 10 * precision.difference or (enough is not None and best[1] < enough):
            break
        passed.append(here)
        if len(passed) > _PATIENCE and best[1] < np.inf:
            then = passed[-1 - _PATIENCE]
            gained = then.objective - here.objective + price * (then.violation - here.violation)
            if gained < (precision.creep if enough is None else precision.progress * (best[1] - enough)):
                break
        recent = [point for point in recent[-3:] if abs(point.x - here.x).max() < 2.5 * radius]
        low, high = np.maximum(bounds[0] - here.x, -radius), np.minimum(bounds[1] - here.x, radius)
        step, objective, violation, multipliers = _plan(here, recent, curvature, low, high)
        needed = 1.5 * float(multipliers[here.objectives :].sum()) + 1e-3
        price = max(needed, (price + 3 * needed) / 4)
        merit = here.objective + price * here.violation
        expected = merit - objective - price * violation
        length = float(abs(step).max())
        tolerance = precision.tolerance if enough is None else 1e-5 * min(here.objective - enough, 1.0) + 1e-12
        if expected < tolerance and (here.violation < slack or length < precision.difference):
            if not recent or not _cut_short(here, recent, step):
                break
            radius = min(radius, max(float(abs(point.x - here.x).max()) for point in recent)) / 3
            continue
        trial = _probe(function, (here.x + step).clip(*bounds), precision)
        if trial is None:
            radius = length / 3
            continue
        if trial.violation < slack and trial.objective < best[1]:
            best = (trial.x, trial.objective)
        gained = merit - trial.objective - price * trial.violation
        if gained > 0.02 * expected:
            curvature = _learn(curvature, step, multipliers @ (trial.slopes - here.slopes))
            radius = max(radius, 2 * length) if gained > 0.5 * expected else radius
            here, trial = trial, here
        else:
            radius = length * (0.9 if radius > 0.999 * length and not recent else 0.5)
        recent.append(trial)
    return best


def _planes(here: _Point, recent: list[_Point]) -> tuple[Array, Array]:
    """Each function's planes, as values and slopes at `here`. A plane from elsewhere never lies above it there."""
    if not recent:
        return here.values, here.slopes
    values = [here.values]
    for point in recent:
        values.append(here.values - abs(point.values + point.slopes @ (here.x - point.x) - here.values))
    return np.concatenate(values), np.concatenate([point.slopes for point in (here, *recent)])


def _cut_short(here: _Point, recent: list[_Point], step: Array) -> bool:
    """Whether a plane from far away is what holds the step back, so that the end is not yet certain."""
    values, slopes = _planes(here, recent)
    planes = (values + slopes @ step).reshape(len(recent) + 1, -1)
    count = here.objectives
    holding = np.hstack([planes[:, :count] - planes[:, :count].max(), planes[:, count:]]) > -1e-12
    distances = np.array([abs(point.x - here.x).max() for point in recent])
    return bool((holding[1:] & (planes[1:] > planes[0] + 1e-12))[distances > 3e-3].any())


def _learn(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping."""
    pushed = curvature @ step
    assumed, seen = float(step @ pushed), float(step @ change)
    if assumed < 1e-30:
        return curvature
    if seen < 0.2 * assumed:
        share = 0.8 * assumed / (assumed - seen)
        change, seen = share * change + (1 - share) * pushed, 0.2 * assumed
    learnt: Array = curvature + change[:, None] * change / seen - pushed[:, None] * pushed / assumed
    learnt.flat[:: len(step) + 1] += 1e-9 * (1 + learnt.trace())  # keeps it invertible where a peak is flat
    return learnt


def _plan(
    here: _Point, recent: list[_Point], curvature: Array, low: Array, high: Array
) -> tuple[Array, float, float, Array]:
    """The model's best step, the objective and violation that it expects there, and each function's multiplier.

    A primal active-set method, in the step and two more variables that bound the objectives and the constraints.
    """
    values, slopes = _planes(here, recent)
    size, count = len(low), len(values)
    width = size + 2
    rows = _rows(size, len(recent) + 1, len(here.values), here.objectives).copy()
    rows[:count, :size] = slopes
    limits = np.concatenate([-values, [0.0], high, -low])

    z = np.zeros(width)
    z[size:] = here.objective, here.violation
    worst = here.objectives + int(here.values[here.objectives :].argmax()) if here.violation else count
    active = [int(here.values[: here.objectives].argmax()), worst]
    system = np.zeros((2 * width, 2 * width))
    system[:size, :size] = curvature
    right = np.zeros(2 * width)
    right[size:width] = -1, -_STEEPEST_PRICE
    multipliers = np.zeros(len(rows))
    for _ in range(30):
        order = width + len(active)
        chosen = rows.take(active, 0)
        system[width:order, :width], system[:width, width:order], right[width:order] = chosen, chosen.T, limits[active]
        try:
            solution = np.linalg.solve(system[:order, :order], right[:order])
        except np.linalg.LinAlgError:
            if len(active) <= 2:
                break
            limits[active.pop()] = np.inf  # the last row only repeats others
            continue
        move = solution[:width] - z
        if len(active) < width:
            approach = rows @ move
            approach[active] = 0
            # Plants often share a peak, and rounding must not make such a row block its twin.
            reach = np.where(approach > 1e-9, (limits - rows @ z) / np.maximum(approach, 1e-9), np.inf)
            blocking = int(reach.argmin())
            if reach[blocking] < 1:
                z += max(reach[blocking], 0.0) * move
                active.append(blocking)
                continue
            z += move
        weakest = int(solution[width:].argmin())
        if solution[width + weakest] > -1e-10:
            multipliers[active] = solution[width:]
            break
        del active[weakest]
    step = z[:size]
    expected = float(z[size] + step @ curvature @ step / 2)
    return step, expected, max(float(z[size + 1]), 0.0), multipliers[:count].reshape(-1, len(here.values)).sum(0)
