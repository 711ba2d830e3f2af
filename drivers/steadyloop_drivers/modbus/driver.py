"""Reading and writing the points of one Modbus unit."""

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

_REFUSED_REST = 0.5  # s before a refused read is tried again: many of them must not fill the bus
_WOULD_TEAR = Fault(
    "the device takes only function 6, so it could act on half of a 32-bit integer: use a 16-bit register, "
    "or accept that with `write_function: 6`"
)

Run = list[tuple[Slot, bytes]]


class ModbusDriver:
    def __init__(self, device: ModbusDevice, link: Link[Any]) -> None:
        self.device = device
        self.link = link
        self._function = pdu.WRITE_ONE if device.write_function == pdu.WRITE_ONE else pdu.WRITE_MANY
        self._losses = link.losses
        self._closed = False
        link.join()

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
                    again = now < block.retry_at + _REFUSED_REST  # a lone refusal costs only this scan
                    block.retry_at = now + _REFUSED_REST if again else now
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
                    result = await self._write_many(run) if self._function == pdu.WRITE_MANY else None
                    if result is None:
                        result = await self._write_singly(run, unsent, faults)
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

    async def _write_many(self, run: Run) -> int | Fault | None:
        """The exception code or 0; None if function 6 is to be used instead."""
        reply = await self.ask(pdu.write_many(run[0][0].start, b"".join([data for _, data in run])))
        if isinstance(reply, Fault):
            return reply
        code = pdu.exception(reply)
        if code == pdu.ILLEGAL_FUNCTION and self.device.write_function == "auto":
            self._function = pdu.WRITE_ONE
            return None
        return code

    async def _write_singly(self, run: Run, unsent: list[float | None], faults: list[Fault | None]) -> int | Fault:
        """Function 6. Each point has its own requests, so its own fault."""
        auto = self.device.write_function == "auto"
        for slot, data in run:
            words = range(len(data) // 2)
            if auto and len(words) > 1 and slot.location.is_integer():
                faults[slot.position] = _WOULD_TEAR
                self._function = pdu.WRITE_MANY  # in case the refusal of function 16 was a passing one
                continue
            # With its most significant word first, a half-written float is within 1% of the new value.
            for word in reversed(words) if slot.codec.low_word_first else words:
                reply = await self.ask(pdu.write_one(slot.start + word, data[2 * word : 2 * word + 2]))
                if isinstance(reply, Fault):
                    return reply
                if code := pdu.exception(reply):
                    faults[slot.position] = pdu.fault(code)
                    if auto and code == pdu.ILLEGAL_FUNCTION:
                        self._function = pdu.WRITE_MANY
                    break
            unsent[slot.position] = None
        return 0


def _runs(block: Block, values: Sequence[float | None], faults: list[Fault | None]) -> Iterator[Run]:
    """The unbroken stretches of a block that have something to write. A value that does not fit gets its fault."""
    run: Run = []
    for slot in block.slots:
        if (value := values[slot.position]) is not None:
            if data := slot.codec.encode_if_fit(value):
                run.append((slot, data))
                continue
            faults[slot.position] = Fault(f"the value does not fit type {slot.location.type}: check `raw` and `type`")
        if run:
            yield run
            run = []
    if run:
        yield run
