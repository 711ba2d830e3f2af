"""Laws and problems as JSON values. Defaults are left out, so that a field added later changes no stored record."""

from dataclasses import fields, is_dataclass
from typing import Any

from steadyloop.control.law import AuxiliaryLaw, Law
from steadyloop.control.models import FirstOrder, Integrating, SecondOrder

_TYPES = {cls.__name__: cls for cls in (Law, AuxiliaryLaw, Integrating, FirstOrder, SecondOrder)}


def encode(value: Any) -> Any:
    if value is None or isinstance(value, float | str):
        return value
    if is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in fields(value))
        return {"type": type(value).__name__} | {f.name: encode(item) for f, item in given if item != f.default}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    return value


def decode(value: Any) -> Any:
    """A law, from what `encode` made of it."""
    if isinstance(value, dict):
        return _TYPES[value["type"]](**{key: decode(item) for key, item in value.items() if key != "type"})
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    return value
