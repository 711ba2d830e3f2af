"""The file's node ids, as the server numbers them today."""

from collections.abc import Sequence
from typing import Any, cast

from asyncua import ua

from steadyloop.terms.driver import Fault
from steadyloop_drivers.opcua.location import Node, OpcUaLocation, index_of
from steadyloop_drivers.opcua.session import Session, attribute


def node_id(node: Node, index: int) -> ua.NodeId:
    return ua.NodeId(cast(Any, node.identifier), ua.Int16(index))


class Nodes:
    """The nodes of one reader or writer.

    `pinned` holds what each `ns=` index stood for when it first gave a value. If a restart renumbers the namespaces,
    the point follows its own, and never becomes another namespace's node of the same name.
    """

    def __init__(self, locations: Sequence[OpcUaLocation], pinned: dict[int | str, str]) -> None:
        self.ids: list[ua.NodeId | Fault] = []
        #: What to read for the ids that are no fault.
        self.values: list[ua.ReadValueId] = []
        #: The type to write each in, by position, as far as known.
        self.types: dict[int, ua.VariantType] = {}
        self.on_off = [location.is_on_off() for location in locations]
        self._nodes = [location.parsed for location in locations]
        self._pinned = pinned
        self._namespaces: list[str] | None = None
        self._unpinned: list[int] = []

    async def resolve(self, session: Session) -> None:
        if session.namespaces is self._namespaces and len(self.values) < len(self.ids):
            await session.read_namespaces()  # a server may listen before it has loaded them all
        if session.namespaces is not self._namespaces:
            self._namespaces = session.namespaces
            self.ids = [self._find(node, session.namespaces) for node in self._nodes]
            self.values = [attribute(found) for found in self.ids if not isinstance(found, Fault)]
            self.types = {}
            # 0 is the standard's namespace and 1 the server's own, whatever they are called.
            self._unpinned = [i for i, (ns, _) in enumerate(self._nodes) if isinstance(ns, int) and ns > 1]

    def pin(self, values: Sequence[float | Fault]) -> None:
        if self._unpinned and self._namespaces:
            for position in self._unpinned:
                index = self._nodes[position].namespace
                if isinstance(values[position], float) and isinstance(index, int) and index < len(self._namespaces):
                    self._pinned.setdefault(index, self._namespaces[index])
            self._unpinned = [i for i in self._unpinned if isinstance(values[i], Fault)]

    def _find(self, node: Node, namespaces: list[str]) -> ua.NodeId | Fault:
        namespace = self._pinned.get(node.namespace, node.namespace)
        index = index_of(namespace, namespaces)
        if index is None:
            return Fault(f"the server has no namespace {namespace}: check `node`, and the PLC's program", answered=True)
        return node_id(node, index)
