"""`status`, `set` and `reload` on 500 running loops, beside a `--version` that only starts the program."""

import itertools
import time

from benchmarks.commands import seconds
from benchmarks.figures import Figure, alternate
from benchmarks.rig.files import write_site
from benchmarks.rig.plant import serving
from benchmarks.rig.programs import steadyloop

LOOPS = 500


def measure(folder, quick):
    with serving() as plant, steadyloop(path := write_site(folder, plant.port, loops=LOOPS)) as program:
        program.address("web")
        time.sleep(2)
        text, counts = path.read_text(), itertools.count(1)

        def command(*arguments):
            return seconds(0, "-m", "steadyloop", *arguments)

        def edit_and_reload():
            path.write_text(text.replace("deviation: 2\n", f"deviation: {2 + next(counts) / 100}\n", 1))
            return command("reload", path)

        results = alternate(
            1 if quick else 5,
            version=lambda: command("--version"),
            status=lambda: command("status", path),
            set=lambda: command("set", path, "l7", "--setpoint", 50 + next(counts) / 100),
            reload=edit_and_reload,
        )
    for what, name, most in (("status", "status", 0.5), ("set", "set", 0.5), ("reload with one retune", "reload", 2)):
        yield Figure(f"{what}, {LOOPS} loops", "s", results[name], "--version", results["version"], most=most)
