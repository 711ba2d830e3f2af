"""Time and memory of `steadyloop identify` on long records, against reading the same file with the csv module.

Run it as `python benchmarks/identify.py`, on Linux or macOS. Status 1 if a target is missed.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROWS = (250_000, 1_000_000)
MOST_SECONDS, MOST_MEGABYTES = 10, 500
GAIN, LAG, DEAD_TIME, PERIOD = 1.5, 60, 12, 0.1
CASES = ("seconds, steps", "ISO stamps, output always moving", "local stamps, decimal commas")
BASELINE = "import csv, sys; rows = list(csv.reader(open(sys.argv[1]), delimiter=sys.argv[2]))"


def write(path: str, case: str, rows: int) -> None:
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


def measure(*arguments: object) -> tuple[float, float, bytes]:
    """CPU seconds, peak megabytes and the output of a Python process."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {arguments}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), printed


def main() -> int:
    missed = False
    print(f"{'case':34}{'rows':>10}{'CPU s':>8}{'× csv':>8}{'MB':>6}{'worst error':>13}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "record.csv")
        for case in CASES:
            per_row = []
            for rows in ROWS:
                measure(__file__, path, case, rows)  # in a process of its own, as a child inherits our peak memory
                baseline, _, _ = measure("-c", BASELINE, path, ";" if "local" in case else ",")
                seconds, megabytes, printed = measure("-m", "steadyloop", "identify", path, "--json")
                model = json.loads(printed)["model"]
                truth = {"gain": GAIN, "time_constant": LAG, "dead_time": DEAD_TIME}
                error = max(abs(model[key] / value - 1) for key, value in truth.items())
                print(f"{case:34}{rows:10,}{seconds:8.1f}{seconds / baseline:8.1f}{megabytes:6.0f}{error:13.2%}")
                per_row.append(seconds / rows)
                missed |= seconds > MOST_SECONDS or megabytes > MOST_MEGABYTES or error > 0.02
            missed |= per_row[-1] > 1.3 * per_row[0]
    return int(missed)


if __name__ == "__main__":
    sys.exit(write(sys.argv[1], sys.argv[2], int(sys.argv[3])) if sys.argv[1:] else main())
