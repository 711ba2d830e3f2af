"""Reading and writing the points of one Modbus unit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from time import monotonic
from typing import Any

from steadyloop.terms.driver import Fault, Reader, Writer
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.codec import swap_bytes
from steadyloop_drivers.modbus.config import ModbusDevice
from steadyloop_drivers.modbus.link import Link
from steadyloop_drivers.modbus.location import ModbusLocation
from steadyloop_drivers.modbus.plan import Block, Plan, Slot
from steadyloop_drivers.outage import CLOSED

_SECOND_CHOICE_FOR = 10.0  # s, since the refusal of the first choice may have been a passing one
_WOULD_TEAR = Fault(
    "the device takes only function 6, so it could act on half of a 32-bit integer: use a 16-bit register, "
    "or accept that with `write_function: 6`"
)

Run = list[tuple[Slot, bytes]]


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
    def __init__(self, device: ModbusDevice, link: Link[Any]) -> None:
        self.device = device
        self.link = link
        self._functions = _write_functions(device.write_function)
        self._losses = link.losses
        self._closed = False
        link.join(device.unit)

    def reader(self, locations: Sequence[ModbusLocation]) -> Reader:
        plan = Plan(locations, self.device.max_registers, self.device.max_gap, overlap=True)
        count = len(locations)

        async def read() -> list[float | Fault]:
            values: list[float | Fault] = [CLOSED] * count
            now = monotonic()
            stack = plan.stack(now)
            while stack:
                block = stack.pop()
                if block.refusal is None or now >= block.retry_at:
                    reply = await self.ask(block.request)
                    if isinstance(reply, Fault):
                        return [reply] * count  # what came before it has aged by a time-out
                    if not (code := pdu.exception(reply)):
                        swapped = swap_bytes(reply) if block.swapped else reply
                        for position, unpack, offset, swap in block.fields:
                            values[position] = float(unpack(swapped if swap else reply, offset)[0])
                        if block.refusal:
                            plan.recovered(block)
                        continue
                    stack += plan.refused(block, code, now)
                if block.refusal:
                    for slot in block.slots:
                        values[slot.position] = block.refusal
            return values

        return read

    def writer(self, locations: Sequence[ModbusLocation]) -> Writer:
        plan = Plan(locations, min(self.device.max_registers, pdu.MOST_WRITTEN), 0, overlap=False)

        async def write(values: Sequence[float | None]) -> list[Fault | None]:
            faults: list[Fault | None] = [None] * len(values)
            unsent = list(values)
            now = monotonic()
            stack = plan.stack(now)
            while stack:
                block = stack.pop()
                for run in _runs(block, unsent, faults):
                    functions = self._functions[run[0][0].function]
                    if now >= functions.second_until:
                        result = await self._write(functions.first, run, unsent, faults)
                        if result == pdu.ILLEGAL_FUNCTION and functions.second:
                            functions.second_until = now + _SECOND_CHOICE_FOR
                    if now < functions.second_until and functions.second:
                        result = await self._write(functions.second, run, unsent, faults)
                        if result or any(faults[slot.position] for slot, _ in run):
                            functions.second_until = 0.0
                    if isinstance(result, Fault):
                        return [
                            fault or (None if v is None else result) for fault, v in zip(faults, unsent, strict=True)
                        ]
                    if result and (smaller := plan.refused(block, result, now)):
                        stack += smaller
                        break
                    for slot, _ in run:
                        if result:
                            faults[slot.position] = block.refusal
                        unsent[slot.position] = None
                    if block.refusal and not result:
                        plan.recovered(block)
            return faults

        return write

    async def ask(self, message: bytes) -> bytes | Fault:
        """The unit's reply, or why there is none. The first call after a lost connection always gives a fault."""
        if self._closed:
            return CLOSED
        link = self.link
        if self._losses != link.losses:
            self._losses = link.losses
            return link.fail(self.device.unit, link.last_loss)
        reply = await link.ask(self.device, message)
        if isinstance(reply, Fault):
            self._losses = link.losses
        return reply

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            await self.link.leave()

    async def _write(
        self, function: int, run: Run, unsent: list[float | None], faults: list[Fault | None]
    ) -> int | Fault:
        """0, or the exception code or the fault that holds for the whole run."""
        if function in pdu.WRITE_ONE:
            return await self._write_singly(function, run, unsent, faults)
        if function == pdu.WRITE_COILS:
            reply = await self.ask(pdu.write_coils(run[0][0].start, [any(data) for _, data in run]))
        else:
            reply = await self.ask(pdu.write_registers(run[0][0].start, b"".join([data for _, data in run])))
        return reply if isinstance(reply, Fault) else pdu.exception(reply)

    async def _write_singly(
        self, function: int, run: Run, unsent: list[float | None], faults: list[Fault | None]
    ) -> int | Fault:
        """Each point has its own requests, so its own fault."""
        for slot, data in run:
            if self.device.write_function == "auto" and len(data) > 2 and slot.location.is_integer():
                faults[slot.position] = _WOULD_TEAR
                continue
            for message in _single_writes(function, slot, data):
                reply = await self.ask(message)
                if isinstance(reply, Fault):
                    return reply
                if code := pdu.exception(reply):
                    if code == pdu.ILLEGAL_FUNCTION and slot is run[0][0]:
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
    return messages[::-1] if slot.codec.low_word_first else messages


def _runs(block: Block, values: Sequence[float | None], faults: list[Fault | None]) -> Iterator[Run]:
    """The unbroken stretches of a block that have something to write. A value that does not fit gets its fault."""
    run: Run = []
    for slot in block.slots:
        if (value := values[slot.position]) is not None:
            if data := slot.codec.encode_if_fit(value):
                run.append((slot, data))
                continue
            kind = "a coil, which takes 0 or 1" if slot.location.is_on_off() else f"type {slot.location.type}"
            faults[slot.position] = Fault(f"the value does not fit {kind}: check `raw` and `type`")
        if run:
            yield run
            run = []
    if run:
        yield run
