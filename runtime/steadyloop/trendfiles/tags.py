"""Files with one row for each tag and time."""

import re

from steadyloop.trendfiles.layout import Column
from steadyloop.trendfiles.names import ROLES, SETPOINT, VALUE, called
from steadyloop.trendfiles.numbers import clean

_TAG = (
    "tags?|tagname|tagid|tagpath|name|item|point|variable|var|signal|field|path|node|nodeid|channel|sensor|pen"
    "|parameter|param|attribute|metric|topic|series"
)
_ASIDE = "units?|eu|description|desc|comment|type"


def find_tags(columns: list[Column]) -> tuple[list[Column], Column] | None:
    """The columns that name each row's tag, and that of its value. `columns` hold neither times nor qualities."""
    naming = [one for one in columns if called(one, _TAG) and not called(one, f"{VALUE}|{_ASIDE}") and _names(one)]
    values = [one for one in columns if one.type == "number" and one not in naming]
    roles = [one for one in values if called(one, "|".join((*ROLES["output"], *ROLES["pv"][:2], SETPOINT)))]
    if naming and values[1:] and not roles:
        named = [one for one in values if called(one, VALUE)]
        values = [one for one in named if re.fullmatch(f"_?({VALUE})", one.name, re.I)] or named
    if not naming and not roles:
        texts = [one for one in columns if one.type is None and _names(one) and not called(one, _ASIDE)]
        naming = sorted(texts, key=lambda one: len(set(one.sample)) == 1)[:1]
    return (naming, values[0]) if naming and len(values) == 1 else None


def tag_name(cells: tuple[str, ...]) -> str:
    """A workbook writes a tag's number with an exponent."""
    parts = (f"{float(cell):.15g}" if re.fullmatch(r"\d\.\d{16}e.\d+", cell) else clean(cell) for cell in cells)
    return ".".join(filter(None, parts))


def _names(column: Column) -> bool:
    """Words, or the number of a tag."""
    if column.type == "number":
        return called(column, "id|index|tagid|nodeid") or bool(re.fullmatch("tag|channel", column.name, re.I))
    return column.type is None and any(column.sample)
