"""A station with no scan behind it, which the tests hand samples of their own making."""

from contextlib import asynccontextmanager

import yaml

from steadyloop.config.load import load_config
from steadyloop.loop.decision import decide
from steadyloop.records import open_records
from steadyloop.settings.settings import restore
from steadyloop.settings.store import Store
from steadyloop.station.changes import Changes
from steadyloop.station.requests import Actor
from steadyloop.station.station import Station
from steadyloop.terms.messages import Sample
from steadyloop.terms.signals import Cause, Kind, cause_at

T0 = 1_800_000_000.0  # 2027-01-15T08:00:00Z
OPERATOR = Actor("operator1", "operator", "web")
VIEWER = Actor("viewer1", "viewer", "opcua")
LOOP = {
    "period": 0.1,
    "pv": {"range": [0, 100], "unit": "%"},
    "output": {"range": [0, 100], "unit": "%", "safe": "hold"},
    "setpoint": 50,
    "gains": {"kp": 1, "ki": 0.1},
}


def write_config(folder, names=("level",), loop=None, **keys):
    path = folder / "plant.yaml"
    section = {key: value for key, value in (LOOP | (loop or {})).items() if value is not None}
    path.write_text(yaml.safe_dump({"version": 1, "loops": dict.fromkeys(names, section), **keys}, sort_keys=False))
    return path


def make_station(folder, **keys):
    config = load_config(write_config(folder, **keys)).config
    station = Station(config, restore(config, {}))
    return station, Changes(station, Store(config.state_dir), lambda command: None)


@asynccontextmanager
async def recording(folder, renamed=None, **keys):
    station, changes = make_station(folder, **keys)
    async with open_records(station, changes, renamed) as records:
        records.run = changes.run
        yield station, records


def sample(time=T0, pv=50.0, *, loop="level", setpoint=50.0, output=40.0, mode="auto", status=None, **others):
    status = status or ("PV: no reply" if pv is None else "ok")
    causes = others.pop("causes", (Cause(Kind.PV, "PV", status),) if pv is None else ())
    others = {"saturated": False, "auxiliary": (), "bump_test": None, "state": decide(mode, causes)} | others
    return Sample(loop, time, setpoint, pv, output, mode, causes[0].text if causes else status, causes=causes, **others)


def silent(loop, device="plc", time=T0):
    """A scan of a loop whose device has not answered for a while."""
    causes = tuple(
        cause_at(kind.name, kind, "no answer", lasting=True, device=device) for kind in (Kind.PV, Kind.OUTPUT)
    )
    return sample(time, None, loop=loop, output=None, causes=causes)
