"""`python -m benchmarks.rig.traced FILE run ...`: steadyloop, noting each scan's deadline and start in FILE.

Its own metrics hold the same lateness, but in buckets that are too coarse for a percentile.
"""

import sys
import time
from array import array
from pathlib import Path

from steadyloop.interfaces.cli import main
from steadyloop.scan.timer import Timer

trace = array("d")
at = Timer.at


def noting(timer, deadline, call, *, exactly=False):
    def begin():
        trace.extend((deadline, time.monotonic()))
        call()

    at(timer, deadline, begin if exactly else call, exactly=exactly)


if __name__ == "__main__":
    path, Timer.at = Path(sys.argv.pop(1)), noting
    try:
        main()
    finally:
        path.write_bytes(trace)
