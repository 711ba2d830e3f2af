"""Node ids as the file spells them."""

import base64
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple
from urllib.parse import unquote
from uuid import UUID

from pydantic import field_validator

from steadyloop.config.device import Location

_NODE = re.compile(r"(?:ns=(?P<index>\d{1,5}); *|nsu=(?P<uri>[^;]+); *)?(?P<kind>[isgb])=(?P<name>.+)")


class Node(NamedTuple):
    namespace: int | str  # an index or a URI
    identifier: int | str | UUID | bytes


def _parse(text: str) -> Node:
    if not (match := _NODE.fullmatch(text)):
        raise ValueError("it needs a namespace and an identifier")
    index, name = int(match["index"] or 0), match["name"]
    if index > 0xFFFF:
        raise ValueError("a namespace index is at most 65535")
    namespace: int | str = match["uri"] or index
    match match["kind"]:
        case "i":
            if not name.isdecimal() or int(name) > 0xFFFFFFFF:
                raise ValueError("`i=` takes a whole number below 2^32, and `s=` a name")
            return Node(namespace, int(name))
        case "g":
            return Node(namespace, UUID(name))
        case "b":
            return Node(namespace, base64.b64decode(name, validate=True))
    return Node(namespace, name)


def index_of(namespace: int | str, uris: Sequence[str]) -> int | None:
    """A namespace's index in a server's list. A node id has to escape `;` and `%` in a URI, and few tools do."""
    if isinstance(namespace, int):
        return namespace
    return next((uris.index(uri) for uri in (namespace, unquote(namespace)) if uri in uris), None)


class OpcUaLocation(Location):
    """A variable that holds one number, or a Boolean for an on/off point."""

    node: str
    """The node id, as `ns=2;s=LT101` or `nsu=urn:plc;s=LT101`. Prefer `nsu=`: a server may number its namespaces
    differently after a restart. The identifier is `s=` (text), `i=` (number), `g=` (GUID) or `b=` (base64)."""

    @field_validator("node")
    @classmethod
    def _is_a_node_id(cls, node: str) -> str:
        node = node.strip()
        try:
            _parse(node)
        except ValueError as error:
            raise ValueError(
                f"{node!r} is not a node id: {error}. Write it like ns=2;s=LT101, ns=2;i=1001 or nsu=urn:plc;s=LT101"
            ) from None
        return node

    @property
    def parsed(self) -> Node:
        return _parse(self.node)

    def cells(self) -> Sequence[Hashable]:
        return (self.parsed,)

    def as_number(self) -> "OpcUaLocation":
        return _NumberLocation(node=self.node)


class _NumberLocation(OpcUaLocation):
    """A node that the file uses as a number. A Boolean there is a wrong node id, and no level of 0 or 1."""

    def is_on_off(self) -> bool:
        return False
