"""Trend files, as loggers, historians and spreadsheets save them.

Text may be split by commas, semicolons, tabs, bars or spaces, in UTF-8, UTF-16, UTF-32 or cp1252, with titles, comments
and units above the data. Each tag may have its own time column, and there may be 20,000 tags. A clock may turn back by
1, 12 or 24 hours. A repeated row counts once, and different rows with one time are spread evenly. Where a value is
missing, that PV is left out and the output keeps its last value.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Array = NDArray[np.float64]
    Mask = NDArray[np.bool_]
else:  # they serve only in annotations, and `--help` imports `options` without loading numpy
    Array = Mask = object
