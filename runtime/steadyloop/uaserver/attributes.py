"""A node's attributes, in the form in which the library gives the standard's. Ours are put into the same form."""

from typing import Any

from asyncua import ua
from asyncua.ua import AttributeIds, NodeClass, ObjectIds, Variant, VariantType

from steadyloop.uaserver.terms import INDEX, standard

_ATTRIBUTES: dict[int, Any] = {
    AttributeIds[name]: kind
    for kind, names in {
        VariantType.Boolean: "ContainsNoLoops Executable Historizing IsAbstract Symmetric UserExecutable",
        VariantType.Byte: "AccessLevel EventNotifier UserAccessLevel",
        VariantType.Double: "MinimumSamplingInterval",
        VariantType.ExtensionObject: "DataTypeDefinition",
        VariantType.Int32: "ValueRank",
        VariantType.LocalizedText: "Description DisplayName InverseName",
        VariantType.NodeId: "DataType",
        VariantType.UInt32: "ArrayDimensions UserWriteMask WriteMask",
        None: "Value",
    }.items()
    for name in names.split()
}


def described(node_id: Any, name: str, link: int, of_type: int, attributes: Any, text: str = "") -> ua.AddNodesItem:
    """`link` is the type of the reference from its parent."""
    attributes.DisplayName, attributes.Description = ua.LocalizedText(name), ua.LocalizedText(text or name)
    kind: Any = NodeClass[type(attributes).__name__.removesuffix("Attributes")]
    browse_name = ua.QualifiedName(name, 0 if link == ObjectIds.HasProperty else INDEX)
    no_parent: Any = ua.NodeId()
    definition: Any = standard(of_type)
    return ua.AddNodesItem(no_parent, standard(link), node_id, browse_name, kind, attributes, definition)


def attribute_of(node: ua.AddNodesItem, attribute: int) -> Variant | None:
    """None if such a node has no such attribute."""
    match attribute:
        case AttributeIds.NodeId:
            return Variant(node.RequestedNewNodeId, VariantType.NodeId)
        case AttributeIds.BrowseName:
            return Variant(node.BrowseName)
        case AttributeIds.NodeClass:
            return Variant(node.NodeClass, VariantType.Int32)
    attributes: Any = node.NodeAttributes
    name = AttributeIds(attribute).name if attribute in _ATTRIBUTES else None
    if not (name and attributes.SpecifiedAttributes & ua.NodeAttributesMask[name]):
        return None
    found = getattr(attributes, name)
    if attribute == AttributeIds.DataTypeDefinition and not isinstance(found, ua.DataTypeDefinition):
        return Variant()
    return Variant(found, _ATTRIBUTES[attribute], is_array=attribute == AttributeIds.ArrayDimensions)


def reference_to(node: Any, kind: ua.NodeId, forward: bool) -> ua.ReferenceDescription:
    shown = (node.BrowseName, node.NodeAttributes.DisplayName, node.NodeClass, node.TypeDefinition)
    return ua.ReferenceDescription(kind, forward, node.RequestedNewNodeId, *shown)
