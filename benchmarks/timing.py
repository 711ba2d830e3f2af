"""A 10 ms loop, while OPC UA clients, a browser and retunes keep the service busy."""

from functools import partial

import numpy as np

from benchmarks.baselines import cyclictest
from benchmarks.figures import RESULTS, Figure, alternate
from benchmarks.plot import plot_lateness
from benchmarks.rig import realtime, scans
from benchmarks.rig.plant import serving

PERIOD = 0.01


def measure(folder, quick):
    rounds, seconds = (1, 2) if quick else (3, 6)
    priorities = {"real-time priority": True, "normal priority": False}
    if not realtime.allowed():
        yield "Real-time priority is left out, as this user has no right to it."
        del priorities["real-time priority"]
    contenders = {"steadyloop": scans.of_steadyloop, "script": scans.of_script, "cyclictest": scans.of_cyclictest}
    if reason := cyclictest.why_not():
        yield f"cyclictest is left out, so lateness is not judged: {reason}"
        del contenders["cyclictest"]
    panels = {}
    with serving() as plant:
        for priority, on in priorities.items():
            runs = {name: partial(run, folder, plant, PERIOD, seconds, realtime=on) for name, run in contenders.items()}
            results = alternate(rounds, **runs)
            floors = results.pop("cyclictest", [])
            yield from figures(priority, results["steadyloop"], results["script"], floors)
            panels[priority] = {name: np.hstack([run.lateness for run in each]) for name, each in results.items()}
            panels[priority] |= {"cyclictest": np.hstack(floors)} if floors else {}
    (RESULTS / "lateness.svg").write_text(plot_lateness(panels), encoding="utf-8")
    yield f"The distributions are in {RESULTS / 'lateness.svg'}"


def figures(priority, ours, script, floors):
    def beside_script(what, percent, series, most_ratio=None):
        both = [[microseconds(series(run), percent) for run in runs] for runs in (ours, script)]
        return Figure(f"{what}, {priority}", "µs", both[0], "script", both[1], most_ratio=most_ratio)

    most = 0.03 if priority == "real-time priority" else None
    lateness = beside_script("p99 lateness", 99, lambda run: run.lateness)
    yield lateness
    if floors:
        theirs = [microseconds(run, 99) for run in floors]
        yield Figure(lateness.what, "µs", lateness.ours, "cyclictest", theirs, most_ratio=1.5)
    yield beside_script("p99 jitter of reads at the wire", 99, lambda run: run.jitter(run.requests.reads), most)
    yield beside_script("p99 jitter of writes at the wire", 99, lambda run: run.jitter(run.requests.writes), most)
    yield beside_script("median from read to write", 50, lambda run: run.read_to_write, 1)
    yield beside_script("p99 from read to write", 99, lambda run: run.read_to_write, 1)


def microseconds(times, percent):
    return float(np.percentile(times, percent)) * 1e6
