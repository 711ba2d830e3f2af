"""Validating one section: its errors in plain words, and as much of it as is sound.

A section with errors comes back without the attributes that they touch, so that the checks across keys can still judge
the rest.
"""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from steadyloop.config import spelling
from steadyloop.config.descriptions import descriptions
from steadyloop.config.errors import Errors, Keys, WrongKey, nearest, shown
from steadyloop.config.process import KINDS
from steadyloop.config.values import NOT_A_KEY, Section, alternatives, tidy
from steadyloop.terms.wording import listed

S = TypeVar("S", bound=Section)

#: Stands for a value whose error has been reported.
UNKNOWN: Any = object()

_EXPECTED = {  # by pydantic's type of error, or its first word
    "greater_than": "greater than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "less than {lt:g}",
    "less_than_equal": "at most {le:g}",
    "string_too_short": "text of {min_length} or more characters",
    "string_too_long": "text of at most {max_length} characters",
    "string_pattern_mismatch": "text of the form {pattern}",
    "too_short": "a list of at least {min_length}",
    "too_long": "a list of at most {max_length}",
    "string": "text",
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "tuple": "a list, in brackets or with a dash before each entry",
    "list": "a list, in brackets or with a dash before each entry",
    "dict": "a section of keys",
    "model": "a section of keys",
    "union": "a section of keys",
}


@cache
def keys_of(section: type[Section]) -> dict[str, FieldInfo]:
    """A section's fields, by the keys that the file has for them."""
    fields = section.model_fields.items()
    return {field.alias or name: field for name, field in fields if NOT_A_KEY not in field.metadata}


def is_whole(value: object) -> bool:
    """Whether no attribute has been left out of a section, or of one inside it."""
    if not isinstance(value, Section):
        return True
    return len(vars(value)) == len(type(value).model_fields) and all(map(is_whole, vars(value).values()))


class Validator:
    def __init__(self, errors: Errors, folder: Path) -> None:
        self.errors = errors
        self._context = {"folder": folder}

    def whole(self, section: type[S], data: object, keys: Keys, beside: Iterable[str] = ()) -> S:
        """The section, or UNKNOWN. `beside` are keys that another section takes from the same place in the file."""
        try:
            return section.model_validate(data, context=self._context)
        except ValidationError as failure:
            self._report(section, data, keys, tuple(beside), failure.errors(include_url=False))
            return UNKNOWN  # type: ignore[no-any-return]

    def sound_part(self, section: type[S], data: object, keys: Keys) -> S:
        """The section, without the attributes that are wrong."""
        whole = self.whole(section, data, keys)
        return self._salvage(section, data, keys) if whole is UNKNOWN else whole

    def _salvage(self, section: type[S], data: object, keys: Keys) -> S:
        if not isinstance(data, dict):
            return UNKNOWN  # type: ignore[no-any-return]
        data, values = tidy(section, data), {}
        for name, field in section.model_fields.items():
            key = field.alias or name
            if key in data:
                values[name] = self._value(section, name, data[key], (*keys, key))
            elif not field.is_required() and (*keys, key) not in self.errors.explained:
                values[name] = field.get_default(call_default_factory=True)
        part = section.__new__(section)
        known = {name: value for name, value in values.items() if value is not UNKNOWN}
        part.__setstate__({"__dict__": known, "__pydantic_fields_set__": set(data)})
        return part

    def _value(self, section: type[Section], name: str, data: object, keys: Keys) -> object:
        annotation = section.model_fields[name].annotation
        if isinstance(data, dict) and (inner := section_for(annotation, data)):
            return self._salvage(inner, data, keys)
        if isinstance(data, list) and (inner := section_for(_item_of(annotation), {})):
            return tuple(self._salvage(inner, item, (*keys, index)) for index, item in enumerate(data))
        try:
            return _adapter(section, name).validate_python(data, context=self._context)
        except ValidationError:
            return UNKNOWN

    def _report(
        self, section: type[Section], data: object, keys: Keys, beside: tuple[str, ...], details: list[ErrorDetails]
    ) -> None:
        places: dict[Keys, list[ErrorDetails]] = {}
        for detail in sorted(details, key=lambda detail: detail["type"] != "extra_forbidden"):
            place, owner, given = _follow(section, data, detail)
            if detail["type"] == "extra_forbidden":
                known = [*(() if len(place) > 1 else beside), *keys_of(owner)]
                self.errors.unknown_key((*keys, *place), known, given)
                places[place] = []
            elif detail["type"] == "missing":
                self.errors.add((*keys, *place), _missing(owner, str(detail["loc"][-1])))
                places[place] = []
            elif detail["type"].startswith("union_tag") and isinstance(detail["input"], dict):
                self._unknown_kind((*keys, *place), detail)
            elif detail["input"] is not UNKNOWN:
                places.setdefault(place, []).append(detail)
        # A value that may be a word or a section fails as both. If it is a section, only the errors inside it count.
        parents = {place[:-1] for place in places if place}
        for place, failures in places.items():
            if failures and place not in parents:
                self.errors.add((*keys, *place), _explain(failures))

    def _unknown_kind(self, keys: Keys, detail: ErrorDetails) -> None:
        data = detail["input"]
        if "kind" in data:
            self.errors.add((*keys, "kind"), _not_one_of(list(KINDS), data["kind"]))
        else:
            self.errors.misspelt_as(keys, data, ("kind",))
            self.errors.add((*keys, "kind"), f"is missing; use {listed(KINDS)}")


