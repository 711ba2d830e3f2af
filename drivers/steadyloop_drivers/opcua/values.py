"""Numbers to OPC UA values and back."""

import math

from asyncua import ua

from steadyloop.terms.driver import Fault

_FLOAT_MAX = 3.4028234663852886e38
_INTEGERS = {
    ua.VariantType.SByte: (-(2**7), 2**7 - 1),
    ua.VariantType.Byte: (0, 2**8 - 1),
    ua.VariantType.Int16: (-(2**15), 2**15 - 1),
    ua.VariantType.UInt16: (0, 2**16 - 1),
    ua.VariantType.Int32: (-(2**31), 2**31 - 1),
    ua.VariantType.UInt32: (0, 2**32 - 1),
    ua.VariantType.Int64: (-(2**63), 2**63 - 1),
    ua.VariantType.UInt64: (0, 2**64 - 1),
}
_LIMITS = {
    **_INTEGERS,
    ua.VariantType.Float: (-_FLOAT_MAX, _FLOAT_MAX),
    ua.VariantType.Double: (-math.inf, math.inf),
    ua.VariantType.Boolean: (0, 1),
}
_BY_DATA_TYPE = {ua.NodeId(ua.Int32(kind.value)): kind for kind in _LIMITS}
_NOT_GOOD = 0xC0000000  # the two severity bits
_ADVICE = {
    "BadNodeIdUnknown": "check `node`",
    "BadNodeIdInvalid": "check `node`",
    "BadAttributeIdInvalid": "check that `node` names a variable",
    "BadNotReadable": "check the node's access rights",
    "BadNotWritable": "check the node's access rights",
    "BadUserAccessDenied": "check the node's access rights, and the login",
    "BadOutOfRange": "check `range` and `raw`",
}
_NOT_A_NUMBER = Fault("the node does not hold a single number: check `node`", answered=True)


def fault(status: ua.StatusCode | None) -> Fault | None:
    """None for a Good status. Uncertain is not good enough to move a valve by."""
    if status is None or not status.value & _NOT_GOOD:
        return None
    name = ua.StatusCode(ua.UInt32(status.value & 0xFFFF0000)).name  # without the flags, which come and go
    return Fault(f"the server reports {name}: {_ADVICE.get(name, 'check the signal in the PLC')}", answered=True)


def number(result: ua.DataValue, on_off: bool | None = None) -> float | Fault:
    """A Boolean gives 0 or 1, unless the point is known to be no on/off point."""
    if bad := fault(result.StatusCode):
        return bad
    variant = result.Value
    if variant is None or variant.VariantType not in _LIMITS or not isinstance(variant.Value, int | float):
        return _NOT_A_NUMBER
    if on_off is False and variant.VariantType is ua.VariantType.Boolean:
        return _NOT_A_NUMBER
    return float(variant.Value)


def type_of(value: ua.DataValue, data_type: ua.DataValue, on_off: bool | None) -> ua.VariantType | Fault:
    """The type to write a node in. Its value tells best, since its DataType may be abstract or the vendor's own."""
    if value.Value and value.Value.Value is not None:
        single = value.Value.VariantType in _LIMITS and not isinstance(value.Value.Value, list)
        kind = value.Value.VariantType if single else _NOT_A_NUMBER
    else:
        declared = data_type.Value.Value if data_type.Value else ua.NodeId()
        kind = fault(data_type.StatusCode) or _BY_DATA_TYPE.get(declared, _NOT_A_NUMBER)
    return _NOT_A_NUMBER if on_off is False and kind is ua.VariantType.Boolean else kind


def to_write(node: ua.NodeId, kind: ua.VariantType, value: float) -> ua.WriteValue | Fault:
    """With no status and no timestamps, which some PLCs refuse."""
    if kind in _INTEGERS and math.isfinite(value):
        value = round(value)
    low, high = _LIMITS[kind]
    boolean = kind is ua.VariantType.Boolean
    if not (value in (0, 1) if boolean else math.isfinite(value) and low <= value <= high):
        return Fault(f"the value does not fit the node's type {kind.name}: check `raw` and `range`")
    data = ua.DataValue(ua.Variant(bool(value) if boolean else value, kind), StatusCode=None)
    return ua.WriteValue(NodeId=node, AttributeId=ua.AttributeIds.Value, Value=data)
