"""The figures by which a recorded loop and a replayed one are compared."""

from dataclasses import dataclass

import numpy as np

from steadyloop.simulation.virtual import Trace
from steadyloop.trendfiles import Array


@dataclass(frozen=True)
class Figures:
    pv_min: float
    pv_max: float
    error_rms: float  # from the setpoint
    rate_rms: float  # of the output, per second
    rate_max: float
    travel: float  # of the output, in all


def figures(time: Array, pv: Array, output: Array, setpoint: Array, step: float) -> Figures:
    """The output is looked at every `step` seconds, so that a finer record does not seem rougher for that alone."""
    rows = np.searchsorted(time, np.arange(0.0, time[-1] + step / 2, step) + 1e-3 * step, side="right") - 1
    moves, errors = np.abs(np.diff(output[rows])), pv[rows] - setpoint[rows]
    return Figures(
        pv_min=float(np.nanmin(pv)),
        pv_max=float(np.nanmax(pv)),
        error_rms=float(np.sqrt(np.nanmean(errors**2))),
        rate_rms=float(np.sqrt(np.mean(moves**2)) / step),
        rate_max=float(moves.max() / step),
        travel=float(moves.sum()),
    )


def replayed_figures(trace: Trace, step: float) -> Figures:
    pv, output, setpoint = map(np.asarray, (trace.true_pv, trace.output, trace.setpoint))
    return figures(np.arange(len(pv), dtype=float) * trace.period, pv, output, setpoint, step)