def read_value(section: type[Section], name: str, data: object) -> Any:
    """One attribute's value. Raises WrongKey, in the words of a file's errors."""
    try:
        return _adapter(section, name).validate_python(data)
    except ValidationError as failure:
        details = failure.errors(include_url=False)
        inner = [part for part in details[0]["loc"] if isinstance(data, dict) and part in data]
        raise WrongKey(str(inner[-1]) if inner else "", _explain(details[:1] if inner else details)) from None


@cache
def _missing(section: type[Section], key: str) -> str:
    """That a key is missing, and what it would hold."""
    kinds = list(alternatives(getattr(keys_of(section).get(key), "annotation", None)))
    if all(get_origin(kind) is Literal for kind in kinds):
        return f"is missing; use {listed(word for kind in kinds for word in get_args(kind))}"
    return f"is missing; add it. {descriptions(section).get(key, '')}".strip()


@cache
def _adapter(section: type[Section], name: str) -> TypeAdapter[Any]:
    return TypeAdapter(section.model_fields[name].rebuild_annotation())


def _item_of(annotation: Any) -> Any:
    return next((get_args(kind)[0] for kind in alternatives(annotation) if get_origin(kind) in (tuple, list)), None)


def section_for(annotation: Any, data: dict[str, Any]) -> type[Section] | None:
    """The section that a field holds. Of several, the one of `data`'s kind."""
    sections = [kind for kind in alternatives(annotation) if isinstance(kind, type) and issubclass(kind, Section)]
    if len(sections) > 1:
        kinds = {section: getattr(keys_of(section).get("kind"), "annotation", None) for section in sections}
        sections = [section for section, kind in kinds.items() if tidy(section, data).get("kind") in get_args(kind)]
    return sections[0] if sections else None


def _follow(section: type[Section], data: Any, detail: ErrorDetails) -> tuple[Keys, type[Section], Iterable[str]]:
    """An error's place without pydantic's own labels, the section that has its last key, and the keys given there."""
    place: list[str | int] = []
    annotation: Any = section
    given: Iterable[str] = ()
    for count, part in enumerate(detail["loc"], 1):
        if isinstance(data, list) and isinstance(part, int) and part < len(data):
            annotation, data = _item_of(annotation), data[part]
        elif isinstance(data, dict) and (part in data or (detail["type"], count) == ("missing", len(detail["loc"]))):
            section, given = section_for(annotation, data) or section, data
            annotation, data = getattr(keys_of(section).get(str(part)), "annotation", None), data.get(part)
        else:
            continue
        place.append(part)
    return tuple(place), section, given


def _words(quoted: str) -> list[str]:
    """From pydantic's `'a', 'b' or 'c'`."""
    return [word.strip("'") for word in quoted.replace(" or ", ", ").split(", ")]


def _not_one_of(choices: list[str], value: object) -> str:
    meant = isinstance(value, str) and len(choices) > 2 and nearest(spelling.word(value), tuple(choices))
    return f"must be {listed(choices)}, not {shown(value)}" + (f"; did you mean {meant}?" if meant else "")


def _explain(failures: list[ErrorDetails]) -> str:
    """One message for a value that is none of the things that it could be."""
    choices, said = [], []
    for failure in failures:
        kind, context = failure["type"], failure.get("ctx", {})
        if kind in ("literal_error", "enum"):
            choices += _words(context["expected"])
        elif expected := _EXPECTED.get(kind) or _EXPECTED.get(kind.split("_")[0]):
            choices.append(expected.format(**context))
        else:
            message = str(context.get("error", failure["msg"]))
            said.append(message.replace(repr(failure["input"]), shown(failure["input"])))  # a driver may quote it whole
    if said:
        return said[0] + (f"; it may also be {listed(choices)}" if choices else "")
    value = failures[0]["input"]
    if len(choices) == 1 and isinstance(value, str) and choices[0].startswith(("a section", "a list")):
        return f"must be {choices[0]}, not one value"  # which may be a password
    return _not_one_of(choices, value)
