"""A 2 ms loop over Modbus TCP, under the same load as `timing`."""

from functools import partial

from benchmarks.figures import Figure, alternate
from benchmarks.rig import realtime, scans
from benchmarks.rig.plant import serving

PERIOD = 0.002


def measure(folder, quick):
    rounds, seconds = (1, 2) if quick else (3, 5)
    if not realtime.allowed():
        yield "This runs at normal priority, as this user has no right to real-time priority."
    with serving() as plant:
        given = (folder, plant, PERIOD, seconds)
        results = alternate(
            rounds,
            ours=partial(scans.of_steadyloop, *given, realtime=realtime.allowed()),
            script=partial(scans.of_script, *given, realtime=realtime.allowed()),
        )
    ours, script = ([100 * run.share_in_time for run in runs] for runs in results.values())
    yield Figure("scans within their period", "%", ours, "script", script, least=99.9)
