"""The standard's properties of our nodes: ranges, units, and the arguments of methods."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from asyncua import ua
from asyncua.ua import ObjectIds, VariantType

from steadyloop.uaserver.model import Method, Node, Reading, Variable
from steadyloop.uaserver.terms import standard

_RESULT = (
    ("Accepted", VariantType.Boolean, "False if it was refused, and nothing changed."),
    ("Message", VariantType.String, "The result, or why it was refused."),
)

#: Codes of UNECE Recommendation 20. Any other unit is shown by its text alone.
_UNIT_CODES = {
    "%": "P1", "m": "MTR", "cm": "CMT", "mm": "MMT", "°C": "CEL", "°F": "FAH", "K": "KEL", "bar": "BAR", "mbar": "MBR",
    "Pa": "PAL", "kPa": "KPA", "m³": "MTQ", "m3": "MTQ", "m³/h": "MQH", "m3/h": "MQH", "kg": "KGM", "W": "WTT",
    "kW": "KWT", "V": "VLT", "A": "AMP", "Hz": "HTZ",
}  # fmt: skip


def properties(node: Node[Any]) -> Iterator[Variable[Any]]:
    def constant(name: str, data_type: int, value: Callable[[Any], object]) -> Variable[Any]:
        return Variable(
            f"{node.path}.{name}",
            "",
            read=lambda subject: Reading(value(subject), ua.StatusCodes.Good, subject.changed),
            kind=VariantType.ExtensionObject,
            data_type=standard(data_type),
            is_array=data_type == ObjectIds.Argument,
            is_property=True,
        )

    if isinstance(node, Variable) and (scale := node.scale):
        yield constant("EURange", ObjectIds.Range, lambda subject: ua.Range(*map(ua.Double, scale(subject)[0])))
        yield constant("EngineeringUnits", ObjectIds.EUInformation, lambda subject: _units(scale(subject)[1]))
    elif isinstance(node, Method):
        if node.arguments:
            yield constant("InputArguments", ObjectIds.Argument, lambda subject: _arguments(node.arguments))
        yield constant("OutputArguments", ObjectIds.Argument, lambda subject: _arguments(_RESULT))


def _units(unit: str) -> ua.EUInformation:
    code = int.from_bytes(_UNIT_CODES[unit].encode()) if unit in _UNIT_CODES else -1
    text = ua.LocalizedText(unit)
    return ua.EUInformation("http://www.opcfoundation.org/UA/units/un/cefact", ua.Int32(code), text, text)


def _arguments(arguments: Iterable[tuple[str, VariantType, str]]) -> list[ua.Argument]:
    return [
        ua.Argument(name, standard(kind.value), ua.Int32(-1), Description=ua.LocalizedText(text))
        for name, kind, text in arguments
    ]
