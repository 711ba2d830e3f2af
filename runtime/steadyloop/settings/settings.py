"""A loop's settings: the file's values under what was changed while it ran.

A record also holds what the file said when it was stored. Where the file now says something else, it was edited since,
and the edit wins.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from steadyloop.config.cascades import outer_loops
from steadyloop.config.loop import LoopConfig
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.settings.design import (
    ALARM_KEYS,
    BESIDE_THE_GAINS,
    GAINS,
    GUARD_KEYS,
    MODEL_KEYS,
    Design,
    Value,
    design_problem,
    designed,
    differing,
    file_design,
    judged,
    reshaped,
    with_guard,
)
from steadyloop.settings.operating import first_operating
from steadyloop.settings.places import NO_ENTRIES, Found, find_records, output_places, wiring
from steadyloop.settings.record import UNJUDGED, decode, edits_of, encode, file_values, same_problem, upgraded
from steadyloop.settings.store import Record
from steadyloop.settings.units import in_new_units
from steadyloop.terms.keys import KEYS
from steadyloop.terms.messages import Operating
from steadyloop.tuning.problem import Problem

Warn = Callable[[str], None]
#: The file's value and the one in force, by a draft's key, `mode`, `setpoint`, `ratio`, `kp`, `ki` or `kd`.
Differences = dict[str, tuple[Value, Value]]

#: An edit of one of these keys of `file_values` replaces typed gains.
_SOURCE_OF_GAINS = {"gains", "tuning", "controller"}
#: In a file that has the loop tuned, so does an edit of one of these.
_AIMS = {"aims", *MODEL_KEYS, *(key for key, row in KEYS.items() if row.file.startswith("tuning."))}
#: The gains do not depend on these.
_HARMLESS = {"mode", "setpoint", "ratio", "scales", "watch", *BESIDE_THE_GAINS}


class Gains(NamedTuple):
    """A law, and what it came from."""

    applied: Design
    problem: Problem | None
    law: Law | None
    insisted: bool = False  # the model calls the law unstable, and an engineer wants it all the same

    def guarded(self, loop: LoopConfig) -> "Gains":
        """With the guard of their design in the law."""
        return self._replace(law=self.law and with_guard(designed(loop, self.applied), self.law))


class Pending(NamedTuple):
    """The file asks for other gains than the loop has run on, and the service has yet to find or judge them."""

    stored: Law | None = None  # to go on with, if the new ones are refused
    sign: float = 0.0  # that new gains must have to move the valve the same way. 0: any


@dataclass(frozen=True)
class Settings:
    operating: Operating
    applied: Design  # the design in force
    draft: Design  # the design that the next retune will use
    problem: Problem | None  # of `applied`; None under fixed or typed gains, and before a first retune gives a model
    law: Law | None  # with the guard of `applied`
    previous: Gains | None = None  # before the last retune or typed gains; the law has no guard
    insisted: bool = False
    pending: Pending | None = None
    stopgap: bool = False  # what the file asks for was refused at a start, so the stored gains go on
    doubt: str | None = None  # what is wrong with the gains that run; or `UNJUDGED`
    # The next two last until an operator takes the loop in hand.
    lost: bool = False  # the stored settings were damaged
    forced: str | None = None  # why else the loop is in manual, though nobody has seen it go there

    @property
    def needs_tuning(self) -> bool:
        """Whether the loop must wait for the service before it runs."""
        return self.pending is not None or (self.problem is not None and self.law is None)

    @property
    def gains(self) -> Gains:
        return Gains(self.applied, self.problem, self.law, self.insisted)

    @property
    def previous_law(self) -> Law | None:
        return self.previous.law if self.previous else None

    def under(self, loop: LoopConfig, gains: Gains) -> "Settings":
        """These settings with `gains` in force."""
        new = replace(self, **gains.guarded(loop)._asdict(), pending=None)
        same = unguarded(gains.law) == unguarded(self.law) and gains.problem == self.problem
        return new if same else replace(new, doubt=None, stopgap=False)


def unguarded(law: Law | None) -> Law | None:
    """The guard follows from the design and the file."""
    return replace(law, guard=None) if law and law.guard else law


def sign_of(law: Law | None) -> float:
    return math.copysign(1.0, law.ki or law.kp) if law else 0.0


def from_file(loop: LoopConfig) -> Settings:
    gains = Gains(file_design(loop), loop.problem(), loop.fixed_law(), bool(loop.gains and loop.gains.insist))
    gains = gains.guarded(loop)
    pending = Pending() if gains.law and loop.model else None
    return Settings(first_operating(loop), draft=gains.applied, pending=pending, **gains._asdict())


def in_force(config: Config, settings: Mapping[str, Settings]) -> Config:
    """The file as the scan runs it. A loop with no live change is the very same object."""
    loops = {name: designed(config.loops[name], each.applied) for name, each in settings.items()}
    return config.model_copy(update={"loops": config.loops | loops})


def differences(loop: LoopConfig, settings: Settings) -> Differences:
    """Gains are listed unless they are tuned on both sides, where the design shows why they differ."""
    pairs: Differences = {key: (value, settings.applied[key]) for key, value in file_design(loop).items()}
    if settings.law and not (settings.problem and loop.model and loop.tuning and not loop.gains):
        gains = {key: (getattr(loop.gains, key, None), getattr(settings.law, key)) for key in GAINS}
        pairs |= {key: pair for key, pair in gains.items() if any(pair)}
    return operating_differences(loop, settings.operating) | _unequal(pairs)


def operating_differences(loop: LoopConfig, operating: Operating) -> Differences:
    pairs: Differences = {"mode": (loop.mode, operating.mode)}
    if loop.setpoint is not None and operating.mode != "cascade":
        pairs["setpoint"] = loop.setpoint, operating.setpoint
    if loop.remote_setpoint and operating.ratio is not None:
        pairs["ratio"] = loop.remote_setpoint.ratio, operating.ratio
    return _unequal(pairs)


def _unequal(pairs: Differences) -> Differences:
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def to_record(config: Config, name: str, settings: Settings) -> Record:
    operating = settings.operating
    return {
        "file": file_values(config.loops[name]),
        "wiring": wiring(config, name),
        **vars(operating),
        **({"auxiliary": list(operating.auxiliary)} if operating.mode == "manual" else NO_ENTRIES),
        "draft": settings.draft,
        **_gains_record(settings.gains),
        "previous": settings.previous and _gains_record(settings.previous),
        **{key: getattr(settings, key) for key in ("stopgap", "doubt", "lost", "forced")},
    }


def _gains_record(gains: Gains) -> Record:
    return gains._asdict() | {"problem": encode(gains.problem), "law": encode(unguarded(gains.law))}


def restore(
    config: Config,
    records: Mapping[str, Record],
    warn: Callable[[str, str], None] = lambda *_: None,
    *,
    damaged: bool = False,
    found: Mapping[str, Found] | None = None,
) -> dict[str, Settings]:
    """`warn` gets a loop's name and a message for each stored value that cannot be kept.

    If the store is `damaged`, a loop with no record may have been left in manual, so that is how it starts.
    With `found`, only those loops are restored.
    """
    inner, settings = outer_loops(config), {}
    found = find_records(config, records, config.loops) if found is None else found
    for name, (wired, former, holder) in found.items():
        loop, own = config.loops[name], former and records[former]
        if own:
            each = _restored(loop, upgraded(own, loop, wired), wired, name in inner, partial(warn, name))
        else:
            each = replace(from_file(loop), lost=damaged)
        if (damaged and not own) or (holder and holder["mode"] == "manual"):
            each = replace(each, operating=replace(each.operating, mode="manual"))
        settings[name] = each
    return settings


def _restored(loop: LoopConfig, record: Record, wired: Record, is_inner: bool, warn: Warn) -> Settings:
    now = file_values(loop)
    record = in_new_units(record, now, warn)
    changed, edits = edits_of(record, now)
    gains = _gains(loop, record, now, changed, edits, warn)
    # A draft that was no different from the value in force is none.
    drafted = {key for key, value in record["draft"].items() if value != record["applied"].get(key)}
    draft = _merged(record["draft"], now, edits | (changed - drafted))
    draft |= {key: value for key, value in gains.applied.items() if draft[key] == record["applied"].get(key)}
    operating = _operating(loop, record, wired, gains, edits, is_inner, warn)
    rest = {key: record[key] for key in ("lost", "forced") if "mode" not in changed}
    entry, left = record["manual_output"], record["memory"].get("output", {}).get("left")
    if operating.mode == "manual" and operating.manual_output is None and left and entry not in (None, *left):
        rest["forced"] = f"The output was edited while it was away from its manual value, {entry:g}. Enter it again."
    lost = operating.manual_output is None and (entry is not None or record["mode"] != "manual")
    if loop.output.overrides and operating.mode == "manual" and lost:
        rest["forced"] = "After the edit its limit is not known, so the output goes no further. Enter the limit."
    ran, flipped = decode(record["law"]), record["file"]["direction"] * now["direction"]
    replaced = gains.law != ran if gains.problem or "gains" in edits else gains.law and not ran
    if replaced or flipped < 0 or (gains.problem and not gains.law):
        fits = ran and "controller" not in edits and (not loop.auxiliaries or record["wiring"] == wired)
        rest["pending"] = Pending(ran if fits else None, sign_of(ran) * flipped)
    elif gains.law and (record["doubt"] or (gains.problem is None and loop.model and not edits <= _HARMLESS)):
        rest["doubt"] = UNJUDGED
    previous = _previous(loop, record, now, edits)
    return Settings(operating, draft=draft, previous=previous, **gains.guarded(loop)._asdict(), **rest)


def _operating(
    loop: LoopConfig, record: Record, wired: Record, gains: Gains, edits: set[str], is_inner: bool, warn: Warn
) -> Operating:
    mode = loop.mode if "mode" in edits else record["mode"]
    if mode == "cascade" and not (is_inner or loop.remote_setpoint):
        mode = loop.mode
    watched = loop.watches or record["file"].get("watch")
    if watched or (gains.problem is None and gains.law is None):
        mode = "manual"
    setpoints = [loop.setpoint, record["setpoint"]] if "setpoint" in edits else [record["setpoint"], loop.setpoint]
    setpoint = _allowed_setpoint(loop, gains.applied, setpoints, warn)
    operating = Operating(mode, setpoint, ratio=None if "ratio" in edits else record["ratio"])
    then, now = record["wiring"]["outputs"], wired["outputs"]
    entered, memory = mode == "manual" and not watched, record["memory"]
    if entered and then[:1] == now[:1]:
        auxiliary = tuple(record["auxiliary"]) if then == now else ()
        operating = replace(operating, manual_output=record["manual_output"], auxiliary=auxiliary)
    elif watched or (entered and record["manual_output"] == loop.output.no_limit):
        operating = replace(operating, manual_output=loop.output.no_limit)
    if then != now:
        # Pumps know their own places, and a motor its own scale.
        lasting = ("places", "motor") if output_places(record["wiring"]) == output_places(wired) else ("places",)
        memory = {label: part for label, kept in memory.items() if (part := {k: kept[k] for k in lasting if k in kept})}
    return replace(operating, memory=memory)


def _merged(stored: Design, now: Record, edits: set[str]) -> Design:
    """A key that an older release did not store has the file's value."""
    # Numbers of the file's model mean nothing in a model of another kind.
    whole_model = not edits.isdisjoint(MODEL_KEYS) and stored["model.kind"] != now["model.kind"]
    taken = edits.union(MODEL_KEYS) if whole_model else edits
    return {key: now[key] if key in taken else stored.get(key, now[key]) for key in now if key in KEYS}


