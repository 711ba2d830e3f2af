"""Small files with no devices, and the commands run on them in this process."""

import json

import yaml
from typer.testing import CliRunner

from steadyloop.interfaces.cli import build_app

PERCENT = {"range": [0, 100], "unit": "%"}
OVEN = {"kind": "first_order", "gain": 0.9, "time_constant": 60, "dead_time": 12}


def level(limits=None, **keys):
    limits = limits or {"deviation": 2, "output": 14, "output_rate": 2}
    model = {"kind": "integrating", "gain": -0.02, "dead_time": 0.3}
    tuning = {"load_step": 10, "limits": limits}
    return {"period": 0.1, "pv": PERCENT, "output": PERCENT, "setpoint": 50, "model": model, "tuning": tuning} | keys


def guarded(**keys):
    """A noisy level with a guard. A key that is None is left out."""
    loop = level({"deviation": 12}, pv=PERCENT | {"noise": 0.1}, output=PERCENT | {"max_rate": 2})
    loop |= {"guard": {"low": 10, "high": 90}, "simulation": {"initial": {"output": 30}}} | keys
    return {key: value for key, value in loop.items() if value is not None}


def tank(area, **keys):
    """Its limits need an area of about 0.6 m²."""
    model = {"kind": "tank", "area": area, "span": 2, "max_flow": 72, "valve": "outlet", "dead_time": 1}
    return level({"deviation": 2, "output": 14, "output_rate": 0.5}, period=0.5, model=model) | keys


def oven(**keys):
    return {"period": 1, "pv": {"range": [0, 150], "unit": "°C"}, "output": PERCENT, "setpoint": 80} | keys


def write(folder, top=None, **loops):
    path = folder / "plant.yaml"
    document = {"version": 1, **(top or {}), "loops": json.loads(json.dumps(loops))}  # with no anchors
    path.write_text(yaml.safe_dump(document, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def command(*arguments, charset="utf-8"):
    return CliRunner(charset=charset).invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def strict_json(text):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(text, parse_constant=refuse)


def words(text):
    """Without the line breaks and padding of tables."""
    return " ".join(text.split())
