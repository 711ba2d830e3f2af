"""The address space: the library's standard nodes, and ours, which are worked out when a client asks.

No node is stored for a loop, so a loop that nobody looks at costs no start-up time, no memory and no work for a sample.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.server.address_space import AddressSpace, NodeData, ViewService
from asyncua.ua import AttributeIds, NodeClass, ObjectIds, StatusCodes, VariantType

from steadyloop.service.opcua.kinds import Method, Node, Variable
from steadyloop.service.opcua.nodes import NODES
from steadyloop.service.opcua.properties import properties
from steadyloop.service.opcua.terms import INDEX, LOOPS_FOLDER, ours, standard, status
from steadyloop.service.opcua.view import LoopView
from steadyloop.service.requests import Actor

_BY_PATH = {node.path: node for parent in NODES for node in (parent, *properties(parent))}
_PARENT = {node: _BY_PATH[path.rpartition(".")[0]] for path, node in _BY_PATH.items() if path}
_CHILDREN = {node: [child for child, parent in _PARENT.items() if parent is node] for node in _BY_PATH.values()}
_DEPTH = 1 + max(path.count(".") for path in _BY_PATH)

_READ, _WRITE, _HISTORY = 1, 2, 4  # bits of AccessLevel


class Place(NamedTuple):
    """One node of one loop."""

    view: LoopView
    node: Node

    @property
    def id(self) -> ua.NodeId:
        return ours(f"{self.view.name}.{self.node.path}" if self.node.path else self.view.name)

    @property
    def parent(self) -> "Place | None":
        return Place(self.view, _PARENT[self.node]) if self.node.path else None

    @property
    def exists(self) -> bool:
        return self.node.applies(self.view) and ((parent := self.parent) is None or parent.exists)

    @property
    def is_property(self) -> bool:
        return isinstance(self.node, Variable) and self.node.is_property

    @property
    def browse_name(self) -> ua.QualifiedName:
        return ua.QualifiedName(self.node.path.rpartition(".")[2] or self.view.name, 0 if self.is_property else INDEX)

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
        if not self.node.path:
            return ObjectIds.Organizes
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
                own = "" if node.path else self.view.loop.config.description
                return ua.Variant(ua.LocalizedText(own or node.description))
            case AttributeIds.WriteMask | AttributeIds.UserWriteMask:
                return ua.Variant(0, VariantType.UInt32)
            case AttributeIds.EventNotifier if type(node) is Node:
                return ua.Variant(int(not node.path), VariantType.Byte)
            case AttributeIds.Executable | AttributeIds.UserExecutable if isinstance(node, Method):
                return ua.Variant(attribute == AttributeIds.Executable or actor.may(node.role))
        return self._variable_attribute(node, attribute, actor) if isinstance(node, Variable) else None

    def _variable_attribute(self, node: Variable, attribute: int, actor: Actor) -> ua.Variant | None:
        historizing = bool(node.history and self.view.station.config.history)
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


class Space(ViewService):
    """The library browses it through `in` and `[]`, as it would its own address space."""

    def __init__(self, library: AddressSpace, views: dict[str, LoopView]) -> None:
        super().__init__(self)  # type: ignore[arg-type]
        self.library = library
        self.views = views
        self._subtypes: dict[ua.NodeId, frozenset[ua.NodeId]] = {}
        loops = [Place(view, _BY_PATH[""]) for view in views.values()]
        library[LOOPS_FOLDER].references += [loop.reference(loop.link) for loop in loops]

    def find(self, node_id: ua.NodeId) -> Place | None:
        """None for the standard's nodes too."""
        if node_id.NamespaceIndex != INDEX or not isinstance(name := node_id.Identifier, str):
            return None
        for dots in range(_DEPTH + 1):  # a loop's name may have dots of its own
            loop, *path = name.rsplit(".", dots)
            if loop in self.views and all(path) and (node := _BY_PATH.get(".".join(path))):
                place = Place(self.views[loop], node)
                return place if place.exists else None
        return None

    def read(self, node_id: ua.NodeId, attribute: Any, actor: Actor) -> ua.DataValue:
        place = self.find(node_id)
        if place is None:
            return self.library.read_attribute_value(node_id, attribute)
        if attribute == AttributeIds.Value and isinstance(place.node, Variable):
            return place.node.read(place.view).data_value(place.node.kind)
        variant = place.attribute(attribute, actor)
        return ua.DataValue(variant, status(StatusCodes.Good if variant else StatusCodes.BadAttributeIdInvalid))

    def is_subtype(self, node_id: ua.NodeId, of: ua.NodeId) -> bool:
        if of not in self._subtypes and of in self.library:
            self._subtypes[of] = frozenset(self._get_sub_ref(of))
        return node_id == of or node_id in self._subtypes.get(of, ())

    def _suitable_reftype(self, ref1: ua.NodeId, ref2: ua.NodeId, subtypes: bool) -> bool:
        # The library would walk the tree of types for each reference.
        return ref1.is_null() or (self.is_subtype(ref2, ref1) if subtypes else ref1 == ref2)

    def get(self, node_id: ua.NodeId) -> NodeData | None:
        return self.library.get(node_id)

    def __contains__(self, node_id: ua.NodeId) -> bool:
        return node_id in self.library or self.find(node_id) is not None

    def __getitem__(self, node_id: ua.NodeId) -> NodeData:
        place = self.find(node_id)
        if place is None:
            return self.library[node_id]
        data = NodeData(node_id)
        data.references = list(self._references(place))
        return data

    def _references(self, place: Place) -> Iterator[ua.ReferenceDescription]:
        if parent := place.parent:
            yield parent.reference(place.link, forward=False)
        else:
            yield self._library_reference(LOOPS_FOLDER, place.link, forward=False)
        if place.type_definition:
            yield self._library_reference(standard(place.type_definition), ObjectIds.HasTypeDefinition, forward=True)
        for node in _CHILDREN[place.node]:
            if node.applies(place.view):
                child = Place(place.view, node)
                yield child.reference(child.link)

    def _library_reference(self, target: Any, link: int, forward: bool) -> ua.ReferenceDescription:
        described = (AttributeIds.BrowseName, AttributeIds.DisplayName, AttributeIds.NodeClass)
        values: list[Any] = [self.library.read_attribute_value(target, attribute).Value for attribute in described]
        return ua.ReferenceDescription(standard(link), forward, target, *(variant.Value for variant in values))
