"""What `learn` costs on a month of scans at 1 s, beside reading them with csv, and how right models from auto are."""

import json
import sys

import yaml

from benchmarks.figures import Figure
from benchmarks.identify import BASELINE, usage

FIRST_SEED = 6000  # the fit was developed on lower ones
GAIN = -0.002
LOOP = {
    "period": 1,
    "pv": {"range": [0, 100]},
    "output": {"range": [0, 100], "max_rate": 1},
    "setpoint": 50,
    "guard": {"low": 10, "high": 90},
    "tuning": {"weights": "averaging", "limits": {"deviation": 30}},
}


def write(path, days):
    """A tank under a tight PI, with six changes of setpoint and a pump upstream that starts twice a day."""
    import numpy as np

    from tests.simulation.past import inflow, under_pi, write_record

    time = np.arange(days * 86400.0)
    setpoints = 50.0 + np.array([0, 4, 0, -4, 0, 4, 0])[(7 * time / len(time)).astype(int)]
    load = inflow(time) + 10 * (np.sin(time / 7000) > 0.9)
    write_record(path, time, *under_pi(load, 1, -5, -0.02, gain=GAIN, setpoints=setpoints))


def measure(folder, quick):
    record, file, days = folder / "record.csv", folder / "learn.yaml", 3 if quick else 30
    file.write_text(yaml.safe_dump({"version": 1, "loops": {"level": LOOP}}))
    usage("-m", __name__, record, days)  # in a process of its own, which takes its memory with it
    theirs, their_megabytes, _ = usage("-c", BASELINE, record, ",")
    seconds, megabytes, printed = usage("-m", "steadyloop", "learn", file, record, "--json")
    error = 100 * abs(json.loads(printed)["level"]["model"]["gain"] / GAIN - 1)
    yield Figure(f"{days} days at 1 s: CPU", "s", [seconds], "csv", [theirs], most=30)
    yield Figure(f"{days} days at 1 s: memory", "MB", [megabytes], "csv", [their_megabytes], most=500)
    yield Figure(f"{days} days at 1 s: error of the gain", "%", [error], most=5)
    for what, value, target in json.loads(usage("-m", __name__, 20 if quick else 100)[2]):
        yield Figure(what, "%", [value], **target)


def models(count):
    """Random loops in auto, with five setpoint changes in 10,000 rows and a wandering load."""
    from tests.identify.running import TROUBLES

    plain = [errors(FIRST_SEED + place, None) for place in range(count)]
    troubled = [errors(FIRST_SEED + place, TROUBLES[place % len(TROUBLES)]) for place in range(count)]
    for what, results, target in (("loops in auto", plain, {"least": 90}), ("troubled records", troubled, {})):
        given = [each for each in results if each]
        misleading = sum(error > 0.3 >= uncertainty for error, uncertainty in given)
        yield f"{count} {what}: models within 20%", 100 * sum(error <= 0.2 for error, _ in given) / count, target
        yield f"{count} {what}: refused", 100 * (count - len(given)) / count, {}
        yield f"{count} {what}: over 30% off, with an uncertainty under that", 100 * misleading / count, {"most": 0}


def errors(seed, trouble):
    """The worst of gain, lag and dead time, and the uncertainty. None is a refusal."""
    from steadyloop.identify.fit import Unidentifiable, fit
    from tests.identify.plants import parameters
    from tests.identify.running import running

    model, columns = running(seed, trouble)
    try:
        found = fit(**columns)
    except Unidentifiable:
        return None
    if found.model.kind != model.kind:
        return 1.0, found.uncertainty
    pairs = zip(parameters(found.model), parameters(model), strict=True)
    return max(abs(ours / true - 1) for ours, true in pairs), found.uncertainty


if __name__ == "__main__":
    if len(sys.argv) == 2:
        print(json.dumps(list(models(int(sys.argv[1])))))
    else:
        write(sys.argv[1], int(sys.argv[2]))
