"""A 2 ms loop over Modbus TCP, under the same load as `timing`."""

from functools import partial

from benchmarks.baselines import cyclictest
from benchmarks.figures import Figure, alternate
from benchmarks.rig import realtime, scans
from benchmarks.rig.plant import serving

PERIOD = 0.002


def measure(folder, quick):
    rounds, seconds = (1, 2) if quick else (3, 5)
    if not realtime.allowed():
        yield "This runs at normal priority, as this user has no right to real-time priority."
    contenders = {"ours": scans.of_steadyloop, "script": scans.of_script, "floor": scans.of_cyclictest}
    if reason := cyclictest.why_not():
        yield f"cyclictest is left out: {reason}"
        del contenders["floor"]
    with serving() as plant:
        given, on = (folder, plant, PERIOD, seconds), realtime.allowed()
        results = alternate(rounds, **{name: partial(run, *given, realtime=on) for name, run in contenders.items()})
    ours, script = ([100 * run.share_in_time for run in results[name]] for name in ("ours", "script"))
    yield Figure("scans within their period", "%", ours, "script", script, least=99.9)
    if "floor" in results:
        lost = [(lateness // PERIOD).sum() for lateness in results["floor"]]
        kept = [100 - 100 * periods / (periods + seconds / PERIOD) for periods in lost]
        yield Figure("periods in which cyclictest woke at all", "%", kept)
