"""Which column is the time, the output and the PV: as the user says, or guessed where that is safe."""

import re
from dataclasses import dataclass

import numpy as np

from steadyloop.identify.reading.layout import Column
from steadyloop.identify.reading.numbers import clean, decimal_mark, numbers
from steadyloop.identify.reading.options import Options, Unreadable
from steadyloop.identify.response import Array

_TIME = (
    "time|timestamp|datetime|date|t|elapsed|s|secs?|seconds|ms|millis|min|minutes|hours|zeit|temps|tiempo|tempo|tijd"
)
_COUNTER = "index|idx|i|n|no|nr|id|row|line|samples?|count|record|scan|unnamed"
_SETPOINT = "sp|sv|setpoint|set point|target|reference|sollwert|consigne"
#: Words for each role, from the surest.
_WORDS = {
    "output": (
        "output|op|co|controller output|stellgr[öo]e?(ss|ß)e|stellwert",
        "mv|manipulated|out",
        "cv|valve|heater|pump|u|ventil",
    ),
    "pv": (
        "pv|process (value|variable)|istwert",
        "measured|measurement|meas",
        "level|temp|temperature|flow|pressure|y",
    ),
}


@dataclass(frozen=True)
class Roles:
    time: tuple[Column, ...]  # none, one, or a date and a clock time
    output: Column
    pv: Column
    setpoint: Column | None
    loop: Column | None
    basis: str  # of output and PV: "sure", "hint" (of a name) or "none"


def assign(columns: list[Column], options: Options) -> Roles:
    roles = ("time", "output", "pv", "setpoint")
    given = {role: _find(columns, role, text) for role in roles if (text := getattr(options, role))}
    if len({column.index for column in given.values()}) < len(given):
        raise Unreadable("--time, --output and --pv must be different columns.")
    free = [column for column in columns if column not in given.values()]
    loop = next((column for column in free if column.name.casefold() == "loop"), None)
    if options.loop and not loop:
        raise Unreadable(f"--loop needs a column called loop. {_listing(columns)}")
    time = _time(columns, free, given.get("time"), spare=len(given) - ("time" in given))
    if not time and options.period is None:
        raise Unreadable(
            f"No column is clearly the time. Give --time, or --period if there is none. {_listing(columns)}"
        )
    setpoints = [column for column in free if column.type == "number" and _called(column, _SETPOINT)]
    setpoint = given.get("setpoint") or (setpoints[0] if len(setpoints) == 1 else None)
    free = [
        column
        for column in free
        if column not in (*time, loop)
        and (column.type == "number" or (column.type is None and _called(column, _WORDS["pv"][0])))
        and not _called(column, _SETPOINT)
        and not (_called(column, f"{_TIME}|{_COUNTER}") and _runs_one_way(column))
    ]

    found, sure = dict(given), set(given)
    # To a modeller the output is the PV, and to a programmer the input is.
    if given.keys() & _WORDS or sorted(column.name.casefold() for column in free) != ["input", "output"]:
        for rank in range(3):
            for role, words in _WORDS.items():
                named = [column for column in free if _called(column, words[rank])]
                named = [column for column in named if re.fullmatch(words[rank], column.name, re.I)] or named
                if role not in found and len(named) == 1:
                    found[role] = named[0]
                    free.remove(named[0])
                    sure |= {role} if rank == 0 else set()
                elif role not in found and named:
                    raise _unclear(columns, [role])
    missing = [role for role in _WORDS if role not in found]
    if missing and len(free) != len(missing):
        raise _unclear(columns, missing)
    found |= zip(missing, free, strict=False)
    basis = "sure" if sure & _WORDS.keys() else "none" if len(missing) == 2 else "hint"
    return Roles(() if options.period else time, found["output"], found["pv"], setpoint, loop, basis)


def swapped(roles: Roles, output: Array, pv: Array) -> bool:
    """Whether the data shows output and PV to be the other way round: in a test, the output changes far less often."""
    if roles.basis == "sure":
        return False
    moves, changes = (np.count_nonzero(np.diff(values[~np.isnan(values)])) for values in (output, pv))
    backwards = 3 * changes < moves
    if backwards if roles.basis == "hint" else not (backwards or 3 * moves <= changes):
        raise Unreadable(f"Either {roles.output} or {roles.pv} may be the output. Give --output and --pv.")
    return bool(backwards)


def _find(columns: list[Column], role: str, text: str) -> Column:
    text = clean(text)
    for same in (str, str.casefold, lambda name: re.sub(r"\s*[(\[].*", "", name).casefold()):
        found = [column for column in columns if same(text) in filter(None, map(same, column.labels))]
        if len(found) == 1:
            return found[0]
        if found:
            raise Unreadable(f"--{role} {text}: several columns have that name. Give its number. {_listing(columns)}")
    if text.isdecimal() and 1 <= float(text) <= len(columns):
        return columns[int(text) - 1]
    raise Unreadable(f"--{role} {text}: there is no such column. {_listing(columns)}")


def _time(columns: list[Column], free: list[Column], given: Column | None, spare: int) -> tuple[Column, ...]:
    """`spare` is how many of output and PV are already taken out of `free`."""
    dates, clocks, stamps = ([one for one in columns if one.type == kind] for kind in ("date", "clock", "stamp"))
    if given:
        return (dates[0], clocks[0]) if dates and clocks and given in (dates[0], clocks[0]) else (given,)
    if stamps or clocks:
        return tuple(stamps[:1] or dates[:1] + clocks[:1])
    numeric = [column for column in free if column.type == "number"]
    running = [column for column in numeric if _runs_one_way(column)]
    named = [column for column in running if _called(column, _TIME) and not _called(column, "pv|output")]
    named = named or [column for column in numeric if _called(column, "time|timestamp")]
    if named or dates:
        return (named[0],) if named else (dates[0],)
    first = numeric[:1] if len(numeric) + spare > 2 else []
    return tuple(column for column in first if column in running and not _called(column, _COUNTER))


def _runs_one_way(column: Column) -> bool:
    values = numbers(column.sample, decimal_mark(column.sample) or ".")
    steps = np.diff(values[~np.isnan(values)])
    rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(rising + falling > len(steps) / 25 and min(rising, falling) <= 0.05 * (rising + falling))


def _called(column: Column, words: str) -> bool:
    """Whether one of the words is in a label, outside brackets: `LIC101.PV`, `levelPV` and `pv_1` all have `pv`."""
    for label in column.labels:
        spaced = re.sub(r"[(\[].*?[)\]]|[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", label)
        if re.search(rf"\b({words})\b", spaced, re.I):
            return True
    return False


def _unclear(columns: list[Column], roles: list[str]) -> Unreadable:
    what = " and the ".join(role.replace("pv", "PV") for role in roles)
    flags = " and ".join(f"--{role}" for role in roles)
    return Unreadable(
        f"It is not clear where the {what} {'are' if roles[1:] else 'is'}. Give {flags}. {_listing(columns)}"
    )


def _listing(columns: list[Column]) -> str:
    shown = (f"{one.index + 1} {(one.name or one.sample[0])[:40]!r}" for one in columns[:30])
    return f"The columns are {', '.join(shown)}{', …' if columns[30:] else ''}."