def _gains(loop: LoopConfig, stored: Record, now: Record, changed: set[str], edits: set[str], warn: Warn) -> Gains:
    """The law is None where the problem has changed, and must be tuned again."""
    law, overruled = decode(stored["law"]), _SOURCE_OF_GAINS | (_AIMS if now["tuning"] else set())
    typed = law and stored["problem"] is None and edits.isdisjoint(overruled)
    was_tuned = stored["problem"] is not None and edits.isdisjoint({"gains", "tuning"})
    tuned = not typed and (now["tuning"] or was_tuned)
    applied = _fitting(loop, _merged(stored["applied"], now, changed), tuned, warn)
    if applied is None:
        return from_file(loop).gains
    insisted = bool(loop.gains and loop.gains.insist)
    if typed:
        insisted = insisted if encode(loop.fixed_law()) == stored["law"] else stored["insisted"]
        return Gains(applied, None, reshaped(designed(loop, applied), law, edits), insisted)
    if tuned:
        problem = loop.problem() if applied == file_design(loop) and now["tuning"] else design_problem(loop, applied)
        return Gains(applied, problem, law if same_problem(problem, stored) else None)
    return Gains(applied, None, designed(loop, applied).fixed_law(), insisted)


def _fitting(loop: LoopConfig, design: Design, tuned: bool, warn: Warn) -> Design | None:
    """`design`, with as little as possible given up for the file's rules to accept it."""
    file, why = file_design(loop), ""
    live = differing(design, file)
    if not live and (not tuned or loop.tuning):
        return design
    for keys in ((), *zip(live), GUARD_KEYS, ALARM_KEYS, BESIDE_THE_GAINS, live):
        undone = {key: file[key] for key in live if key in keys}
        try:
            judged(loop, design | undone, tuned=tuned)
        except ValueError as error:
            why = why or str(error)
            continue
        if undone:
            warn(f"a stored value does not fit the file ({why}), so the file's is used for {', '.join(undone)}")
        return design | undone
    warn(f"the stored design does not fit the file ({why}), so the file's is used")
    return None


