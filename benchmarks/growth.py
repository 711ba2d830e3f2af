"""Growth of each process's memory over a million scans, from 500 loops on 10 devices at 40 ms."""

import time
from statistics import median

from benchmarks.figures import Figure
from benchmarks.rig.files import write_site
from benchmarks.rig.plant import serving
from benchmarks.rig.programs import steadyloop

# Samples gather for this long before they are written, so memory is compared over whole such cycles.
CYCLE = 10  # s
WARM_UP = 3  # cycles
# So small that the history is thinned during the warm-up, and is soon full, as after months in service.
HISTORY = {"max_size": 15}


def measure(folder, quick):
    scans = 0
    site = {"loops": 500, "devices": 10, "period": 0.04, "history": HISTORY}
    with serving() as plant, steadyloop(write_site(folder, plant.port, **site)) as program:
        program.address("web")
        warm_up = [typical_memory(program) for _ in range(1 if quick else WARM_UP + 1)]
        plant.requests()
        while scans < (1 if quick else 1_000_000):
            last = typical_memory(program)
            scans += plant.requests().scans
        if " ERROR " in program.log:
            raise RuntimeError(program.log[-2000:])
    for name, cold, warm, end in zip(("scan", "service"), warm_up[0], warm_up[-1], last, strict=True):
        yield Figure(f"{name} process: growth in the warm-up, from {cold:.0f} MB", "MB", [warm - cold])
        yield Figure(f"{name} process: growth over {scans:,.0f} scans", "MB", [end - warm], most=None if quick else 2)


def typical_memory(program):
    readings, end = [], time.monotonic() + CYCLE
    while time.monotonic() < end:
        readings.append(program.megabytes()[:2])
        time.sleep(0.1)
    return [median(column) for column in zip(*readings, strict=True)]
