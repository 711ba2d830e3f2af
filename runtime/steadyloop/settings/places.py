"""Which stored record is a loop's. A record belongs to the places of the loop's points, and only then to its name."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from steadyloop.config.output import Output
from steadyloop.config.point import Address
from steadyloop.config.schema import Config
from steadyloop.settings.store import Record

#: What an operator's entries for the outputs become when they no longer hold: each output stays wherever it is.
NO_ENTRIES: Record = {"manual_output": None, "auxiliary": []}


def wiring(config: Config, name: str) -> Record:
    """The loop's file, its PV's place, and each output's place and scale. A loop with none has a view of its PV."""
    loop = config.loops[name]
    pv = _place(config, loop.pv)
    outputs = [
        [_place(config, point), *(list(getattr(point, key, None) or ()) for key in ("range", "raw"))]
        for _, point in loop.points()
        if point.written
    ]
    return {"source": config.source, "pv": pv, "outputs": outputs if loop.has_output else [[pv and f"a view of {pv}"]]}


def output_places(wired: Record) -> list[str]:
    return [place for place, *_ in wired.get("outputs", ()) if place]


def _place(config: Config, point: Address) -> str:
    if inner := getattr(point, "loop", None):
        place = _place(config, config.loops[inner].pv)
        return place and f"the setpoint for {place}"
    if isinstance(point, Output) and (main := point.overrides):
        places = output_places(wiring(config, main))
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


def _share_an_output(one: Record, other: Record) -> bool:
    return not set(output_places(one)).isdisjoint(output_places(other))


def _of_another_file(record: Record, now: Record) -> bool:
    """Two files in one folder share a store. A file may be renamed, or a PLC's address changed, but not both."""
    then = record.get("wiring", now)
    return then["source"] != now["source"] and then["pv"] != now["pv"] and not _share_an_output(then, now)


class Found(NamedTuple):
    wired: Record
    former: str | None = None  # the name under which its own record is stored
    holder: Record | None = None  # the record of another loop, whose output it takes over


def find_records(config: Config, records: Mapping[str, Record], names: Iterable[str]) -> dict[str, Found]:
    """Which loop each of `names` was. No record serves two, and the file's other loops keep their own.

    Its name and its output together say most, then its PV and its output, and last its name alone.
    """
    wired, found = {name: wiring(config, name) for name in names}, dict[str, Found]()
    free = {name: each for name, each in records.items() if name in wired or name not in config.loops}
    for name, now in wired.items():
        if name in free and _share_an_output(free[name].get("wiring", now), now):
            found[name] = Found(now, name)
            del free[name]
    holders = defaultdict[str, list[str]](list)
    for name, record in free.items():
        for place in output_places(record.get("wiring", {})):
            holders[place].append(name)
    for name, now in wired.items():
        if name not in found:
            held = [each for place in output_places(now) for each in holders[place]]
            same = next((each for each in held if each in free and free[each]["wiring"]["pv"] == now["pv"]), None)
            found[name] = Found(now, same, records[held[0]] if held and not same else None)
            free.pop(same or "", None)
    for name, now in wired.items():
        given_up = name not in free or not free[name].get("wiring", now)["outputs"]  # another loop has taken them
        if not (found[name].former or given_up or _of_another_file(free[name], now)):
            found[name] = found[name]._replace(former=name)
    return {name: found[name] for name in wired}


def retired(config: Config, records: Mapping[str, Record]) -> dict[str, Record]:
    """What must be stored with the loops' own records, for those that this file does not run."""
    wired = {name: wiring(config, name) for name in config.loops}
    taken = {place for each in wired.values() for place in output_places(each)}
    changed = {}
    for name, record in records.items():
        then = record.get("wiring", {"source": config.source, "pv": ""})
        if name in wired:
            if _of_another_file(record, wired[name]):
                changed[f"{name} in {then['source']}"] = record
        elif not taken.isdisjoint(output_places(then)):
            changed[name] = record | {"wiring": then | {"outputs": []}}
        elif then["source"] == config.source:  # a loop that was removed has had its `safe`
            changed[name] = record | NO_ENTRIES
    return {name: record for name, record in changed.items() if record != records.get(name)}
