"""Reading and writing the points of one Modbus unit."""

from collections import defaultdict
from collections.abc import Sequence
from time import monotonic
from typing import Any

from steadyloop.terms.direct import Direct, Outcome
from steadyloop.terms.driver import Fault, Reader, Writer
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.codec import codec_of
from steadyloop_drivers.modbus.config import ModbusKeys
from steadyloop_drivers.modbus.link import Dialogue, Link, Request, Unit
from steadyloop_drivers.modbus.location import ModbusLocation
from steadyloop_drivers.modbus.plan import Block, Plan, Slot
from steadyloop_drivers.outage import CLOSED

_SECOND_CHOICE_FOR = 10.0  # s, since the refusal of the first choice may have been a passing one
_WOULD_TEAR = Fault(
    "the device takes only function 6, so it could act on half of a 32-bit integer: use a 16-bit register, "
    "or accept that with `write_function: 6`"
)

Run = tuple[Sequence[Slot], bytes]  # neighbouring points, and their registers. A coil has one too


class _Functions:
    """Which of a table's two write functions to use."""

    def __init__(self, first: int, second: int | None = None) -> None:
        self.first, self.second = first, second
        self.second_until = 0.0


def _write_functions(setting: str | int) -> dict[int, _Functions]:
    """By the function that reads the table. More devices know 5 than 15, and only 16 writes a float whole."""
    coils, registers = {
        "auto": (_Functions(pdu.WRITE_COIL, pdu.WRITE_COILS), _Functions(pdu.WRITE_REGISTERS, pdu.WRITE_REGISTER)),
        6: (_Functions(pdu.WRITE_COIL), _Functions(pdu.WRITE_REGISTER)),
        16: (_Functions(pdu.WRITE_COILS), _Functions(pdu.WRITE_REGISTERS)),
    }[setting]
    return defaultdict(lambda: registers, {pdu.READ["coil"]: coils})


class ModbusDriver:
    def __init__(self, device: ModbusKeys, link: Link[Any]) -> None:
        self.device = device
        self.link = link
        self._functions = _write_functions(device.write_function)
        self._unit = link.join(device)

    def reader(self, locations: Sequence[ModbusLocation]) -> Reader:
        return _Reader(self._unit, locations)

    def writer(self, locations: Sequence[ModbusLocation]) -> Writer:
        return _Writer(self._unit, locations, self._functions)

    async def close(self) -> None:
        await self.link.leave(self._unit)


class _Reader(Direct):
    __slots__ = ("_count", "_plan", "_unit")

    def __init__(self, unit: Unit[ModbusKeys], locations: Sequence[ModbusLocation]) -> None:
        self._unit, self._count = unit, len(locations)
        self._plan = Plan(locations, unit.device.max_registers, unit.device.max_gap, overlap=True)

    def begin(self, outcome: Outcome, *values: Any) -> None:
        Request(self._unit, self._read(), outcome).go_on()

    def _read(self) -> Dialogue[list[float | Fault]]:
        plan, now = self._plan, monotonic()
        values: list[float | Fault] = [CLOSED] * self._count
        stack = plan.stack(now)
        while stack:
            block = stack.pop()
            if block.refusal is None or now >= block.retry_at:
                reply = yield block.request
                if isinstance(reply, Fault):
                    return [reply] * self._count  # what came before it has aged by a time-out
                if not (code := pdu.exception(reply)):
                    for positions, decode, offset in block.rows:
                        for index, value in enumerate(decode(reply, offset)):
                            values[positions[index]] = value
                    if block.refusal:
                        plan.recovered(block)
                    continue
                stack += plan.refused(block, code, now)
            if block.refusal:
                for slot in block.slots:
                    values[slot.position] = block.refusal
        return values


