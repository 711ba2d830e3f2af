"""Measure steadyloop beside its baselines, and say of each target whether it is met."""

import argparse
import compileall
import json
import os
import platform
import signal
import sys
import tempfile
import time
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import psutil

import steadyloop
import steadyloop_drivers
from benchmarks.figures import RESULTS, Figure

# identify and learn come first, while this process is small: a child inherits its peak memory.
ON_LINUX = ("identify", "learn", "timing", "fast", "scale", "start", "station", "page", "growth", "soak")
ANYWHERE = ("logic", "tuner", "noise", "guard", "inflow", "calm", "health", "simulate", "commands", "history")
NAMES = (*ON_LINUX, *ANYWHERE)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="one short round of each: a check, not a measurement")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that what was started is stopped
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    RESULTS.mkdir(exist_ok=True)
    for package in (steadyloop, steadyloop_drivers):  # as pip does for a wheel, but not for an editable install
        compileall.compile_dir(package.__path__[0], quiet=1)

    load = f", load average {os.getloadavg()[0]:.2f}" if hasattr(os, "getloadavg") else ""
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}{load}")
    print("A figure is the median of its rounds, with the least and the greatest in brackets.")
    began, figures = time.monotonic(), []
    for name in sorted(arguments.names or NAMES, key=NAMES.index):
        figures += run(name, arguments.quick)
    judged = [figure for figure in figures if figure.targets]
    print(f"\n{sum(figure.met for figure in judged)} of {len(judged)} met, in {time.monotonic() - began:.0f} s")
    for figure in judged:
        if not figure.met:
            print(f"  MISSED: {figure.what}")


def run(name, quick):
    """A benchmark's `measure` yields figures, and a line of text for anything that it cannot do here."""
    if sys.platform != "linux" and name not in ANYWHERE:
        print(f"\n{name}: skipped, as it needs Linux")
        return []
    module, figures = import_module(f"benchmarks.{name}"), []
    print(f"\n{name}: {module.__doc__.splitlines()[0]}", flush=True)
    began, stolen = time.monotonic(), stolen_seconds()
    with tempfile.TemporaryDirectory(prefix="steadyloop-bench-") as folder:
        for result in module.measure(Path(folder), quick):
            print(f"  {result}", flush=True)
            figures += [result] if isinstance(result, Figure) else []
    if share := (stolen_seconds() - stolen) / (time.monotonic() - began):
        print(f"  Meanwhile the host of this virtual machine withheld {share:.1%} of each core.")
    (RESULTS / f"{name}.json").write_text(json.dumps([asdict(figure) for figure in figures], indent=1))
    return figures


def stolen_seconds():
    return getattr(psutil.cpu_times(), "steal", 0) / psutil.cpu_count()


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("stopped")
