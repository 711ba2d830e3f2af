"""Gathering a file's errors, and wording them."""

import difflib
import re
from collections.abc import Collection, Iterable
from functools import lru_cache

from steadyloop.terms.wording import listed

#: The way from the top of the file to a value: keys, and positions in lists.
Keys = tuple[str | int, ...]

MAX_ERRORS = 200

_MAY_HOLD_A_SECRET = re.compile(r"passw|://|\$\w+\$", re.IGNORECASE)


class ConfigError(Exception):
    """Every error in a file, one a line, as `file:line: key: what is wrong, and what would be right`."""


class Unreadable(Exception):
    """A fault after which the rest of the file has no meaning."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(line, message)
        self.line = line
        self.message = message


class WrongKey(ValueError):
    """One fault in a change to a section, with its dotted key from there."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(f"{key} {message}")
        self.key, self.message = key, message


class TooManyErrors(Exception):
    """Looking further would only take time."""


class Errors:
    """The errors found so far."""

    def __init__(self) -> None:
        self.found: list[tuple[Keys, str, int | None]] = []
        #: Keys that another error accounts for, such as a misspelling. Their absence is no second error.
        self.explained: set[Keys] = set()

    def add(self, keys: Keys, message: str, line: int | None = None) -> None:
        if keys in self.explained:
            return
        self.found.append((keys, message, line))
        # An error in a template comes once for each loop, and those are printed as one.
        if len(self.found) >= 25 * MAX_ERRORS:
            raise TooManyErrors

    def unknown_key(self, keys: Keys, known: Iterable[str], given: Iterable[str]) -> None:
        """The last of `keys` is none of `known`. `given` are the keys beside it."""
        known, key = tuple(known), str(keys[-1])
        if (first := re.split(r"[\s:=]", key)[0]) != key and (first in known or not nearest(key, known)):
            meant = nearest(first, known)  # the rest is probably a value, and may be a password
            keys = (*keys[:-1], first)
            self.add(keys, "must be followed by a colon and a space" if meant else _unknown(known))
        elif meant := nearest(key, known):
            self.add(keys, f"is not a key here; did you mean {meant}?")
        else:
            self.add(keys, _unknown(known))
        if meant and meant not in given:
            self.explained.add((*keys[:-1], meant))

    def misspelt_as(self, keys: Keys, given: Collection[str], wanted: Iterable[str]) -> None:
        """Where it is not known which other keys are right: report only those that look like an absent one."""
        absent = tuple(key for key in wanted if key not in given)
        for key in given:
            if nearest(key, absent):
                self.unknown_key((*keys, key), absent, given)


def _unknown(known: Iterable[str]) -> str:
    return f"is not a key here; the keys are {listed(known, 'and')}"


@lru_cache(maxsize=256)
def nearest(word: str, known: tuple[str, ...]) -> str | None:
    """The one of `known` that `word` is probably meant to be."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:60], by_lower, n=1, cutoff=0.65)
    return by_lower[close[0]] if close else None


def no_such(kind: str, name: object, known: Iterable[str]) -> str:
    """For a name of a driver, device or loop that is none of `known`."""
    known = tuple(known)
    if not isinstance(name, str):
        problem = f"must be the name of a {kind}"
    elif len(known) <= 1000 and (meant := nearest(name, known)):
        return f"there is no {kind} {shown(name)}; did you mean {meant}?"
    else:
        problem = f"there is no {kind} {shown(name)}"
    return f"{problem}; use {listed(known)}" if 0 < len(known) <= 10 else f"{problem}; add it under {kind}s"


def shown(value: object) -> str:
    """A value for a message: short, and never one that may hold a password."""
    if isinstance(value, dict):
        return "a section of keys"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if value is None or value == "":
        return "empty"
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str) and _MAY_HOLD_A_SECRET.search(value):
        return "this text"
    return repr(value if not isinstance(value, str) or len(value) <= 40 else value[:40] + "...")


def dotted(keys: Keys) -> str:
    """`loops.level.simulation.events[0].at`."""
    parts = (f"[{key}]" if isinstance(key, int) else f".{key if key.isprintable() else ascii(key)}" for key in keys)
    return "".join(parts).removeprefix(".")
