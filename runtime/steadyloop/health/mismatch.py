"""Whether a process has left its model, from its response to a setpoint change or a manual move."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Literal

import numpy as np

from steadyloop.control.models import Model
from steadyloop.control.predictor import lags_of
from steadyloop.health.filters import detrended, lagged, noise_of
from steadyloop.trendfiles import Array

if TYPE_CHECKING:
    from steadyloop.identify.fit import Fit

_ROUGH = 0.3  # an uncertainty
_NEXT_TO_NOTHING = 0.15  # of the response that the model expects


@dataclass(frozen=True)
class Verdict:
    state: Literal["fits", "unclear", "changed", "stuck"]
    better: Model | None = None  # if the process has changed, and the response shows well enough how
    uncertainty: float = 0.0  # of the better model
    beyond_doubt: bool = True  # if not, it takes a second response to be sure


def check_model(
    model: Model, uncertainty: float, interval: float, scans: int, rows: Array, earlier: Sequence[Array]
) -> Verdict | None:
    """`rows` has setpoint, PV and output from before the move, as means of so many `scans`. None is no verdict.

    `earlier` responses that also showed a change have no say in the verdict, but they sharpen the better model.
    """
    if verdict := _at_a_glance(model, uncertainty, interval, *rows):
        return verdict
    found = _fitted(model, interval, [rows])
    if found is None:
        return None
    late = interval * (0.5 - 0.5 / scans)  # by which a mean of the PV stands after the start of its row
    contradicts = partial(found.contradicts, replace(model, dead_time=max(model.dead_time - late, 0)), uncertainty)
    if not contradicts():
        return Verdict("fits" if _doubt(found) <= _ROUGH else "unclear")
    # In one response, an upset can mimic a small change of the process. It also leaves the fit rough.
    beyond_doubt = _doubt(found) <= 0.2 and contradicts(times=4)
    if earlier:
        found = min(found, _fitted(model, interval, [*earlier, rows]) or found, key=_doubt)
    better: Model | None = replace(found.model, dead_time=found.model.dead_time + late)
    if _doubt(found) > _ROUGH:
        better = _only_the_gain(model, found) if earlier else None
    return Verdict("changed", better, found.uncertainty, beyond_doubt)


def _only_the_gain(model: Model, found: Fit) -> Model | None:
    """A drifting load hides where the PV settles, but not how fast it sets off. With the old lag, that is a gain."""
    gain = found.model.gain * (sum(lags_of(model)) or 1) / (sum(lags_of(found.model)) or 1)
    likelier = abs(math.log(found.model.gain / gain)) < abs(math.log(found.model.gain / model.gain)) / 2
    better = replace(model, gain=gain)
    return better if likelier and found.bounds.slope <= _ROUGH and not found.contradicts(better, 0.05) else None


def _fitted(model: Model, interval: float, responses: Sequence[Array]) -> Fit | None:
    from steadyloop.identify.fit import Unidentifiable, fit  # with scipy, which doubles the service's memory

    apart = 3 * max(rows.shape[1] for rows in responses)
    time = interval * np.concatenate([apart * at + np.arange(rows.shape[1]) for at, rows in enumerate(responses)])
    setpoint, pv, output = np.hstack(responses)
    try:
        found = fit(time, output, pv, model.kind, setpoint=setpoint, auto=np.isfinite(setpoint) * 1.0, routine=True)
    except Unidentifiable:
        return None
    return found if found.model.gain / model.gain > _NEXT_TO_NOTHING else None  # less is no gain to tune for


def _doubt(found: Fit) -> float:
    return max([found.bounds.gain, *found.bounds.lags])


def _at_a_glance(
    model: Model, uncertainty: float, interval: float, setpoint: Array, pv: Array, output: Array
) -> Verdict | None:
    """No fit is needed where the PV does just what the model says, or only goes on as it did."""
    steps, lags = np.arange(len(pv), dtype=float), [lag / interval for lag in lags_of(model)]
    forced = reduce(lagged, lags, output - output[0]) if lags else interval * np.cumsum(output - output[0])
    expected = model.gain * np.interp(steps - 1 - model.dead_time / interval, steps, forced)
    size, seen, noise = detrended(expected).std(), detrended(pv).std(), noise_of(pv)
    if size < 3 * noise:
        return None
    settling = np.exp(-steps / max(lags)) if lags else steps
    weights, missed, *_ = np.linalg.lstsq(np.column_stack((expected, settling, np.ones(len(pv)))), pv)
    if abs(weights[0] - 1) <= uncertainty and missed.sum() / len(pv) < 1.5 * noise**2 + (0.05 * size) ** 2:
        return Verdict("fits")
    # An output that makes up for a load also leaves the PV still, but at its setpoint.
    held = np.mean(np.abs(setpoint - pv)[-len(pv) // 4 :]) < 3 * noise + seen
    return Verdict("stuck") if not held and seen**2 - noise**2 < (_NEXT_TO_NOTHING * size) ** 2 else None
