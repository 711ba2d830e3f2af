"""Growth of each process's memory over a million scans, from 500 loops on 10 devices at 25 ms."""

import time
from statistics import median

from benchmarks.figures import Figure
from benchmarks.rig.files import write_site
from benchmarks.rig.plant import serving
from benchmarks.rig.programs import steadyloop

# Samples gather for this long before they are written, so memory is compared over whole such cycles.
CYCLE = 10  # s
WARM_UP = 2  # cycles


def measure(folder, quick):
    goal, scans = 200_000 if quick else 1_000_000, 0
    with serving() as plant, steadyloop(write_site(folder, plant.port, loops=500, devices=10, period=0.025)) as program:
        program.address("web")
        time.sleep(0 if quick else WARM_UP * CYCLE)
        before = after = typical_memory(program)
        plant.requests()
        while scans < 0.99 * goal:
            after = typical_memory(program)
            scans += plant.requests().scans
    for name, first, last in zip(("scan", "service"), before, after, strict=True):
        what = f"growth of the {name} process from {first:.0f} MB, over {scans:,.0f} scans"
        yield Figure(what, "MB", [last - first], most=None if quick else 2)


def typical_memory(program):
    readings, end = [], time.monotonic() + CYCLE
    while time.monotonic() < end:
        readings.append(program.megabytes()[:2])
        time.sleep(0.1)
    return [median(column) for column in zip(*readings, strict=True)]
