"""Changing values in a YAML text, and leaving every other character as it was typed.

ruamel.yaml finds each value's place and writes the new ones. After each round of edits the text is read again, as the
configuration is read, and compared with what is wanted. So if a value under an anchor was changed, the next round
gives the old value back to whatever shares it.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from steadyloop.config.errors import Keys, Unreadable
from steadyloop.config.syntax import parse

Tree = dict[str, Any]
Edit = tuple[int, int, str]  # the text from one index to another, and what takes its place

_MOST_ROUNDS = 20
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,16})(\.\d+)?(e[-+]\d\d)?")
_GAP = re.compile(r" {2,}(?=#)")
_ANCHOR = re.compile(r"(&[^\s,\[\]{}]+\s*)?")


class CannotRewrite(Exception):
    pass


@dataclass(eq=False)
class _Node:
    start: int
    end: int
    column: int
    anchor: str | None = None
    text: str | None = None  # of a scalar
    target: _Node | None = None  # of an alias
    is_mapping: bool = False
    flow: bool = True
    parts: list[_Node] = field(default_factory=list)  # a mapping's keys and values in turn, or a list's items

    @property
    def pairs(self) -> dict[str | None, tuple[_Node, _Node]]:
        parts = self.parts if self.is_mapping else []
        return {key.text: (key, value) for key, value in zip(parts[::2], parts[1::2], strict=True)}

    def walk(self, keys: Keys = ()) -> Iterator[tuple[Keys, _Node]]:
        yield keys, self
        inner = [(key or "", pair[1]) for key, pair in self.pairs.items()] if self.is_mapping else enumerate(self.parts)
        for key, node in inner:
            yield from node.walk((*keys, key))


def rewrite(text: str, change: Callable[[Tree], None]) -> str:
    """`change` gets the file's keys, with every anchor spelt out, and changes them in place. None takes a key out."""
    wanted = _plain(parse(text)[0])
    change(wanted)
    wanted = _plain(wanted)
    for _ in range(_MOST_ROUNDS):
        try:
            present = _plain(parse(text)[0])
        except Unreadable:
            break
        if _same(present, wanted):
            return text
        text = _without_tabs(text)
        text = _apply(text, _Editor(text).edits(present, wanted))
    raise CannotRewrite("the file's layout is too unusual for values to be put into it")


def hide(text: str, names: Collection[str], stand_in: Callable[[Keys], object]) -> str:
    """Replace what is spelt out under a key of these names, also through an alias or in a comment.

    An OPC UA server's address is no secret, though its key is `url` too.
    """
    if not any(name in text for name in names):
        return text
    text = _without_tabs(text)
    found = [(keys, node.target or node) for keys, node in _nodes(text).walk() if keys and keys[-1] in names]
    found = [(keys, node) for keys, node in found if node.text and not node.text.startswith("opc.tcp:")]
    text = _apply(text, [_replacement(text, node, stand_in(keys)) for keys, node in found])
    secrets = [re.escape(node.text) for _, node in found if node.text and len(node.text) > 3]
    given = rf"\b((?:{'|'.join(map(re.escape, names))})\s*:\s*)(?!\W*opc\.tcp:)[^\s{{].*"

    def clean(comment: re.Match[str]) -> str:
        rest = re.sub(given, r"\1...", comment[0])
        return re.sub("|".join(secrets), "...", rest) if secrets else rest

    return re.sub(r"(?<!\S)#.*", clean, text)


