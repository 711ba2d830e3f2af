"""Node ids and status codes from plain values."""

from typing import Any

from asyncua import ua

NAMESPACE = "urn:steadyloop"
INDEX = 2  # of the namespace


def standard(identifier: Any) -> ua.NodeId:
    return ua.NodeId(identifier)


def ours(identifier: Any) -> ua.NodeId:
    return ua.NodeId(identifier, ua.Int16(INDEX))


def status(code: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(code))


# Numbers, so that no loop's name can be one of them. Large ones: node-opcua takes small ones for the standard's types.
LOOPS_FOLDER, MODE_TYPE, MODE_NAMES = map(ours, (50001, 50002, 50003))