def _previous(loop: LoopConfig, record: Record, now: Record, edits: set[str]) -> Gains | None:
    """They are forgotten when the file says something new about gains."""
    stored = record["previous"]
    if not (stored and stored["law"] and edits <= _HARMLESS):
        return None
    gains = _gains(loop, stored, now, edits, edits, lambda _: None)
    if gains.law is None and loop.controller != "flexible":  # tuned for a problem that is no longer quite the same
        gains = gains._replace(problem=None, law=decode(stored["law"]))
    return gains if gains.law else None


def _allowed_setpoint(loop: LoopConfig, design: Design, choices: list[float | None], warn: Warn) -> float | None:
    """The first of `choices`, unless the limits or the guard forbid it."""
    if (wanted := choices[0]) is None:
        return None
    (low, high), bounds = loop.setpoint_range, zip(map(design.get, GUARD_KEYS), (-math.inf, math.inf), strict=True)
    bottom, top = (none if bound is None else float(bound) for bound, none in bounds)
    near = [min(max(choice, low), high) for choice in choices if choice is not None]
    # On its bound, the guard would act all the time, so that is the last choice.
    setpoint = next((each for each in near if bottom <= each <= top), min(max(near[0], bottom), top))
    if setpoint != wanted:
        where = "the file's limits" if setpoint == near[0] else "the guard"
        warn(f"the setpoint {wanted:g} is outside {where}, so {setpoint:g} is used")
    return setpoint
