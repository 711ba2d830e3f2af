"""Which stored record is a loop's. A record belongs to the places of the loop's points, and only then to its name."""

from collections.abc import Mapping
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.config.output import Output
from steadyloop.config.point import Address
from steadyloop.config.schema import Config
from steadyloop.settings.store import Record

#: What an operator's entries for the outputs become when they no longer hold: each output stays wherever it is.
NO_ENTRIES: Record = {"manual_output": None, "auxiliary": []}


def wiring(config: Config, name: str) -> Record:
    """The loop's file, its PV's place, and each output point's place and scale."""
    loop = config.loops[name]
    outputs = [[_place(config, point), _ends(point, "range"), _ends(point, "raw")] for point in _outputs(loop)]
    return {"source": config.source, "pv": _place(config, loop.pv), "outputs": outputs}


def _ends(point: Address, key: str) -> list[float]:
    return list(getattr(point, key, None) or ())


def _outputs(loop: LoopConfig) -> list[Address]:
    return [point for _, point in loop.points() if point.written]


def _place(config: Config, point: Address) -> str:
    if inner := getattr(point, "loop", None):
        place = _place(config, config.loops[inner].pv)
        return place and f"the setpoint for {place}"
    if isinstance(point, Output) and (main := point.overrides):
        places = output_places(config, main)
        by = next(_place(config, loop.pv) for loop in config.loops.values() if loop.output is point)
        return f"the limit on {places[0]} by {by}" if places else ""
    if isinstance(point, Output) and not point.is_point:
        place = _place(config, point.motor.lower if point.motor else point.pumps[0].run)
        return place and f"what {place} drives"
    if point.device is None:
        return ""
    device = config.devices[point.device]
    where = device.model_dump_json() if device.describe() == device.driver else device.describe()
    return f"{where} {point.location.model_dump_json(exclude_defaults=True)}"


def _places(wired: Mapping[str, Any]) -> list[str]:
    return [place for place, *_ in wired.get("outputs", ()) if place]


def output_places(config: Config, name: str) -> list[str]:
    return [place for point in _outputs(config.loops[name]) if (place := _place(config, point))]


def _of_another_file(record: Record, now: Record) -> bool:
    """Two files in one folder share a store. A file may be renamed, or a PLC's address changed, but not both."""
    then = record.get("wiring", now)
    return then["source"] != now["source"] and then["pv"] != now["pv"] and set(_places(then)).isdisjoint(_places(now))


class Records:
    """The store's records, as the loops of one file find them."""

    def __init__(self, config: Config, records: Mapping[str, Record]) -> None:
        self._config, self._records = config, records
        self._holders = {place: name for name, each in records.items() for place in _places(each.get("wiring", {}))}

    def of(self, name: str, now: Record) -> tuple[Record | None, Record | None]:
        """The loop's own record, and that of another loop whose output it takes over. `now` is its `wiring`."""
        own = self._records.get(name)
        if own and _of_another_file(own, now):
            own = None
        holder = next((self._records[self._holders[place]] for place in _places(now) if place in self._holders), None)
        if holder is None or (own and not set(_places(own.get("wiring", now))).isdisjoint(_places(now))):
            return own, None
        return (holder, None) if holder["wiring"]["pv"] == now["pv"] else (own, holder)  # the first is a new name

    def retired(self) -> dict[str, Record]:
        """What must be stored beside the loops' own records, for those that this file does not run."""
        wired = {name: wiring(self._config, name) for name in self._config.loops}
        taken = {place for each in wired.values() for place in _places(each)}
        changed = {}
        for name, record in self._records.items():
            then = record.get("wiring", {"source": self._config.source, "pv": ""})
            if name in wired:
                if _of_another_file(record, wired[name]):
                    changed[f"{name} in {then['source']}"] = record
            elif not taken.isdisjoint(_places(then)):
                changed[name] = record | {"wiring": then | {"outputs": []}}
            elif then["source"] == self._config.source:  # a loop that was removed has had its `safe`
                changed[name] = record | NO_ENTRIES
        return {name: record for name, record in changed.items() if record != self._records.get(name)}
