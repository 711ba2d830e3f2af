"""Whether a process has left its model, from its response to a setpoint change or a manual move.

The model is blamed only when no process inside its uncertainty explains the response, and another one of its kind
explains it well. An upset in the same time spoils both fits, and gives no verdict.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from steadyloop.control.models import Model
from steadyloop.control.predictor import lags_of
from steadyloop.health.filters import lagged, noise_of
from steadyloop.trendfiles import Array

_Range = tuple[float, float]
_CLEARLY = 1.2  # the uncertainty is widened by this factor
_WELL = 0.03  # of the response: a misfit that nobody would call wrong


@dataclass(frozen=True)
class Verdict:
    better: Model | None  # None if the model fits
    uncertainty: float = 0.0  # of the better model
    beyond_doubt: bool = False  # if not, it takes a second response to be sure


def check_model(
    model: Model, uncertainty: float, interval: float, scans: int, pv: Array, output: Array
) -> Verdict | None:
    """`pv` and `output` start before the move. Each value is the mean of so many `scans`, and `interval` s long."""
    # The mean of a PV stands half an interval later than the output's does. The PV is put back by two intervals, which
    # are fitted as dead time: the sum then stays positive, and the controller's answer to the PV falls outside the fit.
    pv, output, delay = pv[:-2], output[2:], interval * (2 - (scans - 1) / (2 * scans))
    noise, response = noise_of(pv), float(np.ptp(np.quantile(pv, [0.02, 0.98])))
    if response < 10 * noise or not np.ptp(output):
        return None
    closest = partial(_closest, model, interval, (delay - interval / 4, delay + 1.25 * interval / scans), pv, output)
    allowed = (1 - uncertainty) / _CLEARLY, (1 + uncertainty) * _CLEARLY
    inside = closest(allowed, allowed)[0]
    if inside**2 <= noise**2 + (_WELL / 3 * response) ** 2:
        return Verdict(None)

    from steadyloop.identify.fit import Unidentifiable, fit  # with scipy, which a station seldom needs

    try:
        found = fit(interval * np.arange(len(pv), dtype=float), output, pv, model.kind)
    except Unidentifiable:
        return None
    scaled, factor = closest((0.01, 100), (1, 1))
    inside, outside, scaled = (math.sqrt(max(misfit**2 - noise**2, 0)) for misfit in (inside, found.rms, scaled))
    if outside > _WELL * response or found.model.gain * model.gain < 0:
        return None
    if inside < 2 * outside + noise / 2:
        return Verdict(None)
    # Under a drifting load, a free fit trades gain against lag. So only the gain is changed, where that will do.
    if scaled < max(1.5 * outside + noise / 4, inside / 3):
        better = replace(model, gain=factor * model.gain)
    else:
        better = replace(found.model, dead_time=max(found.model.dead_time - delay, 0.0))
    with_upsets = (closest(allowed, (1, 1), upset)[0] for upset in _upsets(output))
    sure = inside > 6 * outside + noise and all(misfit > found.rms for misfit in with_upsets)
    return Verdict(better, found.uncertainty, sure)


def _upsets(output: Array) -> list[int]:
    """Samples at which to try a step of the load. One just as the output jumps would mimic any change of gain."""
    jumps = np.flatnonzero(np.abs(np.diff(output)) > 0.25 * np.ptp(output))
    return [at for at in range(1, len(output), max(len(output) // 100, 1)) if np.all(np.abs(jumps - at) > 5)]


def _closest(
    model: Model, interval: float, delay: _Range, pv: Array, output: Array, gain: _Range, times: _Range, upset: int = 0
) -> tuple[float, float]:
    """The RMS error of the best process near the model, from any state at the start, and the factor on its gain.

    `gain` and `times` bound the factors on the gain, and on the lags and the dead time. `delay` is the least and the
    most that sampling adds to the dead time. With `upset`, the load may step at that sample.
    """
    low, high = times
    places = np.arange(len(pv), dtype=float)
    delays = np.linspace(low * model.dead_time + delay[0], high * model.dead_time + delay[1], 9) / interval
    lags, least = [lag / interval for lag in lags_of(model)], (math.inf, 1.0)
    for scale in set(np.linspace(low, high, 9).tolist()) if lags else [1.0]:
        forced = np.array((output - output[0], places >= upset))
        for lag in lags:
            forced = lagged(forced, lag * scale)
        forced = forced if lags else np.cumsum(forced, axis=1) * interval
        # `forced` is the state at the end of each interval, and after each further lag half an interval earlier.
        start = 1 - 0.5 * max(len(lags) - 1, 0)
        responses = model.gain * np.array([np.interp(places - start - each, places, forced[0]) for each in delays])
        drifts = [np.exp(-places / (lag * scale)) for lag in dict.fromkeys(lags)] or [places]
        if upset:
            drifts.append(np.interp(places - start - delays.mean(), places, forced[1]))
        free = np.linalg.qr(np.column_stack((np.ones(len(pv)), *drifts))).Q
        responses, left = (each - each @ free @ free.T for each in (responses, pv))
        gains = np.clip(responses @ left / ((responses**2).sum(axis=1) + 1e-300), *gain)
        misfits = np.sqrt(((left - gains[:, None] * responses) ** 2).mean(axis=1))
        least = min(least, (float(misfits.min()), float(gains[misfits.argmin()])))
    return least
