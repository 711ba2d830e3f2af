"""The fit of what a bump test has recorded."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from steadyloop.control.models import FirstOrder, SecondOrder
from steadyloop.identify.diagnose import MOVE_FURTHER
from steadyloop.identify.fit import Fit, fit
from steadyloop.identify.result import POOR

_CUT_SHORT = 0.45  # of the band: the test ends its step a little past this


def fit_bump(time: Sequence[float], output: Sequence[float], pv: Sequence[float], band: float, unit: str) -> Fit:
    """With a model that is fit to tune with, and advice in the test's own terms."""
    found = fit(time, output, pv, unit=unit, routine=False)
    # A second lag that only just shows cannot be told from the dead time, and leaves both poorly known.
    if isinstance(found.model, SecondOrder) and found.uncertainty > POOR:
        simpler = fit(time, output, pv, FirstOrder.kind, unit=unit, routine=False)
        if simpler.uncertainty < found.uncertainty:
            found = simpler
    cut_short = np.abs(found.fitted - found.fitted[0]).max() > _CUT_SHORT * band
    remedy = f"A {'wider band' if cut_short else 'larger step'}, with time for the PV to settle, would narrow it."
    return replace(found, warnings=tuple(warning.replace(MOVE_FURTHER, remedy) for warning in found.warnings))
