"""A model from a record of output and PV: the simplest kind that the data supports, or the reason why there is none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from steadyloop.control.models import FirstOrder, Integrating, Model, SecondOrder
from steadyloop.identify import diagnose, timing
from steadyloop.identify.confidence import Confidence, resolution_of
from steadyloop.identify.estimate import Samples, estimate, refine
from steadyloop.identify.noise import reading_noise
from steadyloop.identify.response import Moves
from steadyloop.trendfiles import Array

KINDS = (Integrating.kind, FirstOrder.kind, SecondOrder.kind)  # by their number of lags
_FEWEST_SAMPLES = 15
_NOT_A_READING = 1e30  # loggers write the largest float32 for a bad value
_EVIDENCE = 6  # standard errors of response; a search through pure noise finds up to about 4
_IMPROVEMENT = 12  # variances that one more lag must explain
_KNOWN = 0.5  # a parameter that may be further off than this is not supported by the data


class Unidentifiable(ValueError):
    """The record gives no model. The message says why."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, and the samples that it was fitted to."""

    model: Model
    rms: float  # PV units
    noise: float  # the reading's standard deviation, in PV units
    uncertainty: float  # the fraction by which gain, lags and dead time may each be off
    warnings: tuple[str, ...]
    time: Array
    output: Array
    measured: Array
    fitted: Array


def fit(
    time: Sequence[float] | Array,
    output: Sequence[float] | Array,
    pv: Sequence[float] | Array,
    kind: str | None = None,
    *,
    setpoint: Array | None = None,
    auto: Array | None = None,
    gaps: Array | None = None,
    unit: str = "",
) -> Fit:
    """Fit by output error. `time` is in seconds and never falls, the output is held, and a bad value is NaN.

    `gaps` has a row for each move at an unknown time: the earliest that it can be, and the time that first shows it.
    `unit` is the PV's, for messages.
    """
    if kind is not None and kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    warnings: list[str] = []
    unit = unit and f" {unit}"
    time, output, pv = (np.asarray(values, float) for values in (time, output, pv))
    samples, start, held = _prepare(time, output, pv, unit, warnings)
    gaps = timing.untimed(samples.moves, np.empty((0, 2)) if gaps is None else gaps - start)
    if len(gaps):
        samples, open_by = timing.place(samples, gaps, 2 if kind is None else KINDS.index(kind))
    resolution = resolution_of(samples.pv)
    used = _unsaturated(samples, resolution, unit, warnings)
    chosen = _choose(used, kind, resolution, warnings)
    best = chosen.estimate

    if chosen.evidence < _EVIDENCE:
        raise Unidentifiable(
            f"{diagnose.gap(gaps + start)} What is left shows no clear response of the PV."
            if len(gaps) and samples.watched < 2 * np.diff(gaps).sum()
            else f"The PV's response is lost in noise and disturbances (RMS {best.residual.std():.3g}{unit}). "
            "Move the output further or hold it longer, record a while before the first move, and leave out upsets."
        )
    if action := diagnose.feedback(held, samples.pv):
        if action * best.gain > 0:
            raise Unidentifiable(
                "The output follows the PV, so this record shows the controller and not the process. "
                "Step the output in manual, or use a part with setpoint changes and no upsets."
            )
        warnings.append("The loop seems to be in auto, where an upset biases the fit. A test in manual is safer.")
    if len(gaps):
        chosen.open_dead_time(open_by)
        low, high = max(best.dead_time - chosen.dead_time, 0), min(best.dead_time + chosen.dead_time, used.time[-1])
        warnings.append(f"{diagnose.gap(gaps + start)} The dead time may be anything from {low:.3g} s to {high:.3g} s.")
    warnings += diagnose.doubts(chosen, start, unit)
    fitted = best.predict(samples.time)
    residual = used.pv - (fitted if used is samples else best.predict(used.time))
    return Fit(
        model=best.model(),
        rms=math.sqrt(np.mean(residual**2)),
        noise=reading_noise(used.pv, residual),
        uncertainty=chosen.uncertainty,
        warnings=tuple(warnings),
        time=samples.time + start,
        output=held,
        measured=samples.pv,
        fitted=fitted,
    )


