"""A loop's last few days in a fixed amount of memory: the further back, the coarser."""

import numpy as np
from numpy.typing import NDArray

from steadyloop.trendfiles import Array

ROWS = 512  # in each tier
RATIO = 4  # rows of a tier that make one of the next
_LONGEST = 2 * 86400.0  # s that the coarsest tier holds at least


class Tier:
    """Rows of setpoint, PV and output. NaN is a bad value; the setpoint is NaN while the loop is not in control."""

    def __init__(self, scans: int, period: float) -> None:
        self.scans = scans  # that one row is the mean of
        self.interval = scans * period
        self.count = 0  # rows since the start
        self._rows: NDArray[np.float32] = np.empty((0, 3), np.float32)

    def add(self, rows: Array) -> Array:
        """Returns the rows that this completes for the next tier."""
        spare = self.count % RATIO
        self.count += len(rows)
        self._rows = np.concatenate((self._rows[-ROWS + min(len(rows), ROWS - RATIO) :], rows), dtype=np.float32)
        whole = (spare + len(rows)) // RATIO * RATIO
        first = len(self._rows) - len(rows) - spare
        return np.asarray(self._rows[first : first + whole].reshape(-1, RATIO, 3).sum(axis=1, dtype=float) / RATIO)

    def last(self, count: int) -> Array:
        """A copy of the newest rows, as three columns."""
        return self._rows[-count:].T.astype(float, order="C")


class Memory:
    def __init__(self, period: float) -> None:
        self.tiers = [Tier(1, period)]
        while self.tiers[-1].interval * ROWS < _LONGEST:
            self.tiers.append(Tier(self.tiers[-1].scans * RATIO, period))

    @property
    def scans(self) -> int:
        return self.tiers[0].count

    def add(self, rows: Array) -> None:
        for tier in self.tiers:
            if not len(rows):
                return
            rows = tier.add(rows)

    def finest(self, scans: float) -> Tier:
        """The finest tier that reaches back so many scans."""
        return next((tier for tier in self.tiers if tier.scans * (ROWS - RATIO) >= scans), self.tiers[-1])
