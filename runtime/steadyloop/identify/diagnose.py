"""What is wrong with a record, in words that say what to do about it."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from steadyloop.identify.confidence import Confidence, noise_of
from steadyloop.identify.estimate import Estimate, Samples
from steadyloop.identify.result import POOR
from steadyloop.trendfiles import Array, Mask

MOVE_FURTHER = "To narrow it, let the PV move further, and record until it has settled."


def plateaus(pv: Array) -> Mask:
    """Where the PV, once it has moved, dwells on exactly its highest or lowest value."""
    found = np.zeros(len(pv), bool)
    for extreme in (pv.min(), pv.max()):
        there = pv == extreme
        there[: there.argmin()] = False
        if np.count_nonzero(there[1:] & there[:-1]) >= max(5, 0.02 * len(pv)):
            found |= there
    return found


def saturation(samples: Samples, flat: Mask, without: Estimate, resolution: float) -> float | None:
    """The plateau that a model fitted to the other samples passes through, if there is one."""
    margin = 3 * without.residual.std() + resolution + 0.01 * np.ptp(samples.pv)
    for extreme, sign in ((samples.pv.max(), 1), (samples.pv.min(), -1)):
        time = samples.time[flat & (samples.pv == extreme)]
        if len(time) and np.median(sign * (without.predict(time) - extreme)) > margin:
            return float(extreme)
    return None


def gap(gaps: Array) -> str:
    first, last = gaps[np.diff(gaps).argmax()]
    more = f", and in {len(gaps) - 1} more" if len(gaps) > 1 else ""
    return (
        f"The output moved somewhere in a gap of the record, between {first:.6g} s and {last:.6g} s{more}. "
        "If you can, export the output with the time of each change."
    )


def doubts(chosen: Confidence, start: float, unit: str) -> Iterator[str]:
    """Warnings about a fit to a record whose first time is `start`. `unit` follows each value of the PV."""
    estimate, samples = chosen.estimate, chosen.estimate.samples
    settling = estimate.dead_time + 3 * sum(estimate.lags)
    if estimate.lags and samples.watched < settling:
        yield (
            f"The record is too short for the PV to settle: it ends {samples.watched:.4g} s after the first move, and "
            f"the model needs {settling:.4g} s. The gain is extrapolated."
        )
    if estimate.lags and estimate.lags[0] < samples.interval:
        yield f"The process is faster than the samples, {samples.interval:.3g} s apart, can show. Record it faster."
    yield from chosen.open_doubts()

    window = max(len(samples.time) // 40, 3)
    off = np.abs(uniform_filter1d(estimate.residual, window))
    if off.max() > 0.05 * chosen.swing + 4 * noise_of(estimate.residual) / window**0.5:
        simple = len(estimate.lags) < 2
        yield (
            f"Near {start + samples.time[off.argmax()]:.6g} s the PV is {off.max():.3g}{unit} away from the model, "
            f"{off.max() / chosen.swing:.0%} of its response. Look for a disturbance, a sticking valve or a gain that "
            "changes with the operating point." + (" The process may also have one more lag." if simple else "")
        )
    worst = chosen.worst
    if chosen.uncertainty > POOR and not (chosen.untimed and worst == "dead time"):
        yield f"The {worst} is poorly known. {_remedy(chosen, worst)}"


def _remedy(chosen: Confidence, parameter: str) -> str:
    if chosen.misfits:
        return "The model misses more than the noise explains. Repeat the test when nothing else moves the PV."
    if parameter == "dead time":
        return "A larger step, or less time between samples, would narrow it."
    return MOVE_FURTHER
