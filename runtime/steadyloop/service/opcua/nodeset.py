"""The standard's six thousand nodes, each built when a client first asks for it.

asyncua builds them all at once, which takes longer than the rest of the service's start, and few are ever read.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace, NodeData, NodeManagementService
from asyncua.server.standard_address_space.standard_address_space_services import create_standard_address_space_Services

from steadyloop.service.opcua.terms import standard

_HAS_TYPE_DEFINITION = standard(ua.ObjectIds.HasTypeDefinition)


def load_standard_nodes(space: AddressSpace) -> None:
    nodeset = _Nodeset(space)
    create_standard_address_space_Services(nodeset)
    for node_id in nodeset.items:
        space[node_id] = _Node(node_id, nodeset)


class _Nodeset:
    """Notes what the library's generated code asks to be added."""

    def __init__(self, space: AddressSpace) -> None:
        self.builder = NodeManagementService(space)
        self.items: dict[ua.NodeId, Any] = {}
        self.links: defaultdict[ua.NodeId, list[tuple[Any, bool, Any]]] = defaultdict(list)  # type, forward, target

    def add_nodes(self, items: list[ua.AddNodesItem]) -> None:
        for item in items:
            node_id = item.RequestedNewNodeId
            self.items[node_id] = item
            if not item.ParentNodeId.is_null():
                self.links[item.ParentNodeId].append((item.ReferenceTypeId, True, node_id))
                self.links[node_id].append((item.ReferenceTypeId, False, item.ParentNodeId))
            if not item.TypeDefinition.is_null():
                self.links[node_id].append((_HAS_TYPE_DEFINITION, True, item.TypeDefinition))

    def add_references(self, references: list[ua.AddReferencesItem]) -> None:
        for link in references:
            self.links[link.SourceNodeId].append((link.ReferenceTypeId, link.IsForward, link.TargetNodeId))


class _Node(NodeData):
    def __init__(self, node_id: ua.NodeId, nodeset: _Nodeset) -> None:
        self.nodeid, self.call, self._nodeset = node_id, None, nodeset

    @cached_property
    def attributes(self) -> Any:  # type: ignore[override]
        built = NodeData(self.nodeid)
        self._nodeset.builder._add_node_attributes(built, self._nodeset.items[self.nodeid], add_timestamps=False)
        return built.attributes

    @cached_property
    def references(self) -> list[ua.ReferenceDescription]:  # type: ignore[override]
        references = []
        for kind, forward, target in dict.fromkeys(self._nodeset.links.pop(self.nodeid, ())):
            item = self._nodeset.items[target]
            described = (item.BrowseName, item.NodeAttributes.DisplayName, item.NodeClass, item.TypeDefinition)
            references.append(ua.ReferenceDescription(kind, forward, target, *described))
        return references
