"""From YAML text to mappings and lists that know their lines.

Every value stays the text that was typed, or None if there is none. So YAML guesses nothing: `no` is not false, `010`
is not 8, and `1:30` is not 90.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import yaml

from steadyloop.config.errors import Keys, Unreadable

MAX_DEPTH = 20
MAX_VALUES = 600_000  # keys and values, with every alias counted as what it stands for: 120 for each of 5,000 loops
MAX_ENTRIES = 5000  # of one list or section
MAX_LENGTH = 1000  # characters of one key or value

_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # libyaml is over ten times as fast
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_TAGS = frozenset(f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null", "map", "seq"))
_QUOTE = "if it is part of a value, put the value in quotes"


class Mapping(dict[str, Any]):
    __slots__ = ("lines",)
    lines: dict[str, int]


class Sequence(list[Any]):
    __slots__ = ("lines",)
    lines: list[int]


def line_of(tree: Any, keys: Keys) -> int:
    """The line of the last of `keys` that the file has."""
    line = 1
    for key in keys:
        try:
            tree, line = tree[key], tree.lines[key]
        except (AttributeError, LookupError, TypeError):
            break
    return line


def build(text: str) -> tuple[object, list[tuple[Keys, str, int]]]:
    """The tree, and the errors that leave the rest of it readable. Raises Unreadable or YAMLError."""
    builder = _Builder(text)
    return builder.document(), builder.errors


class _Builder:
    def __init__(self, text: str) -> None:
        self.errors: list[tuple[Keys, str, int]] = []
        self._events: Iterator[Any] = iter(_Parser(text).get_event, None)
        self._anchors: dict[str, tuple[object, int]] = {}  # with the number of values in each
        self._values = 0
        self._texts: dict[str, str] = {}  # one copy of each, to keep the scan process small

    def document(self) -> object:
        tree = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                if tree is not None and getattr(event, "value", None) != "":
                    raise Unreadable(_line(event), "a second document starts here; remove the --- above it")
                tree = self._value(event, ()) or tree
        return tree

    def _value(self, event: Any, keys: Keys) -> object:
        before, kind = self._values, type(event)
        value: object
        if kind is yaml.AliasEvent:
            if event.anchor not in self._anchors:
                raise Unreadable(_line(event), f"no complete &anchor above has the name after this *; {_QUOTE}")
            value, size = self._anchors[event.anchor]
            self._count(event, size, len(keys) + _levels(value))
            return value
        if event.tag is not None and event.tag not in _TAGS:
            raise Unreadable(_line(event), f"! starts a YAML tag, which has no use here; {_QUOTE}")
        if kind is yaml.ScalarEvent:
            value = self._text(event)
            if value in _NULLS and not event.style:
                value = None
                if event.anchor and not event.value:
                    raise Unreadable(_line(event), f"& starts an anchor, but no value follows it; {_QUOTE}")
        else:
            self._count(event, 1, len(keys) + 1)
            value = self._mapping(event, keys) if kind is yaml.MappingStartEvent else self._sequence(keys)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _count(self, event: Any, values: int, depth: int = 0) -> None:
        self._values += values
        if depth > MAX_DEPTH:
            raise Unreadable(_line(event), f"is nested more than {MAX_DEPTH} levels deep; check the brackets")
        if self._values > MAX_VALUES:
            message = f"the file has more than {MAX_VALUES:,} keys and values, aliases included; split it"
            raise Unreadable(_line(event), message)

    def _text(self, event: Any) -> str:
        self._count(event, 1)
        text: str = event.value
        if len(text) > MAX_LENGTH:
            raise Unreadable(_line(event), f"a value is longer than {MAX_LENGTH} characters; is a quote left open?")
        return self._texts.setdefault(text, text)

    def _sequence(self, keys: Keys) -> Sequence:
        items = Sequence()
        items.lines = []
        while type(event := next(self._events)) is not yaml.SequenceEndEvent:
            _has_room(len(items), event)
            items.lines.append(_line(event))
            items.append(self._value(event, (*keys, len(items))))
        return items

    def _mapping(self, start: Any, keys: Keys) -> Mapping:
        mapping = Mapping()
        mapping.lines = {}
        last_key, last = "", start
        while type(event := next(self._events)) is not yaml.MappingEndEvent:
            _has_room(len(mapping) + len(self.errors), event)
            if type(event) is not yaml.ScalarEvent:
                raise Unreadable(_line(event), "a key must be a plain name, not an alias, a list or braces")
            key, line, following = self._text(event), _line(event), next(self._events)
            if start.flow_style and getattr(following, "value", None) == "":
                if _split_at_comma(last, event):
                    event.value = f"{mapping[last_key]},{key}"
                    mapping[last_key], last = self._text(event), event
                    continue
                after_url = "://" in last_key + getattr(last, "value", "")
                if "passw" in last_key.lower() or (after_url and not key.isidentifier()):  # it may be a secret's tail
                    raise Unreadable(line, f"a comma ends a password or URL, and no `key: value` follows; {_QUOTE}")
            if key in mapping:
                advice = "list the anchors, as in <<: [*a, *b]" if key == "<<" else "keep one of them"
                self.errors.append(((*keys, key), f"is already given on line {mapping.lines[key]}; {advice}", line))
            mapping[key], mapping.lines[key] = self._value(following, (*keys, key)), line
            last_key, last = key, following
        return _merged(mapping) if "<<" in mapping else mapping


def _levels(value: object) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_levels, value.values() if isinstance(value, dict) else value), default=0)


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _has_room(entries: int, event: Any) -> None:
    if entries >= MAX_ENTRIES:
        raise Unreadable(_line(event), f"a list or section has more than {MAX_ENTRIES:,} entries; split the file")


def _split_at_comma(value: Any, rest: Any) -> bool:
    """Whether YAML took the comma inside a value, as in `{period: 0,5}`, for the start of the next key."""
    plain = type(value) is yaml.ScalarEvent and value.value and not value.style and not rest.style
    return bool(plain) and ":" not in rest.value and value.end_mark.index + 1 == rest.start_mark.index


def _merged(mapping: Mapping) -> Mapping:
    """With the keys of `<<` that it lacks. Of several anchors, the first wins."""
    sources, line = mapping.pop("<<"), mapping.lines.pop("<<")
    for source in sources if isinstance(sources, Sequence) else [sources]:
        if not isinstance(source, Mapping):
            raise Unreadable(line, "<< must be followed by the *name of an anchor that holds keys, or a list of them")
        for key, value in source.items():
            if key not in mapping:
                mapping[key], mapping.lines[key] = value, source.lines[key]
    return mapping
