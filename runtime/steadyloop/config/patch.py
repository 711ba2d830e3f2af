"""Reading and changing a section by the keys that it has in the file."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from steadyloop.config.errors import WrongKey
from steadyloop.config.sections import S, read_value, section_for
from steadyloop.config.values import Section

#: Values as the file would hold them, by dotted keys such as `tuning.limits.output`. None takes a key out.
Patch = Mapping[str, Any]


def value_at(section: Section, key: str) -> Any:
    """The value or its default. Raises LookupError if it is in a section that is absent, and has no defaults."""
    *outer, last = key.split(".")
    for part in outer:
        section = _inner(section, part)
    return getattr(section, _attribute(type(section), last))


def patched(section: S, patch: Patch) -> S:
    """A copy, as if the file held these values. Each is judged by its own field. Raises WrongKey."""
    for key, value in patch.items():
        try:
            section = _with(section, key.split("."), value)
        except WrongKey as fault:
            raise WrongKey(f"{key}.{fault.key}".rstrip("."), fault.message) from None
    return section


def _with(section: S, keys: Sequence[str], value: object) -> S:
    name = _attribute(type(section), keys[0])
    if keys[1:]:
        return section.model_copy(update={name: _with(_inner(section, keys[0]), keys[1:], value)})
    if value is not None:
        return section.model_copy(update={name: read_value(type(section), name, value)})
    copy = section.model_copy(update={name: type(section).model_fields[name].get_default(call_default_factory=True)})
    copy.model_fields_set.discard(name)
    return copy


@cache
def _attribute(section: type[Section], key: str) -> str:
    return next(name for name, field in section.model_fields.items() if (field.alias or name) == key)


def _inner(section: Section, key: str) -> Section:
    name = _attribute(type(section), key)
    inner: Section | None = getattr(section, name) or _empty(type(section), name)
    if inner is None:
        raise LookupError(key)
    return inner


@cache
def _empty(section: type[Section], name: str) -> Section | None:
    kind = section_for(section.model_fields[name].annotation, {})
    return None if kind is None or any(field.is_required() for field in kind.model_fields.values()) else kind()