class _Writer(Direct):
    __slots__ = ("_functions", "_plan", "_unit")

    def __init__(
        self, unit: Unit[ModbusKeys], locations: Sequence[ModbusLocation], functions: dict[int, _Functions]
    ) -> None:
        self._unit, self._functions = unit, functions
        self._plan = Plan(locations, min(unit.device.max_registers, pdu.MOST_WRITTEN), 0, overlap=False)

    def begin(self, outcome: Outcome, *values: Any) -> None:
        Request(self._unit, self._write_all(*values), outcome).go_on()

    def _write_all(self, values: Sequence[float | None]) -> Dialogue[list[Fault | None]]:
        plan, now = self._plan, monotonic()
        faults: list[Fault | None] = [None] * len(values)
        unsent = list(values)
        stack = plan.stack(now)
        while stack:
            block = stack.pop()
            for run in _runs(block, unsent, faults):
                functions = self._functions[block.request[0]]
                if now >= functions.second_until:
                    result = yield from self._write(functions.first, run, unsent, faults)
                    if result == pdu.ILLEGAL_FUNCTION and functions.second:
                        functions.second_until = now + _SECOND_CHOICE_FOR
                if now < functions.second_until and functions.second:
                    result = yield from self._write(functions.second, run, unsent, faults)
                    if result or any(faults[slot.position] for slot in run[0]):
                        functions.second_until = 0.0
                if isinstance(result, Fault):
                    return [fault or (None if v is None else result) for fault, v in zip(faults, unsent, strict=True)]
                if result and (smaller := plan.refused(block, result, now)):
                    stack += smaller
                    break
                if result or stack or run[0] is not block.slots:  # or else all is done
                    for slot in run[0]:
                        if result:
                            faults[slot.position] = block.refusal
                        unsent[slot.position] = None
                if block.refusal and not result:
                    plan.recovered(block)
        return faults

    def _write(
        self, function: int, run: Run, unsent: list[float | None], faults: list[Fault | None]
    ) -> Dialogue[int | Fault]:
        """0, or the exception code or the fault that holds for the whole run."""
        if function in pdu.WRITE_ONE:
            return (yield from self._write_singly(function, run, unsent, faults))
        slots, data = run
        if function == pdu.WRITE_COILS:
            reply = yield pdu.write_coils(slots[0].start, [bool(low_byte) for low_byte in data[1::2]])
        else:
            reply = yield pdu.write_registers(slots[0].start, data)
        return reply if isinstance(reply, Fault) else pdu.exception(reply)

    def _write_singly(
        self, function: int, run: Run, unsent: list[float | None], faults: list[Fault | None]
    ) -> Dialogue[int | Fault]:
        """Each point has its own requests, so its own fault."""
        slots, registers = run
        for slot in slots:
            data = registers[2 * (slot.start - slots[0].start) : 2 * (slot.end - slots[0].start)]
            if self._unit.device.write_function == "auto" and len(data) > 2 and slot.location.is_integer():
                faults[slot.position] = _WOULD_TEAR
                continue
            for message in _single_writes(function, slot, data):
                reply = yield message
                if isinstance(reply, Fault):
                    return reply
                if code := pdu.exception(reply):
                    if code == pdu.ILLEGAL_FUNCTION and slot is slots[0]:
                        return code
                    faults[slot.position] = pdu.fault(code)
                    break
            unsent[slot.position] = None
        return 0


def _single_writes(function: int, slot: Slot, data: bytes) -> list[bytes]:
    if function == pdu.WRITE_COIL:
        return [pdu.write_coil(slot.start, any(data))]
    messages = [pdu.write_register(slot.start + at // 2, data[at : at + 2]) for at in range(0, len(data), 2)]
    # With its most significant word first, a half-written float is within 1% of the new value.
    return messages[::-1] if codec_of(slot.location).low_word_first else messages


def _runs(block: Block, values: Sequence[float | None], faults: list[Fault | None]) -> list[Run]:
    """The unbroken stretches of a block that have something to write. A value that does not fit gets its fault."""
    if block.codec and (data := block.codec.encode_if_fit([values[at] for at in block.rows[0].positions])):
        return [(block.slots, data)]
    runs: list[tuple[list[Slot], list[bytes]]] = []
    for slot in block.slots:
        if (value := values[slot.position]) is None:
            continue
        data, on_off = codec_of(slot.location).encode_if_fit([value]), slot.location.is_on_off()
        if not data or (on_off and value not in (0, 1)):
            kind = "a coil, which takes 0 or 1" if on_off else f"type {slot.location.type}"
            faults[slot.position] = Fault(f"the value does not fit {kind}: check `raw` and `type`")
            continue
        if not runs or runs[-1][0][-1].end != slot.start:
            runs.append(([], []))
        runs[-1][0].append(slot)
        runs[-1][1].append(data)
    return [(slots, b"".join(parts)) for slots, parts in runs]
