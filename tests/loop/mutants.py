"""`make mutants`: the state machine must fail on a loop that has lost any one of these abilities."""

import logging
import sys
from unittest.mock import patch

from steadyloop.control.antiwindup import AntiWindup
from steadyloop.loop.measure.gaps import Gaps
from steadyloop.loop.measure.inputs import Sensor
from steadyloop.loop.measure.transmitter import Transmitter
from steadyloop.loop.readback import ReadBack, Verdict
from steadyloop.loop.sources.manual import Manual
from steadyloop.loop.sources.regulator import Regulator
from steadyloop.loop.stages.rate import Rate
from tests.loop.machine import Machine

RUNS = 600
add = AntiWindup.add

MUTANTS = {
    "no take-back of a cut move": (AntiWindup, "_keep_cut", lambda *_: None),
    "no handling of a gap": (Gaps, "take", lambda *_: None),
    "no P action": (AntiWindup, "add", lambda self, move, integral: add(self, 0.0, integral)),
    "no I action": (AntiWindup, "add", lambda self, move, integral: add(self, move, 0.0)),
    "an ignored read-back": (ReadBack, "judge", lambda *_: Verdict.OURS),
    "no rate limit": (Rate, "forward", lambda self, demand, manner: demand),
    "a failure current is believed": (Sensor, "_is_noise", lambda self, reading: -5 < reading < 105),
    "a frozen reading is believed": (Transmitter, "_is_frozen", lambda *_: False),
    "a moved output is silent": (Manual, "cause", None),
    "new gains take back what the old ones did": (Regulator, "_is_settled", lambda *_: True),
}


def first_failure():
    for seed in range(RUNS):
        try:
            Machine(seed).run()
        except AssertionError:
            return seed
    return None


if __name__ == "__main__":
    logging.disable()
    survivors = 0
    for name, change in MUTANTS.items():
        with patch.object(*change):
            seed = first_failure()
        print(f"{name}: " + (f"NOT FOUND in {RUNS} runs" if seed is None else f"found by run {seed + 1}"), flush=True)
        survivors += seed is None
    sys.exit(survivors)
