"""Which column or tag is the output, the PV and the setpoint: as the user says, or guessed where that is safe."""

import re
from dataclasses import dataclass

import numpy as np

from steadyloop.trendfiles import Array
from steadyloop.trendfiles.layout import Column
from steadyloop.trendfiles.names import COUNTER, ROLES, SETPOINT, TIME, called, find, listing, subject
from steadyloop.trendfiles.options import Options, Unreadable
from steadyloop.trendfiles.times import runs_one_way

SIGNALS = ("output", "pv", "setpoint")


@dataclass(frozen=True)
class Roles:
    columns: dict[str, Column]  # for the output, the PV and, if there is one, the setpoint
    basis: str  # of output and PV: "sure", "hint" (of a name) or "none"


def assign(columns: list[Column], free: list[Column], options: Options) -> Roles:
    """A flag may name any of `columns`, but a guess is one of `free`."""
    given = {role: find(columns, role, text) for role in SIGNALS if (text := getattr(options, role))}
    if len({column.index for column in given.values()}) < len(given):
        raise Unreadable(f"{' and '.join(f'--{role}' for role in given)} must be different {columns[0].noun}s.")
    surest = "|".join(words[0] for words in ROLES.values())
    free = [
        column
        for column in free
        if column not in given.values()
        and (column.type == "number" or (column.type is None and called(column, surest)))
        and not (called(column, f"{TIME}|{COUNTER}") and runs_one_way(column))
    ]
    setpoints = [column for column in free if called(column, SETPOINT)]
    free = [column for column in free if column not in setpoints]

    found, sure = dict(given), set(given)
    # To a modeller the output is the PV, and to a programmer the input is.
    if given.keys() & ROLES or sorted(column.name.casefold() for column in free) != ["input", "output"]:
        for rank in range(3):
            for role, words in ROLES.items():
                named = [column for column in free if called(column, words[rank])]
                named = [column for column in named if column.type] or named
                named = [column for column in named if re.fullmatch(words[rank], column.name, re.I)] or named
                if role not in found and len(named) == 1:
                    found[role] = named[0]
                    free.remove(named[0])
                    sure |= {role} if rank == 0 else set()
                elif role not in found and named:
                    raise _unclear(columns, [role])
    missing = [role for role in ROLES if role not in found]
    free = [column for column in free if column.type]
    if missing and len(free) != len(missing):
        raise _unclear(columns, missing)
    found |= zip(missing, free, strict=False)
    if "setpoint" not in found and (setpoint := of_same_loop(setpoints, found["pv"])):
        found["setpoint"] = setpoint
    basis = "sure" if sure & ROLES.keys() else "none" if len(missing) == 2 else "hint"
    return Roles({role: found[role] for role in SIGNALS if role in found}, basis)


def swapped(roles: Roles, output: Array, pv: Array) -> bool:
    """Whether the data shows output and PV to be the other way round: in a test, the output changes far less often."""
    if roles.basis == "sure":
        return False
    moves, changes = (np.count_nonzero(np.diff(values[np.isfinite(values)])) for values in (output, pv))
    backwards = 3 * changes < moves
    if backwards if roles.basis == "hint" else not (backwards or 3 * moves <= changes):
        either = f"Either {roles.columns['output']} or {roles.columns['pv']}"
        raise Unreadable(f"{either} may be the output. Give --output and --pv.")
    return bool(backwards)


def of_same_loop(columns: list[Column], pv: Column) -> Column | None:
    shared = [len(set(subject(one).split()) & set(subject(pv).split())) for one in columns]
    return columns[shared.index(max(shared))] if shared and shared.count(max(shared)) == 1 else None


def _unclear(columns: list[Column], roles: list[str]) -> Unreadable:
    what = " and the ".join(role.replace("pv", "PV") for role in roles)
    flags = " and ".join(f"--{role}" for role in roles)
    return Unreadable(
        f"It is not clear where the {what} {'are' if roles[1:] else 'is'}. Give {flags}. {listing(columns)}"
    )
