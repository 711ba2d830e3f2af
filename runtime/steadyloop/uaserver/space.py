"""The address space: the standard's nodes, and ours, which are worked out when a client asks.

No node is stored for a loop, so a loop that nobody looks at costs no start-up time, no memory and no work for a sample.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from asyncua import ua
from asyncua.ua import AttributeIds, NodeClass, ObjectIds, VariantType

from steadyloop.interfaces.opcua.nodes import ALARM_PATHS, NODES
from steadyloop.interfaces.opcua.view import LoopView
from steadyloop.station.requests import Actor
from steadyloop.station.station import LoopState, Station
from steadyloop.uaserver.kinds import Method, Node, Variable
from steadyloop.uaserver.properties import properties
from steadyloop.uaserver.standard import StandardNodes
from steadyloop.uaserver.terms import CONDITION, INDEX, LOOPS_FOLDER, SERVER, ours, standard

_BY_PATH = {node.path: node for parent in NODES for node in (parent, *properties(parent))}
_PARENT = {node: _BY_PATH[path.rpartition(".")[0]] for path, node in _BY_PATH.items() if path}
_CHILDREN = {node: [child for child, parent in _PARENT.items() if parent is node] for node in _BY_PATH.values()}
_DEPTH = 1 + max(path.count(".") for path in _BY_PATH)
_TO_LOOPS = {LOOPS_FOLDER: ObjectIds.Organizes, SERVER: ObjectIds.HasNotifier}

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


class Space:
    def __init__(self, nodes: StandardNodes, station: Station, new_view: Callable[[LoopState], LoopView]) -> None:
        self.standard = nodes
        self.station = station
        self.started = time.time()
        self._new_view = new_view
        self._views: dict[str, LoopView] = {}

    def view(self, name: str) -> LoopView | None:
        """Of a loop that runs now."""
        loop, view = self.station.loops.get(name), self._views.get(name)
        if loop and not (view and view.loop is loop):
            view = self._views[name] = self._new_view(loop)
        return view if loop else None

    def forget(self, name: str) -> None:
        self._views.pop(name, None)

    @property
    def retune_tasks(self) -> list[asyncio.Task[None]]:
        return [view.retune_task for view in self._views.values() if view.retune_task]

    def find(self, node_id: ua.NodeId) -> Place | None:
        """None for the standard's nodes too."""
        if node_id.NamespaceIndex != INDEX or not isinstance(name := node_id.Identifier, str):
            return None
        for dots in range(_DEPTH + 1):  # a loop's name may have dots of its own
            loop, *path = name.rsplit(".", dots)
            if all(path) and (node := _BY_PATH.get(".".join(path))) and (view := self.view(loop)):
                place = Place(view, node)
                return place if place.exists else None
        return None

    def alarm_of(self, condition: ua.NodeId) -> Place | None:
        """The variable of the alarm that has this condition id. The variable's own id does as well."""
        name = condition.Identifier
        if condition.NamespaceIndex != INDEX or not isinstance(name, str):
            return None
        place = self.find(ours(name.removesuffix(CONDITION)))
        return place if place and place.node.path in ALARM_PATHS.values() else None

    def __contains__(self, node_id: ua.NodeId) -> bool:
        return node_id in self.standard or self.find(node_id) is not None

    def references(self, node_id: ua.NodeId) -> Iterator[ua.ReferenceDescription]:
        if place := self.find(node_id):
            yield from self._own_references(place)
            return
        yield from self.standard.references(node_id)
        if link := _TO_LOOPS.get(node_id):
            for view in filter(None, map(self.view, self.station.loops)):
                yield Place(view, _BY_PATH[""]).reference(link)

    def _own_references(self, place: Place) -> Iterator[ua.ReferenceDescription]:
        if parent := place.parent:
            yield parent.reference(place.link, forward=False)
        else:
            for source, link in _TO_LOOPS.items():
                yield self.standard.reference(standard(link), False, source)
        if place.type_definition:
            yield self.standard.reference(standard(ObjectIds.HasTypeDefinition), True, standard(place.type_definition))
        for node in _CHILDREN[place.node]:
            if node.applies(place.view):
                child = Place(place.view, node)
                yield child.reference(child.link)
