"""How long the command line takes to answer, beside a Python that only imports typer, pydantic and PyYAML."""

import subprocess
import sys
import time
from functools import partial

from benchmarks.figures import Figure, alternate
from benchmarks.rig.files import write_site


def measure(folder, quick):
    path = write_site(folder, port=1)
    path.write_text(path.read_text().replace("deviation: 2", "devation: 2"))
    results = alternate(
        1 if quick else 7,
        help=partial(seconds, 0, "-m", "steadyloop", "--help"),
        error=partial(seconds, 2, "-m", "steadyloop", "check", path),
        imports=partial(seconds, 0, "-c", "import typer, yaml; from pydantic import BaseModel"),
    )
    yield Figure("steadyloop --help", "s", results["help"], "imports", results["imports"], most=0.5)
    yield Figure("a configuration error", "s", results["error"], "imports", results["imports"], most=0.5)


def seconds(status, *arguments):
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode != status:
        raise RuntimeError(f"{arguments} ended with status {done.returncode}: {done.stderr}")
    return time.perf_counter() - began
