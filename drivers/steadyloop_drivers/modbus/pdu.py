"""The requests that a controller needs, and what a reply to each looks like."""

import struct
from collections.abc import Sequence

from steadyloop.terms.driver import Fault

READ = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS = 5, 6, 15, 16
WRITE_ONE = (WRITE_COIL, WRITE_REGISTER)
TABLES = {function: table for table, function in READ.items()} | {5: "coil", 15: "coil", 6: "holding", 16: "holding"}
MOST_WRITTEN = 123  # registers in one request

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
REFUSED = 0x80  # added to the function, in an exception reply
BUSY = (5, 6)
GATEWAY = (10, 11)

_HEAD = struct.Struct(">BHH")
_EXCEPTIONS = {
    1: "illegal function: check `table`, and for an output `write_function`",
    2: "illegal data address: check `table`, `type` and `address`, which counts from 0",
    3: "illegal data value: check `type`, and for an output the values that the device allows",
    4: "device failure: check the device and its sensor",
    5: "still working: check what else keeps the device busy",
    6: "device busy: check what else keeps the device busy",
    10: "the gateway has no path to the unit: check `unit` and the gateway's set-up",
    11: "the unit does not answer the gateway: check its power, its wiring and `unit`",
}


def read(function: int, address: int, count: int) -> bytes:
    return _HEAD.pack(function, address, count)


def write_register(address: int, data: bytes) -> bytes:
    return struct.pack(">BH", WRITE_REGISTER, address) + data


def write_registers(address: int, data: bytes) -> bytes:
    return struct.pack(">BHHB", WRITE_REGISTERS, address, len(data) // 2, len(data)) + data


def write_coil(address: int, on: bool) -> bytes:
    return _HEAD.pack(WRITE_COIL, address, 0xFF00 * on)


def write_coils(address: int, states: Sequence[bool]) -> bytes:
    data = sum(on << index for index, on in enumerate(states)).to_bytes((len(states) + 7) // 8, "little")
    return struct.pack(">BHHB", WRITE_COILS, address, len(states), len(data)) + data


def is_read(request: bytes) -> bool:
    return request[0] < WRITE_COIL


def as_read(request: bytes) -> bytes:
    """The request that reads what this one reads or writes."""
    function, address, count = _HEAD.unpack_from(request)
    return read(READ[TABLES[function]], address, 1 if function in WRITE_ONE else count)


def reply_size(request: bytes) -> int:
    if not is_read(request):
        return 5
    return 2 + 2 * request[4] if request[0] >= READ["holding"] else 2 + (int.from_bytes(request[3:5]) + 7) // 8


def answers(request: bytes, reply: bytes) -> bool:
    """Whether the reply is a whole answer to just this request, or an exception reply to it."""
    if len(reply) == 2:
        return reply[0] == request[0] | REFUSED and reply[1] != 0
    if is_read(request):
        return len(reply) == reply_size(request) and reply[0] == request[0] and reply[1] == len(reply) - 2
    # Some devices answer function 6 with the value as they have stored it.
    echoed = 3 if request[0] in WRITE_ONE else 5
    return len(reply) == 5 and reply[:echoed] == request[:echoed]


def exception(reply: bytes) -> int:
    """The code of an exception reply, and 0 for any other."""
    return reply[1] if reply[0] & REFUSED else 0


def fault(code: int) -> Fault:
    meaning = _EXCEPTIONS.get(code, "the device's own: look it up in its manual")
    return Fault(f"Modbus exception {code}, {meaning}", answered=code not in GATEWAY)
