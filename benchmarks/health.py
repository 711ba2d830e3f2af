"""How often `diagnose` is right on simulated loops, and what a station's watch over its loops finds and costs.

The loops are those of the tests. Time is virtual, and every time is CPU time.
"""

import time

import numpy as np

from benchmarks.figures import Figure, cpu_seconds
from steadyloop.health.diagnosis import Known, diagnose
from steadyloop.station.health import Health
from tests.health.loops import FAULTS, TYPES, Valve, simulate
from tests.health.station import FLOW, HEATER, Board, Watched, catch_up
from tests.records.bench import make_station

FIRST_SEED = 5000  # the thresholds were chosen on lower ones
DAY = 86_400


def measure(folder, quick):
    yield from scores(2 if quick else 20)
    yield from long_record(50_000 if quick else 500_000)
    yield from left_alone(folder, days=0.25 if quick else 7)
    yield from cost(folder, loops=500, seconds=20 if quick else 200)


def scores(count):
    seconds = []

    def verdicts(fault, count, **how):
        """For each type of loop, pairs of a run and its diagnosis."""
        results = [[] for _ in TYPES]
        for kind, pairs in zip(TYPES, results, strict=True):
            for seed in range(FIRST_SEED, FIRST_SEED + count):
                run, began = simulate(kind, fault, seed, **how), time.process_time()
                pairs.append((run, diagnose(*run.columns, Known(integrating=kind == "level")).without_evidence()))
                seconds.append(time.process_time() - began)
        return results

    def percent(results, right):
        return [100 * float(np.mean([right(*pair) for pair in pairs])) for pairs in results]

    def pooled(*groups):
        return [[pair for results in groups for pairs in results for pair in pairs]]

    healthy = verdicts(None, count)
    peace = percent(healthy, lambda _, found: not found.cause)
    yield Figure(f"{count} healthy loops of each type: left in peace, worst type", "%", [min(peace)], least=95)
    faulty = {fault: verdicts(fault, count // 2, wave="sine") for fault in FAULTS}
    for fault, results in faulty.items():
        named = percent(results, lambda _, found, fault=fault: found.cause == fault)
        yield Figure(f"{fault}, {count // 2} of each type: named as the cause", "%", named)
    steep = [verdicts("disturbance", max(count // 4, 1), wave=wave) for wave in ("square", "triangle")]
    blamed = percent(pooled(faulty["disturbance"], *steep), lambda _, found: found.cause == "stiction")
    yield Figure("cycling loads (sine, square, triangle): blamed on the valve", "%", blamed, most=5)
    for fault in ("stiction", "tuning", "disturbance"):
        timed = [[(run, found) for run, found in pooled(faulty[fault])[0] if run.period and found.period]]
        close = percent(timed, lambda run, found: abs(found.period / run.period - 1) <= 0.1)
        yield Figure(f"{fault}: periods within 10%", "%", close, least=90)
    bands = [100 * abs(found.band / run.band - 1) for run, found in pooled(faulty["stiction"])[0] if found.band]
    yield Figure("stiction: error of the band", "%", bands)

    sticky = pooled(verdicts("stiction", count // 2, rough=True))
    free = pooled(*(verdicts(fault, max(count // 4, 1), rough=True) for fault in (None, "tuning", "disturbance")))
    rules = (lambda _, found: found.cause == "stiction", lambda _, found: found.oscillating)
    (hits, alarms), (any_hits, any_alarms) = ((percent(sticky, rule)[0], percent(free, rule)[0]) for rule in rules)
    ours, theirs = [50 + (hits - alarms) / 2], [50 + (any_hits - any_alarms) / 2]
    yield Figure("stiction in rough records: balanced accuracy", "%", ours, "blaming any cycle", theirs, least=80)
    yield Figure("stiction in rough records: false alarms", "%", [alarms], "blaming any cycle", [any_alarms], most=20)
    yield Figure(f"the slowest of {len(seconds)} records", "s", [max(seconds)], most=1)


def long_record(count):
    runs = [simulate("flow", fault, FIRST_SEED, count=count) for fault in (None, "stiction")]
    slowest = max(cpu_seconds(diagnose, *run.columns, Known()) for run in runs)
    yield Figure(f"a record of {count:,} samples", "s", [slowest], most=1)


def left_alone(folder, days):
    """A drifting load, and each day some steps of the load and the setpoint. Then the gain doubles."""
    loop, random = Watched(folder, HEATER | {"period": 1}, FIRST_SEED), np.random.default_rng(FIRST_SEED)
    loop.drift = 0.03
    for _ in range(round(4 * days)):
        loop.setpoint = 50 + random.uniform(-8, 8)
        loop.run(DAY / 8)
        load = random.uniform(-5, 5)
        loop.load = lambda _, load=load: load
        loop.run(DAY / 8)
    yield Figure(f"a healthy, noisy loop for {days:g} days", "alarms", [len(loop.alarms.raised)], most=0)
    loop.gain *= 2
    loop.run(600)
    changes = 0
    while "model" not in loop.alarms.active and changes < 10:
        changes += 1
        loop.setpoint += 5 * (-1) ** changes
        loop.run(600)
    yield Figure("a doubled gain is found after", "setpoint changes", [changes], most=2)
    offered = (loop.found["suggested"] or {}).get("model.gain", 0)
    yield Figure("error of the gain that is offered", "%", [100 * abs(offered / loop.gain - 1)])


def cost(folder, loops, seconds):
    """At 10 scans a second, of which one loop in 25 has a sticking valve. The baseline only notes each sample."""
    sources = [Watched(folder, FLOW, seed) for seed in range(25)]
    sources[0].valve, sources[0].load = Valve(3, 2), lambda _: 2.3
    names = [f"l{place}" for place in range(loops)]
    bare, watched = (make_station(folder, names=names, loop=FLOW)[0] for _ in range(2))
    health, ours, theirs = Health(watched, Board()), 0.0, 0.0
    for _ in range(10 * seconds):
        scans = [source.scans(1)[0] for source in sources]
        samples = [scans[place % len(scans)]._replace(loop=name) for place, name in enumerate(names)]
        theirs += cpu_seconds(bare.take_samples, samples)
        ours += cpu_seconds(watched.take_samples, samples) + cpu_seconds(catch_up, health)
    what = (
        f"{loops} loops at 10 Hz, of which {sum(health.of(name)['oscillating'] for name in names)} were found to cycle"
    )
    yield Figure(what, "% of a core", [100 * ours / seconds], "without the watch", [100 * theirs / seconds], most=3)
