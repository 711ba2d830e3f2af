"""Which points travel together in one request."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.codec import codec_of
from steadyloop_drivers.modbus.location import ModbusLocation

_MERGE_AFTER = 60.0  # s
_LONGEST_REST = 0.5  # s


class Slot(NamedTuple):
    """A point, and its position among a reader's or a writer's values."""

    function: int  # the one that reads it
    start: int
    end: int
    position: int
    location: ModbusLocation


class _Row(NamedTuple):
    """Points that are taken from a reply in one step."""

    positions: list[int]
    decode: Callable[[bytes, int], Iterable[float]]
    offset: int  # in the reply


def _rows(slots: Sequence[Slot]) -> list[list[Slot]]:
    """Numbers of one form that stand back to back are one row. An on/off point is a row by itself."""
    rows = [[slots[0]]]
    for before, slot in pairwise(slots):
        one, other = before.location, slot.location
        alike = (one.type, one.order) == (other.type, other.order) and not (one.is_on_off() or other.is_on_off())
        if alike and slot.start == before.end:
            rows[-1].append(slot)
        else:
            rows.append([slot])
    return rows


def _in_reply(row: Sequence[Slot], first: int) -> _Row:
    """Where a row is in the reply to a read from the address `first`."""
    positions, index, location = [slot.position for slot in row], row[0].start - first, row[0].location
    decode, bit = codec_of(location, len(row)).decode, location.bit
    if location.in_bit_table:
        return _Row(positions, lambda data, at: [float(data[at] >> index % 8 & 1)], 2 + index // 8)
    if bit is None:
        return _Row(positions, decode, 2 + 2 * index)
    return _Row(positions, lambda data, at: [float(int(each) >> bit & 1) for each in decode(data, at)], 2 + 2 * index)


class Block:
    """Neighbouring points of one table."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots = slots
        first = slots[0]
        self.request = pdu.read(first.function, first.start, max(slot.end for slot in slots) - first.start)
        self.rows = [_in_reply(row, first.start) for row in _rows(slots)]
        #: Encodes all of them in one step, where they are one row of numbers.
        self.codec = None if self.rows[1:] or first.location.is_on_off() else codec_of(first.location, len(slots))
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
            slots.append(Slot(pdu.READ[table], start, start + location.words, position, location))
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
