"""Garbage collection between scans.

The command line sets Python's own threshold so high that it is a last resort, which also makes the start quicker.
"""

import gc

# Python's usual thresholds.
_YOUNG = 700  # objects
_OLDER = 10  # collections of the generation before


def collect_if_due() -> None:
    young, middle, old = gc.get_count()
    if young > _YOUNG:
        gc.collect(2 if old > _OLDER else 1 if middle > _OLDER else 0)