def _plain(value: Any) -> Any:
    """A copy that shares nothing, with numbers as numbers and without the keys that are empty."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        value = float(value)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value


def _same(present: Any, wanted: Any) -> bool:
    """A section whose last key was taken out is no section."""
    if isinstance(wanted, dict) and isinstance(present, dict):
        return present == wanted or all(_same(present.get(key), wanted.get(key)) for key in present | wanted)
    return bool(present == wanted) or (present is None and wanted == {})


def _without_tabs(text: str) -> str:
    if "\t" not in text:
        return text
    tree = parse(text)[0]
    for width in (4, 2, 8):
        spaced = re.sub(r"(?m)^[ \t-]+", lambda indent, width=width: indent[0].expandtabs(width), text)  # type: ignore[misc]
        try:
            if parse(spaced)[0] == tree:
                return spaced
        except Unreadable:
            continue
    return text


def _nodes(text: str) -> _Node:
    top, anchors = _Node(0, 0, 0), dict[str, _Node]()
    open_nodes = [top]
    try:
        for event in YAML(typ="safe", pure=True).parse(text):
            if isinstance(event, events.CollectionEndEvent):
                node = open_nodes.pop()
                node.end = event.end_mark.index if node.flow else node.parts[-1].end
                _rejoin(node)
            elif isinstance(event, events.NodeEvent):
                node = _Node(event.start_mark.index, event.end_mark.index, event.start_mark.column)
                open_nodes[-1].parts.append(node)
                if isinstance(event, events.AliasEvent):
                    node.target = anchors[event.anchor]
                    continue
                if event.anchor:
                    node.anchor, anchors[event.anchor] = event.anchor, node
                if isinstance(event, events.ScalarEvent):
                    node.text = event.value
                    _place_scalar(text, node, open_nodes[-1])
                elif isinstance(event, events.CollectionStartEvent):
                    node.is_mapping, node.flow = isinstance(event, events.MappingStartEvent), bool(event.flow_style)
                    open_nodes.append(node)
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)  # its own message would quote the text, which may hold a secret
        raise CannotRewrite(
            f"line {mark.line + 1 if mark else 1} is not strict YAML: put its value in quotes"
        ) from None
    return next(node for node in top.parts if node.is_mapping)


def _place_scalar(text: str, node: _Node, parent: _Node) -> None:
    if node.start == node.end and parent.is_mapping:  # a key with no value: its place is just after the colon
        key_end = parent.parts[-2].end
        colon = re.compile(r"( *:)?").match(text, key_end)
        node.start = node.end = colon.end() if colon else key_end
    else:
        node.end = node.start + len(text[node.start : node.end].rstrip())


def _rejoin(node: _Node) -> None:
    """YAML takes `{period: 0,5}` for two keys, and the configuration takes it for one."""
    parts = node.parts
    for place in range(len(parts) - 2, 0, -2) if node.is_mapping and node.flow else ():
        value, key, empty = parts[place - 1 : place + 2]
        if value.text and empty.end == key.end and key.start == value.end + 1:
            value.end, value.text = key.end, f"{value.text},{key.text}"
            del parts[place : place + 2]


def _written(value: Any, *, flow: bool = True) -> str:
    yaml, out = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width, yaml.representer.sort_base_mapping_type_on_output = flow or None, 10**9, False
    if isinstance(value, dict):
        yaml.dump(value, out)
        return out.getvalue().strip()
    yaml.dump([value], out)  # in a list, it is quoted so that it can stand between brackets too
    return out.getvalue().strip()[1:-1]


def _replacement(text: str, node: _Node, value: Any) -> Edit:
    """It keeps the node's anchor, and the column of a comment that stands apart from it."""
    anchor = _ANCHOR.match(text, node.start) if node.anchor else None
    start, new = anchor.end() if anchor else node.start, " " * (node.start == node.end) + _written(value)
    if (gap := _GAP.match(text, node.end)) and "\n" not in text[start : node.end]:
        return start, gap.end(), f"{new}  ".ljust(gap.end() - start)
    return start, node.end, new


def _apply(text: str, edits: list[Edit]) -> str:
    """An edit that overlaps another is left for the next round."""
    pieces, done = [], 0
    for start, end, new in sorted(edits, key=lambda edit: edit[:2]):
        if start >= done:
            pieces += [text[done:start], new]
            done = end
    return "".join(pieces) + text[done:]


