"""CPU time and memory of `steadyloop identify` on long records, beside reading them with the csv module."""

import json
import os
import subprocess
import sys

from benchmarks.figures import Figure

GAIN, LAG, DEAD_TIME, PERIOD = 1.5, 60, 12, 0.1
CASES = ("seconds, steps", "ISO stamps, output always moving", "local stamps, decimal commas")
BASELINE = "import csv, sys; rows = list(csv.reader(open(sys.argv[1]), delimiter=sys.argv[2]))"


def write(path, case, rows):
    import numpy as np
    from scipy.signal import lfilter

    random = np.random.default_rng(0)
    output = np.repeat(random.uniform(-10, 10, rows // 5000), 5000)
    output += random.normal(0, 0.1, rows) * ("moving" in case)
    kept = np.exp(-PERIOD / LAG)
    delayed = np.pad(output, (round(DEAD_TIME / PERIOD), 0), mode="edge")[:rows]
    pv = 50 + lfilter([0, GAIN * (1 - kept)], [1, -kept], delayed) + random.normal(0, 0.1, rows)
    stamps = np.datetime64("2025-03-14") + np.arange(rows) * np.timedelta64(round(1000 * PERIOD), "ms")
    with open(path, "w") as file:
        file.write("time;output;pv\n" if "local" in case else "time,output,pv\n")
        for i, (at, u, y) in enumerate(zip(stamps.astype(str).tolist(), 40 + output, pv, strict=True)):
            if "local" in case:
                file.write(f"{at[8:10]}/{at[5:7]}/{at[:4]} {at[11:]};{u:.2f};{y:.2f}\n".replace(".", ","))
            else:
                file.write(f"{f'{at}Z' if 'ISO' in case else f'{i * PERIOD:.1f}'},{u:.3f},{y:.3f}\n")


def measure(folder, quick):
    path, rows = folder / "record.csv", 100_000 if quick else 1_000_000
    results = [trial(path, case, rows) for case in CASES]
    seconds, megabytes, errors, theirs, their_megabytes = map(list, zip(*results, strict=True))
    what = f"{rows:,} rows in {len(CASES)} layouts"
    yield Figure(f"{what}: CPU", "s", seconds, "csv", theirs)
    yield Figure(f"{what}: most CPU", "s", [max(seconds)], most=10)
    yield Figure(f"{what}: most memory", "MB", [max(megabytes)], "csv", [max(their_megabytes)], most=500)
    yield Figure(f"{what}: worst error of the model", "%", [max(errors)], most=2)
    fewer = [4 * trial(path, CASES[0], rows // 4)[0]]
    yield Figure("CPU against the rows", "s", seconds[:1], "a quarter of them, times 4", fewer, most_ratio=1.3)


def trial(path, case, rows):
    usage("-m", __name__, path, case, rows)  # in a process of its own, which takes its memory with it
    *baseline, _ = usage("-c", BASELINE, path, ";" if "local" in case else ",")
    *ours, printed = usage("-m", "steadyloop", "identify", path, "--json")
    model, truth = json.loads(printed)["model"], {"gain": GAIN, "time_constant": LAG, "dead_time": DEAD_TIME}
    return *ours, 100 * max(abs(model[key] / value - 1) for key, value in truth.items()), *baseline


def usage(*arguments):
    """CPU seconds, peak megabytes and the output of a Python process."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as child:
        printed = child.stdout.read()
        _, status, used = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"failed: {arguments}")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3, printed


if __name__ == "__main__":
    write(sys.argv[1], sys.argv[2], int(sys.argv[3]))
