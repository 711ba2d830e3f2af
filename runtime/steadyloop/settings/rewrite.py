"""Changing values in a YAML text through ruamel's round trip, which keeps comments, order and anchors."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from copy import copy, deepcopy
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.anchor import Anchor
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from steadyloop.config.errors import Keys, Unreadable
from steadyloop.config.syntax import parse, with_spaces

# With the lines that go on after a comma between brackets, or that hold the comment on an anchor.
_LINE = re.compile(r"(?:[^#\n]*,\n|[^#\n]*&\S+\n(?= +#))*.+")
_COMMENT = re.compile(r"""(?m)^(?:"[^"\n]*"|'[^'\n]*'|[^#\n]|(?<=\S)#)*+(#.*)""")


class CannotRewrite(Exception):
    pass


def rewrite(text: str, changes: Mapping[Keys, Any]) -> str:
    """None takes a key out. Whatever shares an anchor with a changed value keeps the old one."""
    if not changes:
        return text
    top = _read(text)
    shared = {node for node, uses in Counter(node for _, node in _walk(top)).items() if uses > 1}
    wanted: Any = parse(text)[0]
    for keys, value in changes.items():
        _put(top, keys, value, shared)
        wanted = _changed(wanted, keys, value)
    result = _written(top, text)
    try:
        if _plain(parse(result)[0]) == _plain(wanted):
            return result
    except Unreadable:
        pass
    raise CannotRewrite("the file's layout is too unusual for values to be put into it")


def replace_values(text: str, stand_in: Callable[[Keys, str], object]) -> str:
    """Replace each text for which `stand_in` has something, also where an alias repeats it."""
    top, new = _read(text), dict[Node, Node]()
    for keys, node in _walk(top):
        if isinstance(node, ScalarNode) and node.value and node not in new and (value := stand_in(keys, node.value)):
            new[node] = _node(value, node)
            new[node].anchor = node.anchor
    for _, node in list(_walk(top)):
        if isinstance(node, MappingNode):
            node.value = [(key, new.get(value, value)) for key, value in node.value]
    return _written(top, text) if new else text


def _read(text: str) -> MappingNode:
    try:
        top: MappingNode = YAML().compose(with_spaces(text))
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)  # its own message would quote the text, which may hold a secret
        line = mark.line + 1 if mark else 1
        raise CannotRewrite(f"line {line} is not strict YAML: put its value in quotes") from None
    for _, node in _walk(top):
        if isinstance(node.anchor, str):
            name, node.anchor = node.anchor, Anchor()
            node.anchor.value, node.anchor.always_dump = name, True
        if isinstance(node, MappingNode) and node.flow_style:
            _rejoin(node)
    return top


def _rejoin(node: MappingNode) -> None:
    """YAML takes `{period: 0,5}` for two keys, and the configuration takes it for one."""
    for place in range(len(node.value) - 1, 0, -1):
        (name, value), (key, empty) = node.value[place - 1 : place + 1]
        if empty.value == "" and value.end_mark and key.start_mark.index == value.end_mark.index + 1:
            node.value[place - 1 : place + 1] = [(name, _node(f"{value.value},{key.value}", value))]
            node.value[place - 1][1].end_mark = key.end_mark


def _written(top: MappingNode, original: str) -> str:
    """A line that the round trip has only spaced anew stays as it was typed, and no comment is lost."""
    original, yaml, out = with_spaces(original), YAML(), io.StringIO()
    step = min(map(len, re.findall(r"(?m)^ +(?=[^\s#])", original)), default=2)
    yaml.width = 10**9
    yaml.indent(mapping=step, sequence=step + 2, offset=step)
    yaml.serialize(top, out)
    typed = {_squeezed(line): line for line in _LINE.findall(original)}
    text = _LINE.sub(lambda line: typed.get(_squeezed(line[0]), line[0]), out.getvalue())
    return text + "".join(f"{comment}\n" for comment in _COMMENT.findall(original) if comment.strip() not in text)


def _squeezed(line: str) -> str:
    return re.sub(r"(?<=\S)\s+|'", "", line)


def _walk(node: Node, keys: Keys = ()) -> Iterator[tuple[Keys, Node]]:
    yield keys, node
    if isinstance(node, MappingNode):
        for key, value in node.value:
            yield from _walk(value, (*keys, key.value))
    elif isinstance(node, SequenceNode):
        for place, item in enumerate(node.value):
            yield from _walk(item, (*keys, place))


def _node(value: object, like: Node | None = None) -> Node:
    """`value` on one line, with the comment of the node that it replaces."""
    yaml, out = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.representer.sort_base_mapping_type_on_output = True, False
    yaml.dump([_plain(value, as_text=False)], out)
    node: Node = YAML().compose(out.getvalue()).value[0]
    if like and isinstance(like, ScalarNode) and isinstance(node, ScalarNode):
        node.comment = like.comment
    return node


def _pairs(node: MappingNode) -> dict[str, tuple[Node, Node]]:
    """With those that `<<` brings in."""
    pairs = {key.value: (key, value) for key, value in node.value}
    _, merged = pairs.pop("<<", (None, None))
    for source in () if merged is None else merged.value if isinstance(merged, SequenceNode) else [merged]:
        pairs |= {name: pair for name, pair in _pairs(source).items() if name not in pairs}
    return pairs


def _own(node: Node) -> Node:
    """A copy that can be changed. Its parts that have an anchor are still shared."""
    new = copy(node)
    new.anchor, new.comment = None, deepcopy(node.comment)
    if isinstance(node, MappingNode):
        new.value = [(_own(key), value if value.anchor else _own(value)) for key, value in node.value]
    elif isinstance(node, SequenceNode):
        new.value = [item if item.anchor else _own(item) for item in node.value]
    return new


def _put(section: MappingNode, keys: Keys, value: object, shared: set[Node]) -> None:
    name, (_, old) = keys[0], _pairs(section).get(str(keys[0]), (None, None))
    if value is None and (old is None or (keys[1:] and not isinstance(old, MappingNode))):
        return
    if value is None and not keys[1:]:
        section.value = [(key, each) for key, each in section.value if key.value != name]
        if name in _pairs(section):  # it comes through `<<`, which is then spelt out
            section.value = [(_own(k), v if v.anchor else _own(v)) for k, v in _pairs(section).values()]
            _put(section, keys, None, shared)
        return
    if not keys[1:]:
        new = _node(value, old)
    else:
        new = _node({}) if not isinstance(old, MappingNode) else _own(old) if old in shared else old
        _put(new, keys[1:], value, shared)  # type: ignore[arg-type]
    if any(key.value == name for key, _ in section.value):
        section.value = [(key, new if key.value == name else each) for key, each in section.value]
    else:
        section.value.append((_node(name), new))


def _changed(tree: Any, keys: Keys, value: object) -> Any:
    return {**(tree or {}), keys[0]: _changed((tree or {}).get(keys[0]), keys[1:], value)} if keys else value


def _plain(value: Any, *, as_text: bool = True) -> Any:
    """Without what is empty, and with whole numbers as such. With `as_text`, all is text, as `parse` gives it."""
    if isinstance(value, dict):
        items = ((key, _plain(item, as_text=as_text)) for key, item in value.items())
        return {key: item for key, item in items if item is not None and item != {}}
    if isinstance(value, list | tuple):
        return [_plain(item, as_text=as_text) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return _node(value).value if as_text and isinstance(value, int | float) else value
