"""From the start of the process until the plant has had a write for every loop."""

import itertools
import time

from benchmarks.figures import Figure, alternate
from benchmarks.rig.files import write_site
from benchmarks.rig.plant import serving
from benchmarks.rig.programs import script, steadyloop

LOOPS = 500


def measure(folder, quick):
    rounds, fresh = 1 if quick else 3, (folder / str(number) for number in itertools.count())
    with serving() as plant:

        def first_start_and_restart(**keys):
            """The restart follows a kill -9."""
            path, loops = write_site(next(fresh), plant.port, **keys), keys["loops"]
            with steadyloop(path) as program:
                first, _ = until_written(program, plant, loops), program.address("web")
                program.process.kill()
                program.process.wait()
            with steadyloop(path) as program:
                again, _ = until_written(program, plant, loops), program.address("web")
                return first, again, time.monotonic() - program.started

        def theirs(loops):
            with script(plant.port, loops=loops) as program:
                return until_written(program, plant, loops)

        results = alternate(
            rounds,
            one=lambda: first_start_and_restart(loops=1),
            script_one=lambda: theirs(1),
            identical=lambda: first_start_and_restart(loops=LOOPS),
            different=lambda: first_start_and_restart(loops=LOOPS, different=True),
            script=lambda: theirs(LOOPS),
        )

    def figure(what, name, column, most=None):
        baseline = results["script_one" if name == "one" else "script"]
        return Figure(what, "s", [run[column] for run in results[name]], "script", baseline, most=most)

    yield figure("1 loop, with tuning", "one", 0)
    yield figure("1 loop, from stored gains", "one", 1, most=1)
    yield figure(f"{LOOPS} identical loops, with tuning", "identical", 0, most=15)
    yield figure(f"{LOOPS} different loops, with tuning", "different", 0, most=15)
    yield figure(f"{LOOPS} different loops, from stored gains", "different", 1, most=2)
    yield figure(f"{LOOPS} different loops, from stored gains, until the servers listen", "different", 2)


def until_written(program, plant, loops):
    plant.requests()  # no Python program has started yet
    program.until(lambda: plant.requests(forget=False).scans >= loops)
    return float(plant.requests().time_of_scan(loops) - program.started)
