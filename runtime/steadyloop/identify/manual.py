"""A model from a test in manual, fitted to the whole record by output error."""

import math
from dataclasses import replace

import numpy as np

from steadyloop.identify import timing
from steadyloop.identify.confidence import Confidence
from steadyloop.identify.estimate import Samples, estimate, refine
from steadyloop.identify.events import Series
from steadyloop.identify.noise import reading_noise
from steadyloop.identify.response import Moves
from steadyloop.identify.result import IMPROVEMENT, KNOWN, Fit, Unidentifiable
from steadyloop.trendfiles import Array
from steadyloop.trendfiles.clocks import usual_step

FEWEST_SAMPLES = 15
_EVIDENCE = 6  # standard errors of response; a search through pure noise finds up to about 4


def fit_test(pv: Series, output: Series, lags: int | None, gaps: Array | None, unit: str) -> Fit:
    """With so many `lags`, or else the simplest kind that the record supports."""
    warnings: list[str] = []
    start = float(output.time[0])
    samples = Samples(Moves(output.time - start, output.values), pv.time - start, pv.values, usual_step(pv.time))
    gaps = timing.untimed(samples.moves, np.empty((0, 2)) if gaps is None else gaps - start)
    if len(gaps):
        samples, open_by = timing.place(samples, gaps, 2 if lags is None else lags)
    changes = np.abs(np.diff(samples.pv))
    resolution = float(changes[changes > 0].min())  # one count of the converter
    used = _unsaturated(samples, resolution, unit, warnings)
    chosen = _choose(used, lags, resolution, warnings)
    best = chosen.estimate

    if chosen.evidence < _EVIDENCE:
        raise Unidentifiable(
            f"{timing.warning(gaps + start)} What is left shows no clear response of the PV."
            if len(gaps) and samples.watched < 2 * np.diff(gaps).sum()
            else f"The PV's response is lost in noise and disturbances (RMS {best.residual.std():.3g}{unit}). "
            "Move the output further or hold it longer, record a while before the first move, and leave out upsets."
        )
    if len(gaps):
        chosen.open_dead_time(open_by)
        low, high = max(best.dead_time - chosen.dead_time, 0), min(best.dead_time + chosen.dead_time, used.time[-1])
        warnings.append(
            f"{timing.warning(gaps + start)} The dead time may be anything from {low:.3g} s to {high:.3g} s."
        )
    warnings += chosen.doubts(start, unit)
    fitted = best.predict(samples.time)
    residual = used.pv - (fitted if used is samples else best.predict(used.time))
    rms, noise = math.sqrt(np.mean(residual**2)), reading_noise(used.pv, residual)
    return Fit(chosen, rms, noise, tuple(warnings), pv.time, output.held(pv.time), pv.values, fitted)


def _unsaturated(samples: Samples, resolution: float, unit: str, warnings: list[str]) -> Samples:
    """Without a plateau of the PV that a model of the other samples passes through."""
    flat = np.zeros(len(samples.pv), bool)
    for extreme in (samples.pv.min(), samples.pv.max()):
        there = samples.pv == extreme
        there[: there.argmin()] = False  # it counts only once the PV has moved
        if np.count_nonzero(there[1:] & there[:-1]) >= max(5, 0.02 * len(flat)):
            flat |= there
    if not flat.any():
        return samples
    rest = replace(samples, time=samples.time[~flat], pv=samples.pv[~flat])
    if np.count_nonzero(rest.time > samples.moves.time[1]) < FEWEST_SAMPLES or np.ptp(rest.pv) == 0:
        warnings.append("The PV is nearly always at its highest or lowest value: it may be saturated.")
        return samples
    without = min(estimate(rest, 2), key=lambda one: one.squares)
    margin = 3 * without.residual.std() + resolution + 0.01 * np.ptp(samples.pv)
    for end, sign in ((samples.pv.max(), 1), (samples.pv.min(), -1)):
        time = samples.time[flat & (samples.pv == end)]
        if len(time) and np.median(sign * (without.predict(time) - end)) > margin:
            left_out = f"The PV is saturated at {end:g}{unit}, and those samples were left out."
            warnings.append(f"{left_out} Use a smaller step.")
            return rest
    return samples


def _choose(samples: Samples, lags: int | None, resolution: float, warnings: list[str]) -> Confidence:
    most_lags = 2 if lags is None else lags

    def candidates(at_rest: bool) -> tuple[Confidence, list[Confidence]]:
        found = [Confidence(one, resolution) for one in estimate(samples, most_lags, at_rest)]
        return _simplest(found) if lags is None else found[-1], found

    chosen, found = candidates(at_rest=False)
    lone_step = np.ptp(np.sign(np.diff(samples.moves.level))) == 0  # which a rate limit may have spread over some rows
    # With next to nothing before a lone step, its response looks just like the settling from some earlier move.
    if lone_step and most_lags and found[1].gain > KNOWN:
        rested, _ = candidates(at_rest=True)
        if rested.estimate.lags and rested.gain < KNOWN and not _better(chosen, rested):
            warnings.append("Too little comes before the move to show that the PV was at rest. The fit assumes so.")
            return rested
    if lags is None and chosen is found[0] and (lone_step or _better(found[1], chosen)):
        warnings.append(
            "The PV does not settle in this record, so the model is integrating. That is right for a level; "
            "for a process that levels off, the record is too short."
        )
    if chosen.estimate.lags:
        # An initial state that the data does not call for only soaks up what the model misses.
        rested = Confidence(refine(chosen.estimate.samples, chosen.estimate.shape, at_rest=True), resolution)
        if not _better(chosen, rested) and rested.gain <= chosen.gain < KNOWN:
            rested.cover(chosen)
            return rested
    return chosen


def _simplest(found: list[Confidence]) -> Confidence:
    """One more lag must explain more than chance would. A second must also take a tenth off the RMS error, or half
    if the lags are poorly known."""
    chosen, first, second = found
    # A lag far longer than the record is an integrator, such as a tank behind a slow valve.
    bends = [one.estimate.lags[0] < 5 * one.estimate.samples.time[-1] for one in (first, second)]
    if bends[0] and _better(first, chosen) and (first.gain < KNOWN or _better(first, chosen, by=0.5)):
        chosen = first
    if bends[1] and _better(second, chosen, by=0.1 if max(second.lags) < KNOWN else 0.5) and second.gain < KNOWN:
        chosen = second
    return chosen


def _better(richer: Confidence, simpler: Confidence, by: float = 0.0) -> bool:
    """Whether it explains more than chance would, and takes at least the fraction `by` off the RMS error."""
    more, less = simpler.estimate.squares, richer.estimate.squares
    return more - less > IMPROVEMENT * richer.variance and less < (1 - by) ** 2 * more
