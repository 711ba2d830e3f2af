"""The configuration files of the benchmarks."""

import random

import yaml

from benchmarks.rig.plant import NOISE
from benchmarks.rig.realtime import PRIORITY, core


def tank(period, factor=1.0):
    """The surge tank of the manual, or with `factor` one of another size."""
    return {
        "period": period,
        "pv": {"range": [0, 100]},
        "output": {"range": [0, 100], "safe": "hold"},
        "setpoint": 50,
        "mode": "auto",
        "model": {"kind": "integrating", "gain": -0.02 * factor, "dead_time": 0.3},
        "tuning": {"load_step": 10, "limits": {"deviation": 2, "output": 14, "output_rate": 2}},
        "alarms": {"high": 80, "low": 20, "deviation": 5},
    }


def write(folder, loops, **keys):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "plant.yaml"
    path.write_text(yaml.safe_dump({"version": 1, "loops": loops, **keys}, sort_keys=False))
    return path


def write_site(folder, port, *, loops=1, period=0.1, devices=1, different=False, realtime=False, guarded=False, **keys):
    """Loops `l0`, `l1`, ... on the plant at `port`, with OPC UA, the web server, history, alarms and health on.

    With `guarded`, each is tuned for the plant's noise and has a guard.
    """
    sections, sizes = {}, random.Random(0)
    for index in range(loops):
        section = sections[f"l{index}"] = tank(period, sizes.uniform(0.4, 2.5) if different else 1.0)
        point = {"device": f"plc{index % devices}", "address": 2 * (index // devices), "type": "float32"}
        section["pv"] |= point | {"table": "input"}
        section["output"] |= point | {"table": "holding"}
        if guarded:
            section["pv"]["noise"], section["output"]["max_rate"] = NOISE, 2
            section["guard"] = {"low": 10, "high": 90}
    device = {"driver": "modbus-tcp", "host": "127.0.0.1", "port": port}
    keys |= {"devices": {f"plc{n}": device | {"unit": n + 1} for n in range(devices)}}
    keys |= {"opcua": {"port": 0}, "web": {"port": 0}}
    keys |= {"realtime": {"priority": PRIORITY, "cpu": core(), "keep_awake": True}} if realtime else {}
    return write(folder, sections, **keys)
