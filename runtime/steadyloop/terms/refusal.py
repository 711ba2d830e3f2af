"""How a change is refused, and the first checks of a value that a client sent."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto

_MOST_KEYS = 20  # in one text

Drafts = dict[str, float | str | None]


class Reason(Enum):
    """A face turns this into its protocol's status code."""

    DENIED = auto()
    UNKNOWN = auto()  # no such loop or key
    WRONG_TYPE = auto()
    OUT_OF_RANGE = auto()
    WRONG_STATE = auto()  # such as an output outside manual
    INFEASIBLE = auto()
    UNAVAILABLE = auto()  # the disk, the scan or the tuner failed


class Refusal(Exception):
    """Nothing was changed, and the message says why.

    Where limits cannot be kept, the drafts of `nearest` work together, and each of `tightest` works alone.
    """

    def __init__(
        self, reason: Reason, message: str, nearest: Drafts | None = None, tightest: Drafts | None = None
    ) -> None:
        super().__init__(message)
        self.reason = reason
        self.nearest = nearest
        self.tightest = tightest


def shown(value: object) -> str:
    """Any value that a client may send, as short text."""
    if isinstance(value, dict):
        text = ", ".join(f"{shown(key)} {shown(item)}" for key, item in list(value.items())[:_MOST_KEYS])
        return text + (f", and {len(value) - _MOST_KEYS} more" if len(value) > _MOST_KEYS else "")
    if isinstance(value, float):
        return f"{value:.7g}"
    if isinstance(value, int) and abs(value) > 10**30:
        return "a huge number"
    return "unset" if value is None else str(value)[:80]


@contextmanager
def out_of_range() -> Iterator[None]:
    """Turn a ValueError into a refusal."""
    try:
        yield
    except ValueError as error:
        raise Refusal(Reason.OUT_OF_RANGE, str(error)) from error


def shown_changes(old: Mapping[str, object], new: Mapping[str, object]) -> tuple[str, str]:
    """The values that differ, before and after. One that was not set before is named only after."""
    keys = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    before = {key: old[key] for key in keys if old.get(key) is not None}
    return shown(before), shown({key: new.get(key) for key in keys})


def number(what: str, value: object) -> float:
    """`value` as a float, which may be infinite or NaN."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise Refusal(Reason.WRONG_TYPE, f"{what} must be a number")
    try:
        return float(value)
    except OverflowError:
        raise Refusal(Reason.OUT_OF_RANGE, f"{what} is too large") from None


def within(what: str, value: object, bounds: tuple[float, float], unit: str) -> float:
    result = number(what, value)
    if not bounds[0] <= result <= bounds[1]:
        span = f"from {bounds[0]:g} to {bounds[1]:g} {unit}".rstrip()
        raise Refusal(Reason.OUT_OF_RANGE, f"{what} must be {span}, not {result:g}")
    return result
