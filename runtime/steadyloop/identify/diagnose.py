"""What is wrong with a record, in words that say what to do about it."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from steadyloop.identify.confidence import Confidence, noise_of
from steadyloop.identify.estimate import Estimate, Samples
from steadyloop.trendfiles import Array, Mask

POOR = 0.3  # an uncertainty
MOVE_FURTHER = "To narrow it, let the PV move further, and record until it has settled."


def spikes(pv: Array) -> Mask:
    """One or two samples far outside everything else, such as a logger's −9999."""
    smooth = median_filter(pv, 5, mode="mirror")
    low, high = smooth.min(), smooth.max()
    margin = 0.5 * (high - low) + 8 * np.quantile(np.abs(np.diff(pv)), 0.8)
    found: Mask = (pv < low - margin) | (pv > high + margin)
    return found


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


def feedback(output: Array, pv: Array) -> int:
    """The sign with which the output answers the PV within the same sample, or 0 for a loop in manual."""
    moves, changes = np.diff(output, 2), np.diff(pv, 2)
    if np.count_nonzero(np.diff(output)) < 0.3 * len(output):
        return 0
    usual = np.abs(moves) <= np.quantile(np.abs(moves), 0.98)  # not the kicks of setpoint changes
    moves, changes = moves[usual], changes[usual]
    together = float(moves @ changes)
    clear = together**2 > max(0.25, 25 / len(moves)) * float(moves @ moves) * float(changes @ changes)
    return int(np.sign(together)) if clear else 0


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
    if not (chosen.dead_time_measured or chosen.untimed) and estimate.dead_time + chosen.dead_time > samples.interval:
        yield (
            f"The dead time cannot be told from zero, and may be up to {estimate.dead_time + chosen.dead_time:.3g} s. "
            "The uncertainty does not cover it: enter that value to be safe."
        )

    window = max(len(samples.time) // 40, 3)
    off = np.abs(uniform_filter1d(estimate.residual, window))
    if off.max() > 0.05 * chosen.swing + 4 * noise_of(estimate.residual) / window**0.5:
        simple = len(estimate.lags) < 2
        yield (
            f"Near {start + samples.time[off.argmax()]:.6g} s the PV is {off.max():.3g}{unit} away from the model, "
            f"{off.max() / chosen.swing:.0%} of its response. Look for a disturbance, a sticking valve or a gain that "
            "changes with the operating point." + (" The process may also have one more lag." if simple else "")
        )
    worst = max(chosen.fractions, key=lambda name: chosen.fractions[name])
    if chosen.uncertainty > POOR and not (chosen.untimed and worst == "dead time"):
        yield f"The {worst} is poorly known. {_remedy(chosen, worst)}"


def _remedy(chosen: Confidence, parameter: str) -> str:
    if chosen.misfits:
        return "The model misses more than the noise explains. Repeat the test when nothing else moves the PV."
    if parameter == "dead time":
        return "A larger step, or less time between samples, would narrow it."
    return MOVE_FURTHER
