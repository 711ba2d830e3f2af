"""CPU time and memory of `steadyloop learn` on a month of scans at 1 s, beside reading them with the csv module."""

import json
import sys

import yaml

from benchmarks.figures import Figure
from benchmarks.identify import BASELINE, usage

GAIN = -0.002
LOOP = {
    "period": 1,
    "pv": {"range": [0, 100]},
    "output": {"range": [0, 100], "max_rate": 1},
    "setpoint": 50,
    "guard": {"low": 10, "high": 90},
    "tuning": {"weights": "averaging", "limits": {"deviation": 30}},
}


def write(path, days):
    """A tank under a tight PI, with six changes of setpoint and a pump upstream that starts twice a day."""
    import numpy as np

    from tests.simulation.past import inflow, under_pi, write_record

    time = np.arange(days * 86400.0)
    setpoints = 50.0 + np.array([0, 4, 0, -4, 0, 4, 0])[(7 * time / len(time)).astype(int)]
    load = inflow(time) + 10 * (np.sin(time / 7000) > 0.9)
    write_record(path, time, *under_pi(load, 1, -5, -0.02, gain=GAIN, setpoints=setpoints))


def measure(folder, quick):
    record, file, days = folder / "record.csv", folder / "learn.yaml", 3 if quick else 30
    file.write_text(yaml.safe_dump({"version": 1, "loops": {"level": LOOP}}))
    usage("-m", __name__, record, days)  # in a process of its own, which takes its memory with it
    theirs, their_megabytes, _ = usage("-c", BASELINE, record, ",")
    seconds, megabytes, printed = usage("-m", "steadyloop", "learn", file, record, "--json")
    error = 100 * abs(json.loads(printed)["level"]["model"]["gain"] / GAIN - 1)
    yield Figure(f"{days} days at 1 s: CPU", "s", [seconds], "csv", [theirs], most=30)
    yield Figure(f"{days} days at 1 s: memory", "MB", [megabytes], "csv", [their_megabytes], most=500)
    yield Figure(f"{days} days at 1 s: error of the gain", "%", [error], most=5)


if __name__ == "__main__":
    write(sys.argv[1], int(sys.argv[2]))
