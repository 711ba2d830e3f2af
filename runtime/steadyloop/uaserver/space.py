"""The address space: the standard's nodes, and ours, which are worked out when a client asks.

No node is stored for a subject, so one that nobody looks at costs no start-up time, no memory and no work.
"""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua import AttributeIds, NodeClass, ObjectIds, VariantType

from steadyloop.uaserver.model import Actor, Method, Node, Subject, Variable
from steadyloop.uaserver.properties import properties
from steadyloop.uaserver.standard import StandardNodes
from steadyloop.uaserver.terms import CONDITION, FOLDER, INDEX, SERVER, ours, standard

_TO_SUBJECTS = {FOLDER: ObjectIds.Organizes, SERVER: ObjectIds.HasNotifier}

_READ, _WRITE, _HISTORY = 1, 2, 4  # bits of AccessLevel


class Place(NamedTuple):
    """One node of one subject."""

    subject: Subject
    node: Node[Any]

    @property
    def id(self) -> ua.NodeId:
        return ours(f"{self.subject.name}.{self.node.path}" if self.node.path else self.subject.name)

    @property
    def is_property(self) -> bool:
        return isinstance(self.node, Variable) and self.node.is_property

    @property
    def browse_name(self) -> ua.QualifiedName:
        return ua.QualifiedName(
            self.node.path.rpartition(".")[2] or self.subject.name, 0 if self.is_property else INDEX
        )

    @property
    def node_class(self) -> NodeClass:
        return {Variable: NodeClass.Variable, Method: NodeClass.Method}.get(type(self.node), NodeClass.Object)

    @property
    def type_definition(self) -> int:
        if not isinstance(self.node, Variable):
            return ObjectIds.Null if isinstance(self.node, Method) else ObjectIds.BaseObjectType
        if self.node.is_property:
            return ObjectIds.PropertyType
        return ObjectIds.AnalogItemType if self.node.scale else ObjectIds.BaseDataVariableType

    @property
    def link(self) -> int:
        """The type of the reference from its parent."""
        return ObjectIds.HasProperty if self.is_property else ObjectIds.HasComponent

    def reference(self, link: int, forward: bool = True) -> ua.ReferenceDescription:
        name = self.browse_name
        text, kind = ua.LocalizedText(name.Name), standard(self.type_definition)
        return ua.ReferenceDescription(standard(link), forward, self.id, name, text, self.node_class, kind)

    def attribute(self, attribute: int, actor: Actor) -> ua.Variant | None:
        """Any attribute but the value."""
        node = self.node
        match attribute:
            case AttributeIds.NodeId:
                return ua.Variant(self.id)
            case AttributeIds.NodeClass:
                return ua.Variant(self.node_class)
            case AttributeIds.BrowseName:
                return ua.Variant(self.browse_name)
            case AttributeIds.DisplayName:
                return ua.Variant(ua.LocalizedText(self.browse_name.Name))
            case AttributeIds.Description:
                own = "" if node.path else self.subject.description
                return ua.Variant(ua.LocalizedText(own or node.description))
            case AttributeIds.WriteMask | AttributeIds.UserWriteMask:
                return ua.Variant(0, VariantType.UInt32)
            case AttributeIds.EventNotifier if type(node) is Node:
                return ua.Variant(int(not node.path), VariantType.Byte)
            case AttributeIds.Executable | AttributeIds.UserExecutable if isinstance(node, Method):
                return ua.Variant(attribute == AttributeIds.Executable or actor.may(node.role))
        return self._variable_attribute(node, attribute, actor) if isinstance(node, Variable) else None

    def _variable_attribute(self, node: Variable[Any], attribute: int, actor: Actor) -> ua.Variant | None:
        historizing = bool(node.history and self.subject.has_history)
        match attribute:
            case AttributeIds.DataType:
                return ua.Variant(node.data_type or standard(node.kind.value))
            case AttributeIds.ValueRank:
                return ua.Variant(1 if node.is_array else -1, VariantType.Int32)
            case AttributeIds.ArrayDimensions:
                return ua.Variant([0] if node.is_array else None, VariantType.UInt32, is_array=True)
            case AttributeIds.AccessLevel | AttributeIds.UserAccessLevel:
                writable = bool(node.write) and (attribute == AttributeIds.AccessLevel or actor.may(node.role))
                return ua.Variant(_READ | _WRITE * writable | _HISTORY * historizing, VariantType.Byte)
            case AttributeIds.MinimumSamplingInterval:
                return ua.Variant(0.0)
            case AttributeIds.Historizing:
                return ua.Variant(historizing)
        return None


class Space:
    def __init__(self, standard_nodes: StandardNodes, tree: Iterable[Node[Any]]) -> None:
        """A node of the tree exists where it and all its parents apply."""
        self.standard = standard_nodes
        self.started = time.time()
        #: By name. The application replaces it whole when subjects come or go, or their nodes or scales change.
        self.subjects: Mapping[str, Subject] = {}
        self._nodes = {node.path: node for owner in tree for node in (owner, *properties(owner))}
        self._parent = {node: self._nodes[path.rpartition(".")[0]] for path, node in self._nodes.items() if path}
        self._children: dict[Node[Any], list[Node[Any]]] = {node: [] for node in self._nodes.values()}
        for node, parent in self._parent.items():
            self._children[parent].append(node)
        self._depth = 1 + max(path.count(".") for path in self._nodes)

    def find(self, node_id: ua.NodeId) -> Place | None:
        """None for the standard's nodes too."""
        if node_id.NamespaceIndex != INDEX or not isinstance(identifier := node_id.Identifier, str):
            return None
        for dots in range(self._depth + 1):  # a subject's name may have dots of its own
            name, *path = identifier.rsplit(".", dots)
            if all(path) and (node := self._nodes.get(".".join(path))) and (subject := self.subjects.get(name)):
                return Place(subject, node) if self._has(subject, node) else None
        return None

    def _has(self, subject: Subject, node: Node[Any]) -> bool:
        return (not node.path or self._has(subject, self._parent[node])) and node.applies(subject)

    def condition(self, node_id: ua.NodeId) -> tuple[str, str] | None:
        """The names of the subject and the alarm that have this condition id. The id of its variable does as well."""
        if node_id.NamespaceIndex != INDEX or not isinstance(node_id.Identifier, str):
            return None
        match self.find(ours(node_id.Identifier.removesuffix(CONDITION))):
            case Place(subject, Variable(condition=str(name))):
                return subject.name, name
        return None

    def __contains__(self, node_id: ua.NodeId) -> bool:
        return node_id in self.standard or self.find(node_id) is not None

    def references(self, node_id: ua.NodeId) -> Iterator[ua.ReferenceDescription]:
        if place := self.find(node_id):
            yield from self._own_references(place)
            return
        yield from self.standard.references(node_id)
        if link := _TO_SUBJECTS.get(node_id):
            for subject in self.subjects.values():
                yield Place(subject, self._nodes[""]).reference(link)

    def _own_references(self, place: Place) -> Iterator[ua.ReferenceDescription]:
        if parent := self._parent.get(place.node):
            yield Place(place.subject, parent).reference(place.link, forward=False)
        else:
            for source, link in _TO_SUBJECTS.items():
                yield self.standard.reference(standard(link), False, source)
        if place.type_definition:
            yield self.standard.reference(standard(ObjectIds.HasTypeDefinition), True, standard(place.type_definition))
        for node in self._children[place.node]:
            if node.applies(place.subject):
                child = Place(place.subject, node)
                yield child.reference(child.link)
