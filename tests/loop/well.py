"""A wet well of 48 m³ on real pump curves, stepped with `Simulation`. It shares no code with the product."""

import math
import random
from itertools import pairwise

from steadyloop import Simulation
from tests.cli.files import PERCENT, write
from tests.rig import merged

SHUT_OFF, PUMP_LOSS, PIPE_LOSS = 36.0, 1.087e-5, 3.02e-6  # m, and shares of that for (m³/h)²
PUMP = {"run": {}, "speed": PERCENT, "fault": {}}
STAGING = {"speed": [80, 100], "flow": [[86, 180], [126, 280]], "band": 20, "min_on": 120, "min_off": 180}
WELL = {
    "period": 5,
    "setpoint": 50,
    "pv": PERCENT | {"noise": 0.2},
    "output": {"range": [0, 280], "safe": 0, "max_rate": 5, "pumps": [PUMP] * 3, "staging": STAGING},
    "guard": {"low": 15, "high": 90},
    "model": {"kind": "tank", "area": 16, "span": 3, "max_flow": 280, "valve": "outlet", "dead_time": 5},
    "tuning": {"load_step": 50, "weights": "averaging", "uncertainty": 0.2, "limits": {"deviation": 15}},
    "simulation": {"initial": {"output": 100}},
}
PRESSURE = {
    "period": 5,
    "setpoint": 23.5,
    "pv": {"range": [0, 40], "noise": 0.05},
    "output": {"overrides": "well", "select": "low"},
    "model": {"kind": "first_order", "gain": 0.04, "time_constant": 5, "dead_time": 5},
    "gains": {"kp": 5, "ki": 0.6},
}


def daily(time):
    """m³/h: 35 at night, and 165 at noon."""
    return 100 - 65 * math.cos(2 * math.pi * (time / 86400 + 0.25))


class Well:
    def __init__(self, folder, pressure=None, **changes):
        loops = {"well": merged(WELL, changes)} | ({} if pressure is None else {"pressure": merged(PRESSURE, pressure)})
        self.path = write(folder, **loops)
        self.sim, self._random = Simulation(self.path), random.Random(1)
        self.level, self.flow, self.pressure, self.blockage = 50.0, 100.0, 21.0, 1.0
        self.tripped, self.readings, self.rows, self.outputs = set(), {}, [], {}
        self._pumps = loops["well"]["output"]["pumps"]
        self._has_pressure = pressure is not None

    def run(self, seconds, inflow):
        """Gives this stretch's rows."""
        sim, gauss, first = self.sim, self._random.gauss, len(self.rows)
        for _ in range(round(seconds / sim.period)):
            time = sim.time
            readings = {"well.pv": self.level + gauss(0, 0.2)}
            readings |= {f"well.output.pumps.{n}.fault": n in self.tripped for n in range(len(self._pumps))}
            readings |= {"pressure.pv": self.pressure + gauss(0, 0.05)} if self._has_pressure else {}
            self.outputs = outputs = sim.step(readings | self.readings)
            running = [n for n in range(len(self._pumps)) if outputs[f"well.output.pumps.{n}.run"]]
            turning = [outputs.get(f"well.output.pumps.{n}.speed", 100) / 100 for n in running if n not in self.tripped]
            static = 0.55 - (self.level - 50) * 0.03 / SHUT_OFF
            spare, pipe = max(min(turning, default=0) ** 2 - static, 0), PIPE_LOSS * self.blockage
            self.flow += 0.7 * (math.sqrt(spare / (PUMP_LOSS / max(len(turning), 1) ** 2 + pipe)) - self.flow)
            self.pressure = SHUT_OFF * (0.55 + pipe * self.flow**2)
            self.level += ((inflow(time) if callable(inflow) else inflow) - self.flow) * sim.period / 3600 / 48 * 100
            self.rows.append({"time": time, "level": self.level, "flow": self.flow, "pressure": self.pressure})
            self.rows[-1] |= {"running": running, "states": [each["state"] for each in sim.loops.values()]}
        return self.rows[first:]

    def switches(self, pump):
        """The times of its starts and stops, by turns."""
        return [b["time"] for a, b in pairwise(self.rows) if (pump in a["running"]) != (pump in b["running"])]

    def starts(self):
        return sum(len(set(b["running"]) - set(a["running"])) for a, b in pairwise(self.rows))

    def active(self):
        return {alarm["alarm"] for alarm in self.sim.alarms if alarm["active"]}


def column(rows, key):
    return [row[key] for row in rows]
