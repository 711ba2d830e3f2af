"""CPU and memory with 1, 50 and 500 loops at 100 ms, with OPC UA, history, health and metrics on."""

import socket
import time
import urllib.request
from dataclasses import dataclass
from functools import partial

from benchmarks.figures import Figure, alternate
from benchmarks.rig.files import write_site
from benchmarks.rig.plant import serving
from benchmarks.rig.programs import running, script, steadyloop

LOOPS, FEWER, DEVICES, PERIOD = 500, 50, 100, 0.1
WINDOW = 10  # s, in which the history is written once and the metrics are scraped once


@dataclass
class Usage:
    core: float  # % of one, for all processes
    each_scan: float  # µs of CPU
    done: float  # % of the scans that were due
    scan_megabytes: float
    megabytes: float


def measure(folder, quick):
    rounds, seconds = (1, 3) if quick else (2, WINDOW)
    with serving() as plant, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))

        def ours(loops, devices=1, seconds=seconds, guarded=False, port=plant.port):
            site = folder / f"{loops}-{devices}-{guarded}-{port}"
            path = write_site(site, port, loops=loops, devices=devices, guarded=guarded)
            return usage(steadyloop(path), plant, loops, seconds, "web")

        def theirs(loops, devices=1):
            return usage(script(plant.port, "--devices", devices, loops=loops), plant, loops, 2, "opcua")

        def floor(devices):
            launch = running("benchmarks.baselines.floor", plant.port, "--loops", LOOPS, "--devices", devices)
            return usage(launch, plant, LOOPS, seconds)

        results = alternate(
            rounds,
            one=partial(ours, 1, seconds=2),
            script_one=partial(theirs, 1),
            fewer=partial(ours, FEWER),
            together=partial(ours, LOOPS),
            script_together=partial(theirs, LOOPS),
            floor_together=partial(floor, 1),
            guarded=partial(ours, LOOPS, guarded=True),
            dead=partial(ours, LOOPS, port=closed.getsockname()[1]),
            spread=partial(ours, LOOPS, DEVICES),
            script_spread=partial(theirs, LOOPS, DEVICES),
            floor_spread=partial(floor, DEVICES),
        )

    def figure(what, unit, key, name, baseline=None, **targets):
        label, other = baseline or ("script", f"script_{name}")
        mine, theirs = ([getattr(run, key) for run in results[each]] for each in (name, other))
        return Figure(what, unit, mine, label, theirs, **targets)

    for name, where, other, most_ratio in (
        ("together", f"{LOOPS} loops on 1 device", "together", 0.076),
        ("guarded", f"{LOOPS} loops on 1 device, with noise and a guard", "together", 0.1),
        ("spread", f"{LOOPS} loops on {DEVICES} devices", "spread", 0.15),
    ):
        beside = partial(figure, name=name, baseline=("script", f"script_{other}"))
        yield beside(f"{where}: scans done", "%", "done", least=99)
        yield beside(f"{where}: CPU in all", "% of a core", "core", most=50)
        yield beside(f"{where}: CPU for a loop's scan", "µs", "each_scan", most_ratio=most_ratio)
        yield figure(f"{where}: the same, beside the floor", "µs", "each_scan", name, ("epoll", f"floor_{other}"))
        yield beside(f"{where}: memory of the scan process", "MB", "scan_megabytes", most=80)
    healthy = "healthy", "together"
    yield figure(f"CPU, {LOOPS} loops whose device is dead", "% of a core", "core", "dead", healthy, most_ratio=2)
    fewer, growth = (f"{FEWER} loops", "fewer"), LOOPS / FEWER
    yield figure(f"CPU, {LOOPS} loops against {FEWER}", "% of a core", "core", "together", fewer, most_ratio=growth)
    yield figure(f"memory, {LOOPS} loops against {FEWER}", "MB", "megabytes", "together", fewer, most_ratio=growth)
    yield figure("1 loop: memory of the scan process", "MB", "scan_megabytes", "one", most=50)
    yield figure("1 loop: memory in all", "MB", "megabytes", "one", most=250)


def usage(launch, plant, loops, seconds, server=None):
    with launch as program:
        address = program.address(server) if server else program.until(lambda: "connected" in program.log)
        time.sleep(0.5)
        plant.requests()
        began, before = time.monotonic(), sum(program.cpu())
        if server == "web":
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{address}/metrics") as metrics:
                metrics.read()
        time.sleep(max(began + seconds - time.monotonic(), 0))
        scans, span, cpu = plant.requests().scans, time.monotonic() - began, sum(program.cpu()) - before
        memory = program.megabytes()
    done = 100 * scans * PERIOD / (loops * span)
    return Usage(100 * cpu / span, 1e6 * cpu / max(scans, 1), done, memory[0], sum(memory))
