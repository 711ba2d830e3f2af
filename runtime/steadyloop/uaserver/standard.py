"""The standard's six thousand nodes, with the application's among them, and what they say of this server.

They are kept as the library's generated code describes them, as building them all would take longer than the rest of
the service's start.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import AttributeIds, NodeClass, ObjectIds, Variant, VariantType

from steadyloop.uaserver import limits
from steadyloop.uaserver.attributes import attribute_of, described, reference_to
from steadyloop.uaserver.library import add_standard_nodes
from steadyloop.uaserver.terms import FOLDER, NAMESPACE, PRODUCT, standard

_HAS_TYPE_DEFINITION, _HAS_SUBTYPE = standard(ObjectIds.HasTypeDefinition), standard(ObjectIds.HasSubtype)
_OBJECTS = standard(ObjectIds.ObjectsFolder)
_HIERARCHICAL = standard(ObjectIds.HierarchicalReferences)
_CAPABILITIES = {
    "MaxSessions": limits.SESSIONS,
    "MaxSubscriptions": limits.SUBSCRIPTIONS,
    "MaxSubscriptionsPerSession": limits.SUBSCRIPTIONS_PER_SESSION,
    "MaxMonitoredItems": limits.MONITORED_ITEMS,
    "MaxMonitoredItemsPerSubscription": limits.MONITORED_ITEMS_PER_SESSION,
    "MaxMonitoredItemsQueueSize": limits.VALUE_QUEUE,
    "MaxSelectClauseParameters": limits.EVENT_FILTER_SIZE,
    "MaxWhereClauseParameters": limits.EVENT_FILTER_SIZE,
    "OperationLimits_MaxNodesPerRead": limits.NODES_PER_READ,
    "OperationLimits_MaxNodesPerRegisterNodes": limits.NODES_PER_REGISTER,
    "OperationLimits_MaxMonitoredItemsPerCall": limits.NODES_PER_READ,
    "OperationLimits_MaxNodesPerWrite": limits.NODES_PER_WRITE,
    "OperationLimits_MaxNodesPerMethodCall": limits.METHODS_PER_CALL,
    "OperationLimits_MaxNodesPerBrowse": limits.NODES_PER_BROWSE,
    "OperationLimits_MaxNodesPerTranslateBrowsePathsToNodeIds": limits.NODES_PER_BROWSE,
    "OperationLimits_MaxNodesPerHistoryReadData": limits.NODES_PER_HISTORY_READ,
    "OperationLimits_MaxNodesPerHistoryReadEvents": limits.NODES_PER_HISTORY_READ,
    # Clients read these too, and expect a number, though we refuse the services.
    "OperationLimits_MaxNodesPerHistoryUpdateData": limits.NODES_PER_WRITE,
    "OperationLimits_MaxNodesPerHistoryUpdateEvents": limits.NODES_PER_WRITE,
    "OperationLimits_MaxNodesPerNodeManagement": limits.NODES_PER_WRITE,
}
_PROFILES = (
    "NanoEmbeddedDevice EmbeddedDataChangeSubscription DataAccess Methods StandardEventSubscription HistoricalRawData"
)
_NO_HISTORY = (
    "AccessHistoryEvents InsertData ReplaceData UpdateData DeleteRaw DeleteAtTime InsertEvent ReplaceEvent UpdateEvent "
    "DeleteEvent InsertAnnotation"
)
#: Under Objects, these stay whole. Of the rest, only the values that we give stay, and what leads to them.
_KEPT = {
    ObjectIds.Server_GetMonitoredItems,
    ObjectIds.Server_ResendData,
    ObjectIds.Server_ServerDiagnostics,
    ObjectIds.Server_VendorServerInfo,
    ObjectIds.Server_ServerCapabilities_ModellingRules,
    ObjectIds.Server_ServerCapabilities_AggregateFunctions,
    ObjectIds.HistoryServerCapabilities_AggregateFunctions,
}


class StandardNodes:
    """Making them blocks for a few tenths of a second."""

    def __init__(self, application_uri: str, folder_name: str) -> None:
        self.methods: dict[ua.NodeId, tuple[Callable[..., Awaitable[Any]], Sequence[VariantType]]] = {}
        self._items: dict[ua.NodeId, Any] = {}
        self._links: defaultdict[ua.NodeId, list[tuple[Any, bool, Any]]] = defaultdict(list)  # type, forward, target
        self._subtypes: dict[ua.NodeId, frozenset[ua.NodeId]] = {}
        add_standard_nodes(self)
        for root, folder in (
            (ObjectIds.BaseObjectType, ObjectIds.ObjectTypesFolder),
            (ObjectIds.BaseDataType, ObjectIds.DataTypesFolder),
        ):
            self._links[standard(root)].append((standard(ObjectIds.Organizes), False, standard(folder)))
        self._values = {standard(getattr(ObjectIds, name)): value for name, value in _values(application_uri).items()}
        self._prune(_OBJECTS)
        self._add(_OBJECTS, FOLDER, folder_name, ObjectIds.Organizes, ObjectIds.FolderType, ua.ObjectAttributes())

    def _prune(self, node_id: ua.NodeId) -> bool:
        """Leave out what this server does not have, and say whether the node stays."""
        if node_id.Identifier in _KEPT:
            return True
        below = [to for kind, forward, to in self._links[node_id] if forward and self.is_subtype(kind, _HIERARCHICAL)]
        staying = [child for child in below if child in self and self._prune(child)]
        if not (staying or node_id in self._values):
            del self._items[node_id]
        return node_id in self

    def offer(self, name: str, method: Callable[..., Awaitable[Any]], *kinds: VariantType) -> None:
        """Let clients call a method of the standard's. It takes the caller, the object's id and the arguments."""
        self.methods[standard(getattr(ObjectIds, name))] = method, kinds

    def add_enumeration(self, type_id: ua.NodeId, names_id: ua.NodeId, name: str, choices: Sequence[str]) -> None:
        texts = [ua.LocalizedText(choice) for choice in choices]
        kind: Any = ua.DataTypeAttributes(IsAbstract=False)
        fields = [ua.EnumField(ua.Int64(number), text, text, text.Text) for number, text in enumerate(texts)]
        kind.DataTypeDefinition = ua.EnumDefinition(fields)
        self._add(standard(ObjectIds.Enumeration), type_id, name, ObjectIds.HasSubtype, ObjectIds.Null, kind)
        names = ua.VariableAttributes(
            Value=Variant(texts), DataType=standard(ObjectIds.LocalizedText), ValueRank=ua.Int32(1)
        )
        self._add(type_id, names_id, "EnumStrings", ObjectIds.HasProperty, ObjectIds.PropertyType, names)

    def _add(self, parent: Any, *description: Any) -> None:
        self.add_nodes([replace(described(*description), ParentNodeId=parent)])

    def add_nodes(self, items: list[ua.AddNodesItem]) -> None:
        for item in items:
            node_id = item.RequestedNewNodeId
            self._items[node_id] = item
            if not item.ParentNodeId.is_null():
                self._links[item.ParentNodeId].append((item.ReferenceTypeId, True, node_id))
                self._links[node_id].append((item.ReferenceTypeId, False, item.ParentNodeId))
            if not item.TypeDefinition.is_null():
                self._links[node_id].append((_HAS_TYPE_DEFINITION, True, item.TypeDefinition))

    def add_references(self, references: list[ua.AddReferencesItem]) -> None:
        for link in references:
            self._links[link.SourceNodeId].append((link.ReferenceTypeId, link.IsForward, link.TargetNodeId))

    def __contains__(self, node_id: ua.NodeId) -> bool:
        return node_id in self._items

    def attribute(self, node_id: ua.NodeId, attribute: int) -> Variant | None:
        item = self._items[node_id]
        name = ua.ObjectIdNames.get(item.RequestedNewNodeId.Identifier, "")
        match attribute:
            case AttributeIds.Value if node_id in self._values:
                value = self._values[node_id]
                return value() if callable(value) else value
            case AttributeIds.Value if "Server_ServerDiagnostics" in name:
                raise ServiceError(ua.StatusCodes.BadOutOfService)  # these nodes must exist, though none are gathered
            case AttributeIds.Executable | AttributeIds.UserExecutable if item.NodeClass == NodeClass.Method:
                return Variant(node_id in self.methods)
        return attribute_of(item, attribute)

    def references(self, node_id: ua.NodeId) -> list[ua.ReferenceDescription]:
        return [self.reference(*link) for link in dict.fromkeys(self._links.get(node_id, ())) if link[2] in self]

    def reference(self, kind: ua.NodeId, forward: bool, target: Any) -> ua.ReferenceDescription:
        return reference_to(self._items[target], kind, forward)

    def is_subtype(self, node_id: ua.NodeId, of: ua.NodeId) -> bool:
        """A type counts as its own subtype."""
        return of in self._items and node_id in self._family(of)

    def _family(self, root: ua.NodeId) -> frozenset[ua.NodeId]:
        if root not in self._subtypes:
            children = [to for kind, forward, to in self._links.get(root, ()) if forward and kind == _HAS_SUBTYPE]
            self._subtypes[root] = frozenset([root]).union(*map(self._family, children))
        return self._subtypes[root]


def _values(application_uri: str) -> dict[str, Variant | Callable[[], Variant]]:
    """By the standard's name of the node."""
    start: Any = datetime.now(UTC)
    build = ua.BuildInfo(NAMESPACE, PRODUCT, PRODUCT, version("steadyloop"), "", start)
    running = ua.ServerState.Running
    built = ("ProductUri", "ManufacturerName", "ProductName", "SoftwareVersion", "BuildNumber", "BuildDate")
    capabilities = {name: Variant(limit, VariantType.UInt32) for name, limit in _CAPABILITIES.items()} | {
        "MinSupportedSampleRate": Variant(limits.INTERVAL[0]),
        "MaxBrowseContinuationPoints": Variant(limits.BOOKMARKS, VariantType.UInt16),
        "MaxHistoryContinuationPoints": Variant(limits.BOOKMARKS, VariantType.UInt16),
        "MaxQueryContinuationPoints": Variant(0, VariantType.UInt16),
        "ServerProfileArray": Variant([f"http://opcfoundation.org/UA-Profile/Server/{n}" for n in _PROFILES.split()]),
        "SoftwareCertificates": Variant([], VariantType.ExtensionObject),
        "LocaleIdArray": Variant(["en"]),
    }
    return {
        "Server_NamespaceArray": Variant(["http://opcfoundation.org/UA/", application_uri, NAMESPACE]),
        "Server_ServerArray": Variant([application_uri]),
        "Server_ServiceLevel": Variant(255, VariantType.Byte),
        "Server_Auditing": Variant(False),
        "Server_ServerDiagnostics_EnabledFlag": Variant(False),
        "Server_ServerRedundancy_RedundancySupport": Variant(ua.RedundancySupport.None_, VariantType.Int32),
        "Server_ServerStatus": lambda: Variant(ua.ServerStatusDataType(start, start.now(UTC), running, build)),
        "Server_ServerStatus_CurrentTime": lambda: Variant(datetime.now(UTC)),
        "Server_ServerStatus_StartTime": Variant(start),
        "Server_ServerStatus_State": Variant(running, VariantType.Int32),
        "Server_ServerStatus_SecondsTillShutdown": Variant(0, VariantType.UInt32),
        "Server_ServerStatus_ShutdownReason": Variant(ua.LocalizedText("")),
        "Server_ServerStatus_BuildInfo": Variant(build),
        **{f"Server_ServerStatus_BuildInfo_{name}": Variant(getattr(build, name)) for name in built},
        **{f"Server_ServerCapabilities_{name}": value for name, value in capabilities.items()},
        "HistoryServerCapabilities_AccessHistoryDataCapability": Variant(True),
        "HistoryServerCapabilities_ServerTimestampSupported": Variant(True),
        "HistoryServerCapabilities_MaxReturnDataValues": Variant(limits.VALUES_PER_HISTORY_READ, VariantType.UInt32),
        "HistoryServerCapabilities_MaxReturnEventValues": Variant(0, VariantType.UInt32),
        **{f"HistoryServerCapabilities_{name}Capability": Variant(False) for name in _NO_HISTORY.split()},
    }
