"""Fewer points for a plot, with no peak and no gap lost."""

import numpy as np
from numpy.typing import NDArray

BUCKETS = 800  # about one for each pixel


def outline(values: NDArray[np.float64], buckets: int = BUCKETS) -> NDArray[np.intp]:
    """The places of each bucket's first, lowest and highest value, and of its first NaN."""
    size = len(values) // buckets + 1
    starts = np.arange(0, len(values), size)
    rows = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    gaps = np.isnan(rows)
    picks = (np.where(gaps, np.inf, rows).argmin(1), np.where(gaps, -np.inf, rows).argmax(1), gaps.argmax(1))
    return np.unique(np.concatenate([starts, *(starts + pick for pick in picks), [len(values) - 1]]))