def _prepare(time: Array, output: Array, pv: Array, unit: str, warnings: list[str]) -> tuple[Samples, float, Array]:
    """The usable samples, the time at which they start, and the output at each."""
    if not time.shape == output.shape == pv.shape or time.ndim != 1:
        raise ValueError("time, output and pv must be sequences of one length")
    if not np.isfinite(time).all() or (np.diff(time) < 0).any():
        raise ValueError("time must be finite and must never fall")
    known = np.abs(output) < _NOT_A_READING
    good = (np.abs(pv) < _NOT_A_READING) & np.logical_or.accumulate(known)
    if good.sum() >= _FEWEST_SAMPLES and (wild := diagnose.spikes(pv[good])).any():
        at = np.flatnonzero(good)[wild]
        first = f"{pv[at[0]]:g}{unit} at {time[at[0]]:.6g} s"
        warnings.append(f"Spikes of the PV were left out: {len(at)}, the first {first}.")
        good[at] = False
    steps = np.diff(time[good])
    steps = steps[steps > 0]
    if len(steps) + 1 < _FEWEST_SAMPLES:
        count = len(np.unique(time[good]))
        raise Unidentifiable(f"A fit needs a good PV and output at {_FEWEST_SAMPLES} times, and there are {count}.")

    start = float(time[known.argmax()])
    moves = Moves(time[known] - start, output[known])
    if len(moves.time) == 1:
        raise Unidentifiable(
            f"The output never moved: it is {output[known][0]:g} throughout. The record must begin before the step. "
            "If the step is at its first row, give the output before that with --output-before."
        )
    samples = Samples(moves, time[good] - start, pv[good], float(np.median(steps)))
    if np.ptp(samples.pv) < 1 / _NOT_A_READING:
        raise Unidentifiable(
            f"The PV never moved: it is {samples.pv[0]:g}{unit} throughout. Is it saturated or frozen?"
        )
    if np.count_nonzero(samples.time > moves.time[1]) < 5:
        raise Unidentifiable("The record ends as the output first moves, before the PV can respond.")
    return samples, start, output[known][np.cumsum(known)[good] - 1]


def _unsaturated(samples: Samples, resolution: float, unit: str, warnings: list[str]) -> Samples:
    flat = diagnose.plateaus(samples.pv)
    if not flat.any():
        return samples
    rest = replace(samples, time=samples.time[~flat], pv=samples.pv[~flat])
    if np.count_nonzero(rest.time > samples.moves.time[1]) < _FEWEST_SAMPLES or np.ptp(rest.pv) == 0:
        warnings.append("The PV is nearly always at its highest or lowest value: it may be saturated.")
        return samples
    without = min(estimate(rest, 2), key=lambda one: one.squares)
    limit = diagnose.saturation(samples, flat, without, resolution)
    if limit is None:
        return samples
    warnings.append(f"The PV is saturated at {limit:g}{unit}, and those samples were left out. Use a smaller step.")
    return rest


def _choose(samples: Samples, kind: str | None, resolution: float, warnings: list[str]) -> Confidence:
    most_lags = 2 if kind is None else KINDS.index(kind)

    def candidates(at_rest: bool) -> tuple[Confidence, list[Confidence]]:
        found = [Confidence(one, resolution) for one in estimate(samples, most_lags, at_rest)]
        return found[-1] if kind else _simplest(found), found

    chosen, found = candidates(at_rest=False)
    # With next to nothing before a lone step, its response looks just like the settling from some earlier move.
    if len(samples.moves.time) == 2 and most_lags and found[1].gain > _KNOWN:
        rested, _ = candidates(at_rest=True)
        if rested.estimate.lags and rested.gain < _KNOWN and not _better(chosen, rested):
            warnings.append("Too little comes before the move to show that the PV was at rest. The fit assumes so.")
            return rested
    if kind is None and chosen is found[0] and (len(samples.moves.time) == 2 or _better(found[1], chosen)):
        warnings.append(
            "The PV does not settle in this record, so the model is integrating. That is right for a level; "
            "for a process that levels off, the record is too short."
        )
    if chosen.estimate.lags:
        # An initial state that the data does not call for only soaks up what the model misses.
        rested = Confidence(refine(chosen.estimate.samples, chosen.estimate.shape, at_rest=True), resolution)
        if not _better(chosen, rested) and rested.gain <= chosen.gain < _KNOWN:
            rested.cover(chosen)
            return rested
    return chosen


def _simplest(found: list[Confidence]) -> Confidence:
    """One more lag must explain more than chance would. A second must also take a tenth off the RMS error, or half
    if the lags are poorly known."""
    chosen, first, second = found
    # A lag far longer than the record is an integrator, such as a tank behind a slow valve.
    bends = [one.estimate.lags[0] < 5 * one.estimate.samples.time[-1] for one in (first, second)]
    if bends[0] and _better(first, chosen) and (first.gain < _KNOWN or _better(first, chosen, by=0.5)):
        chosen = first
    if bends[1] and _better(second, chosen, by=0.1 if max(second.lags) < _KNOWN else 0.5) and second.gain < _KNOWN:
        chosen = second
    return chosen


def _better(richer: Confidence, simpler: Confidence, by: float = 0.0) -> bool:
    """Whether it explains more than chance would, and takes at least the fraction `by` off the RMS error."""
    more, less = simpler.estimate.squares, richer.estimate.squares
    return more - less > _IMPROVEMENT * richer.variance and less < (1 - by) ** 2 * more
