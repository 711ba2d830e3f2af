"""Which stored record is a loop's. A record belongs to the places of the loop's points, and only then to its name."""

from collections.abc import Iterable, Iterator, Mapping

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


def find_records(
    config: Config, records: Mapping[str, Record], names: Iterable[str]
) -> Iterator[tuple[str, Record, Record | None, Record | None]]:
    """Each loop's name, its `wiring`, its own record, and that of another loop whose output it takes over."""
    holders = {place: name for name, each in records.items() for place in output_places(each.get("wiring", {}))}
    for name in names:
        now, own = wiring(config, name), records.get(name)
        if own and _of_another_file(own, now):
            own = None
        held_by = next((holders[place] for place in output_places(now) if place in holders), "")
        kept = own and _share_an_output(own.get("wiring", now), now)
        # Two loops may have a view of one PV, so its holder may still be there.
        holder = None if kept or (held_by in config.loops and wiring(config, held_by) == now) else records.get(held_by)
        if holder and holder["wiring"]["pv"] == now["pv"]:  # the same loop under a new name
            own, holder = holder, None
        yield name, now, own, holder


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