class _Editor:
    def __init__(self, text: str) -> None:
        self._text = text
        self._top = _nodes(text)
        self._dropped: set[int] = set()  # the ids of the anchored nodes that the edits take away

    def edits(self, present: Tree, wanted: Tree) -> list[Edit]:
        edits = list(self._mapping(self._top, present, wanted))
        # Whatever uses an anchor that is about to go is spelt out first.
        orphans = [(keys, node) for keys, node in self._top.walk() if id(node.target) in self._dropped]
        return [(node.start, node.end, _written(_at(present, keys))) for keys, node in orphans] or edits

    def _mapping(self, node: _Node, present: Tree, wanted: Tree) -> Iterator[Edit]:
        pairs, added = node.pairs, {}
        for key in present | wanted:
            old: Any = present.get(key)
            new: Any = wanted.get(key)
            if _same(old, new):
                continue
            if key not in pairs:
                added[key] = new
                continue
            name, value = pairs[key]
            # Sections of different kinds have no keys in common.
            alike = isinstance(old, dict) and isinstance(new, dict) and old.get("kind") == new.get("kind")
            if alike and value.is_mapping:
                yield from self._mapping(value, old, new)
            elif alike and value.target:
                own = {part: new.get(part) for part in old | new if not _same(old.get(part), new.get(part))}
                merged = f"{{<<: *{value.target.anchor}, {_written(own)[1:]}"
                yield value.start, value.end, merged if _can_override(old, own) else _written(new)
            elif new is not None and not value.parts:
                yield _replacement(self._text, value, new)
            else:
                self._dropped |= {id(part) for _, part in value.walk() if part.anchor}
                yield self._exchange(node, name, value, new)
        if "<<" in pairs and not _can_override(present, added):
            inherited = {key: value for key, value in wanted.items() if key not in pairs}
            self._dropped |= {id(part) for _, part in pairs["<<"][1].walk() if part.anchor}
            yield self._exchange(node, *pairs["<<"], inherited)
        elif added:
            yield self._addition(node, added)

    def _exchange(self, parent: _Node, key: _Node, value: _Node, new: Any) -> Edit:
        """Take a key out, or give it a whole new value. On lines of its own, the old one stays as a comment."""
        if not parent.flow:
            end, indent = self._line_end(value.end), " " * key.column
            old = re.sub(rf"\n {{0,{key.column}}}(?=.)", lambda _: f"\n{indent}# ", self._text[key.start : end])
            return key.start, end, f"# {old}" + ("" if new is None else _lines({key.text or "": new}, indent))
        if new is not None:
            return value.start, value.end, _written(new)
        place = parent.parts.index(key)
        if place + 2 < len(parent.parts):
            return key.start, parent.parts[place + 2].start, ""
        return parent.parts[place - 1].end if place else key.start, value.end, ""

    def _addition(self, node: _Node, added: Tree) -> Edit:
        if not node.flow:
            end = self._line_end(node.end)
            return end, end, _lines(added, " " * node.parts[0].column)
        if not node.parts:
            return node.end - 1, node.end - 1, _written(added)[1:-1]
        # From the last value's own last character, so that this overlaps with taking that value out.
        end = node.parts[-1].end
        return end - 1, end, f"{self._text[end - 1]}, {_written(added)[1:-1]}"

    def _line_end(self, index: int) -> int:
        end = self._text.find("\n", index)
        return len(self._text) if end < 0 else end


def _can_override(inherited: Tree, own: Tree) -> bool:
    """A section that `<<` brings in can be hidden by an empty one, but a single value cannot."""
    return all(value is not None or isinstance(inherited.get(key), dict) for key, value in own.items())


def _lines(keys: Tree, indent: str) -> str:
    lines = []
    for key, value in keys.items():
        nested = isinstance(value, dict) and any(isinstance(item, dict) for item in value.values())
        block = nested and key != "<<"  # which would be quoted
        lines += _written({key: value}, flow=False).splitlines() if block else [f"{key}: {_written(value)}"]
    return "".join(f"\n{indent}{line}" for line in lines)


def _at(tree: Any, keys: Keys) -> Any:
    """For `<<`, that is the mapping which it is merged into."""
    for place, key in enumerate(keys):
        if key == "<<":
            return _at(tree, [later for later in keys[place + 1 :] if isinstance(later, str)])  # type: ignore[arg-type]
        tree = tree.get(key) if isinstance(tree, dict) else tree[key]
    return tree
