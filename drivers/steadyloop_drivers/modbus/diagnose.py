"""What to try when a point fails or looks wrong. It only reads, and only from the device that the file names."""

from collections.abc import Callable, Iterator
from typing import Any, get_args

from steadyloop.terms.driver import Driver, Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.driver import ModbusDriver
from steadyloop_drivers.modbus.location import REGISTERS, ModbusLocation, Order
from steadyloop_drivers.modbus.plan import Block, Plan
from steadyloop_drivers.modbus.silent_unit import find_silent_unit

_MOST_SUGGESTIONS = 3
# A float in the wrong order is most often tiny, and a range from 0 would let that pass.
_TINY = 1e-5  # of the range
_OTHER_TABLE = {"input": "holding", "holding": "input", "coil": "discrete", "discrete": "coil"}
_PRINTED = {1: "discrete", 3: "input", 4: "holding"}  # by the first of five digits
_OTHER_SIGN = {"int16": "uint16", "uint16": "int16", "int32": "uint32", "uint32": "int32"}


async def diagnose(driver: Driver, location: ModbusLocation, plausible: Callable[[float], bool]) -> str | None:
    assert isinstance(driver, ModbusDriver)
    replies: dict[bytes, bytes | Fault] = {}

    async def value_at(place: ModbusLocation) -> float | Fault:
        block = _block(place)
        if isinstance(reply := replies.get(block.request), Fault | None):
            reply = replies[block.request] = await driver.link.ask(driver.device, block.request)
        if isinstance(reply, Fault):
            return reply
        if code := pdu.exception(reply):
            return pdu.fault(code)
        [row] = block.rows
        [value] = row.decode(reply, row.offset)
        return value

    def likely(value: float | Fault) -> bool:
        if isinstance(value, Fault):
            return False
        if location.is_on_off():
            return True
        return plausible(value) and (value.is_integer() or not plausible(value / _TINY))

    own = await value_at(location)
    if isinstance(own, Fault) and not own.answered:
        return await find_silent_unit(driver, _block(location).request)
    if likely(own):
        return None

    found = []
    for change in _moves(location) if location.is_on_off() else _changes(location):
        value = await value_at(location.model_copy(update=change))
        # Unused registers read as 0, so that is no evidence, unless the point's own do not exist.
        if likely(value) and (value or isinstance(own, Fault)):
            keys = " with ".join(f"`{'register' if key == 'number' else key}: {to}`" for key, to in change.items())
            found.append((len(change), not value, f"{keys}, which reads {value:.6g}"))
    best = [text for size, _, text in sorted(found, key=lambda each: each[:2]) if size == min(found)[0]]
    return "try " + "; or ".join(best[:_MOST_SUGGESTIONS]) if best else None


def _block(location: ModbusLocation) -> Block:
    return Plan([location], location.words, 0, overlap=True).stack(0)[0]


def _changes(location: ModbusLocation) -> Iterator[dict[str, Any]]:
    """The usual mistakes, in the file's own keys."""
    orders = get_args(Order) if location.words > 1 else ("ABCD", "BADC")
    reorderings = [{"order": order} for order in orders if order != location.order]
    if location.words > 1:
        yield from reorderings
    if location.type in _OTHER_SIGN:
        yield {"type": _OTHER_SIGN[location.type]}
    for move in _moves(location):
        yield move
        if location.words > 1:
            yield from (move | reordering for reordering in reorderings)
    if location.words == 1:  # swapped bytes are rare in a single register
        yield from reorderings
    if location.type != "float32" and location.place[1] + 2 <= REGISTERS:
        yield {"type": "float32"}


def _moves(location: ModbusLocation) -> Iterator[dict[str, Any]]:
    table, address = location.place
    number = location.number
    for step in (-1, 1):
        if 0 <= address + step <= REGISTERS - location.words:
            if number is None:
                yield {"address": address + step}
            elif number + step not in (10000, 20000, 30000, 40000, 50000, 100000, 300000, 400000):
                yield {"number": number + step}
    if number is None:
        yield {"table": _OTHER_TABLE[table]}
        printed = _PRINTED.get(address // 10000)  # a manual's number, given as the address
        if printed and address % 10000 and (printed == "discrete") == location.in_bit_table:
            yield {"table": printed, "address": address % 10000 - 1}
    elif not location.in_bit_table:
        yield {"number": number + (10000 if number < 100000 else 100000) * (1 if table == "input" else -1)}
