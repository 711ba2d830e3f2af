"""Which points travel together in one request."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.codec import Codec, Row
from steadyloop_drivers.modbus.location import ModbusLocation

_MERGE_AFTER = 60.0  # s
_LONGEST_REST = 0.5  # s

Unpack = Callable[[bytes, int], tuple[Any, ...]]


class Slot(NamedTuple):
    """A point, and its position among a reader's or a writer's values."""

    function: int  # the one that reads it
    start: int
    end: int
    position: int
    codec: Codec
    location: ModbusLocation

    def field(self, first: int) -> tuple[int, Unpack, int, bool]:
        """How to find the point in the reply to a read from `first`: position, unpacker, offset, and byte swap."""
        index, bit, unpack = self.start - first, self.location.bit, self.codec.layout.unpack_from
        if self.location.in_bit_table:
            return self.position, lambda data, at: (data[at] >> index % 8 & 1,), 2 + index // 8, False
        if bit is None:
            return self.position, unpack, 2 + 2 * index, self.codec.swapped
        return self.position, lambda data, at: (unpack(data, at)[0] >> bit & 1,), 2 + 2 * index, self.codec.swapped


def _is_a_row(slots: Sequence[Slot]) -> bool:
    """Whether they are numbers of one form, back to back."""
    forms = {(slot.location.type, slot.location.order) for slot in slots}
    follow = all(after.start == before.end for before, after in pairwise(slots))
    return follow and len(forms) == 1 and not any(slot.location.is_on_off() for slot in slots)


class Block:
    """Neighbouring points of one table."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots = slots
        self.start = slots[0].start
        self.request = pdu.read(slots[0].function, self.start, max(slot.end for slot in slots) - self.start)
        self.swapped = any(slot.codec.swapped for slot in slots)
        self.fields = [slot.field(self.start) for slot in slots]
        self.row = Row(slots[0].location, len(slots)) if _is_a_row(slots) else None
        self.positions = [slot.position for slot in slots]
        self.refusal: Fault | None = None
        self.refused_since = 0.0
        self.retry_at = 0.0

    def halves(self) -> list["Block"]:
        """Cut at the widest gap, since that is what devices refuse, and else in the middle."""
        gaps = [max(after.start - before.end, 0) for before, after in pairwise(self.slots)]
        cut = 1 + max(range(len(gaps)), key=lambda i: (gaps[i], -abs(2 * (i + 1) - len(self.slots))))
        return [Block(self.slots[:cut]), Block(self.slots[cut:])]


class Plan:
    """As few blocks as the device accepts: one that it refuses is halved until the refusal is one point's own."""

    def __init__(self, locations: Sequence[ModbusLocation], most: int, widest_gap: int, *, overlap: bool) -> None:
        slots = []
        for position, location in enumerate(locations):
            table, start = location.place
            slots.append(Slot(pdu.READ[table], start, start + location.words, position, Codec(location), location))
        groups: list[list[Slot]] = []
        end = 0
        for slot in sorted(slots):
            first = groups[-1][0] if groups else None
            near = slot.start - end <= widest_gap and (overlap or slot.start >= end)
            longest = 16 * most if slot.location.in_bit_table else most
            if first and first.function == slot.function and near and slot.end - first.start <= longest:
                groups[-1].append(slot)
                end = max(end, slot.end)
            else:
                groups.append([slot])
                end = slot.end
        self._merged = self._blocks = [Block(group) for group in groups]
        self._merge_at = math.inf

    def stack(self, now: float) -> list[Block]:
        """The blocks to ask for, the first one last."""
        if now >= self._merge_at:
            self._blocks, self._merge_at = self._merged, math.inf
        return self._blocks[::-1]

    def refused(self, block: Block, code: int, now: float) -> list[Block]:
        """The smaller blocks to ask for instead, as a stack; none if that would not help."""
        if len(block.slots) == 1 or code == pdu.ILLEGAL_FUNCTION or code in pdu.BUSY:
            if block.refusal is None:
                block.refused_since = now
            block.refusal = pdu.fault(code)
            # Many refused points must not fill the bus, and a short refusal must cost only its own scans.
            block.retry_at = now if code in pdu.BUSY else now + min((now - block.refused_since) / 8, _LONGEST_REST)
            return []
        halves, block.refusal = block.halves(), None
        self._blocks = [part for old in self._blocks for part in (halves if old is block else [old])]
        if code not in (pdu.ILLEGAL_ADDRESS, pdu.ILLEGAL_VALUE):  # those come from the register map, which stays
            self._merge_at = min(self._merge_at, now + _MERGE_AFTER)
        return halves[::-1]

    def recovered(self, block: Block) -> None:
        """A block that was refused is accepted again, so the larger ones may be too."""
        block.refusal = None
        self._merge_at = 0.0
