"""Many loops' problems at once: each distinct one solved once, on several cores when there are many."""

import os
import time
from collections.abc import Mapping

from steadyloop.process.workers import workers
from steadyloop.tuning.problem import Problem
from steadyloop.tuning.tune import Outcome, outcome_of

_WORTH_WORKERS = 3.0  # s of work left, for which it pays to start processes
_MOST_WORKERS = 4  # each needs about 80 MB


def solve_all(problems: Mapping[str, Problem]) -> dict[str, Outcome]:
    waiting = list(dict.fromkeys(problems.values()))
    outcomes: dict[Problem, Outcome] = {}
    cores = min(os.cpu_count() or 1, _MOST_WORKERS)
    start = time.process_time()
    while waiting:
        done = len(outcomes)
        if cores > 1 and done >= 3 and len(waiting) * (time.process_time() - start) / done > _WORTH_WORKERS:
            with workers(cores) as pool:
                outcomes |= zip(waiting, pool.map(outcome_of, waiting, chunksize=4), strict=True)
            break
        problem = waiting.pop()
        outcomes[problem] = outcome_of(problem)
    return {name: outcomes[problem] for name, problem in problems.items()}
