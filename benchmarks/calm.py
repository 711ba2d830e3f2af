"""The checks that are on by default, in a simulated week on each of 100 random healthy loops.

They have coarse converters, transmitters that update seldom, flows near zero, worn valves, and loads that saturate the
output. Each plant is bent, and its model is up to 20% wrong.
"""

import math
import random
from collections import Counter, deque

import yaml

from benchmarks.figures import Figure
from steadyloop import Infeasible, Simulation

#: The alarms that those checks raise.
BY_DEFAULT = {"bad_pv", "backup", "disagree", "no_response", "output_moved", "bad_output", "fault"}
WEEK = 7 * 86400


class Plant:
    def __init__(self, seed, folder):
        self.draw = draw = random.Random(seed)
        self.period = period = draw.choice([5, 10, 20])
        self.kind = draw.choice(["tank", "tank", "heater", "flow", "flow near zero"])
        self.lag = {"tank": 0, "heater": period * draw.uniform(20, 100)}.get(self.kind, period * draw.uniform(1, 5))
        self.gain = -draw.uniform(0.002, 0.02) / period if self.kind == "tank" else draw.uniform(0.8, 2)
        self.noise, self.count = draw.choice([0, 0.02, 0.1, 0.3]), draw.choice([0, 100 / 27648, 100 / 4096, 0.1, 0.4])
        self.every, self.slack = draw.choice([1, 1, 1, 2, 5]), draw.choice([0, 0, 0.25, 1])
        self.setpoint = draw.uniform(0.5, 3) if "zero" in self.kind else draw.uniform(35, 65)
        self.start = self.setpoint / self.gain if "zero" in self.kind else draw.uniform(30, 70)
        delay, wrong = draw.randint(0, 5), draw.uniform(0.8, 1.2)
        model = {"kind": "integrating", "gain": self.gain * wrong, "dead_time": (delay + self.every) * period}
        model |= {"kind": "first_order", "time_constant": self.lag / wrong} if self.lag else {}
        pv = {"range": [0, 100]} | ({"noise": math.hypot(self.noise, self.count / 3)} if draw.random() < 0.7 else {})
        limits = {"sensitivity": 1.5} if self.lag else {"deviation": draw.choice([5, 10, 15]), "sensitivity": 1.6}
        tuning = {"load_step": 10, "uncertainty": 0.2, "limits": limits} | (
            {} if self.lag else {"weights": "averaging"}
        )
        self.backup = draw.random() < 0.3
        loop = {
            "period": period,
            "setpoint": self.setpoint,
            "model": model,
            "tuning": tuning,
            "output": {"range": [0, 100]},
        }
        loop |= {"pv": pv | ({"backup": {"range": [0, 100]}} if self.backup else {})}
        loop |= {"simulation": {"initial": {"output": self.start}}}
        self.path = folder / "calm.yaml"
        self.path.write_text(yaml.safe_dump({"version": 1, "loops": {"loop": loop}}))
        self.pv, self.stem, self.load, self.aim, self.pace = self.setpoint, self.start, 0.0, 0.0, 1.0
        self.pipe, self.wander, self.works = deque([self.start] * delay), 0.0, 1.0

    def read(self):
        reading = self.pv + self.draw.gauss(0, self.noise)
        return round(reading / self.count) * self.count if self.count else reading

    def upset(self):
        """Steps and ramps. One in five is too much for the output, until the PV has gone some way."""
        draw = self.draw
        if "zero" in self.kind:
            return
        if draw.random() < 0.002:
            self.aim, self.pace = draw.uniform(-15, 15), draw.choice([1, 0.1, 0.02])
            if draw.random() < 0.2:
                self.aim = draw.choice([draw.uniform(102, 112), -draw.uniform(2, 12)]) - self.start
        if abs(self.pv - self.setpoint) > 18:
            self.aim, self.pace = min(max(self.aim, -15), 15), 1
        self.load += self.pace * (self.aim - self.load)
        self.wander += draw.gauss(0, 0.05) - 0.001 * self.wander

    def advance(self, output):
        self.stem = min(max(self.stem, output - self.slack), output + self.slack)
        self.pipe.append(self.works * min(max(self.stem, 0), 100))
        flow, start = self.pipe.popleft(), self.start
        net = flow - start + 0.001 * (flow * (100 - flow) - start * (100 - start)) - self.load - self.wander
        if self.lag:
            self.pv += (self.setpoint + self.gain * net - self.pv) * -math.expm1(-self.period / self.lag)
        else:
            self.pv += self.gain * net * self.period
        self.pv = min(max(self.pv, 0), 100)


def run(seed, folder, scans=None):
    """The default checks' alarms, the scans that they cost, and all scans. None if the limits cannot be kept."""
    plant = Plant(seed, folder)
    try:
        sim = Simulation(plant.path)
    except Infeasible:
        return None
    scans, lost, readings = scans or WEEK // plant.period, 0, {}
    for scan in range(scans):
        plant.upset()
        if scan % plant.every == 0:
            readings = {"loop.pv": plant.read()} | ({"loop.pv.backup": plant.read()} if plant.backup else {})
        plant.advance(sim.step(readings)["loop.output"])
        lost += sim.loops["loop"]["status"] != "ok"
    return (
        Counter({alarm["alarm"]: alarm["count"] for alarm in sim.alarms if alarm["alarm"] in BY_DEFAULT}),
        lost,
        scans,
    )


def measure(folder, quick):
    runs, seed = [], 0
    while len(runs) < (5 if quick else 100):
        runs += filter(None, [run(seed := seed + 1, folder, 5000 if quick else None)])
    alarms = sum((each[0] for each in runs), Counter())
    yield Figure(f"alarms in {len(runs)} weeks {dict(alarms) or ''}", "", [alarms.total()], most=0)
    yield Figure(
        "scans lost by the worst loop", "in 10,000", [max(1e4 * lost / scans for _, lost, scans in runs)], most=1
    )
