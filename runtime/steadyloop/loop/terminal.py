"""The steps between loops and a device, without the I/O: when to read the outputs back, and who gets which result."""

from collections.abc import Sequence
from typing import Protocol

from steadyloop.loop.channel import Channel
from steadyloop.loop.loop import Loop
from steadyloop.loop.measure.inputs import Sensor, Switch
from steadyloop.terms.driver import Fault

_READ_BACK_EVERY = 1.0  # s
#: Outputs that were not written for this long are read back first: the device may have restarted unseen.
UNATTENDED = 0.45  # s


class Terminal:
    """The points that loops of one period have on one device."""

    def __init__(self, inputs: Sequence[Sensor | Switch], actuators: Sequence[Channel], period: float) -> None:
        self.inputs, self.actuators = inputs, actuators
        self._interval = _READ_BACK_EVERY - period / 2
        self._due = self._attended_until = float("-inf")

    def wants_read_back(self, now: float) -> bool:
        return now >= self._due or now > self._attended_until

    def doubt(self) -> None:
        """The outputs may have changed, so the next scan reads them back."""
        self._due = float("-inf")

    def take(self, results: Sequence[float | Fault], now: float) -> bool:
        """Hand out the inputs' results, and after them the outputs' if they were read. True if none was answered."""
        for each, raw in zip(self.inputs, results, strict=False):
            each.take(raw)
        if read_back := results[len(self.inputs) :]:
            for actuator, raw in zip(self.actuators, read_back, strict=True):
                actuator.read_back(raw)
            self._due = now if any(each.wants_read_back for each in self.actuators) else now + self._interval
        if Fault not in map(type, results):
            return False
        lost = [raw for raw in results if isinstance(raw, Fault) and not raw.answered]
        if lost:
            self.doubt()
            for actuator in () if read_back else self.actuators:
                actuator.lose(lost[0])
        return len(lost) == len(results)

    def written(self, values: Sequence[float | None], faults: Sequence[Fault | None], now: float) -> bool:
        """Hand out the outcomes of writing `values`, which were the actuators' `pending`. True if all went out."""
        self._attended_until, good = now + UNATTENDED, True
        for actuator, value, fault in zip(self.actuators, values, faults, strict=True):
            if value is not None:
                actuator.written(fault)
                if fault is not None:
                    good = False
                    self.doubt()
        return good


class PromptDevice(Protocol):
    """A device that answers at once, and holds all of one loop's points."""

    def read(self, outputs_too: bool) -> Sequence[float | Fault]:
        """For the loop's `inputs`, and then its `actuators`."""

    def write(self, values: Sequence[float | None]) -> Sequence[Fault | None]: ...


def scan(loop: Loop, terminal: Terminal, device: PromptDevice, now: float, missed: int = 0) -> None:
    """One scan in virtual time, up to the loop's `finish`."""
    terminal.take(device.read(terminal.wants_read_back(now)), now)
    loop.compute(now, missed)
    values = [actuator.pending for actuator in terminal.actuators]
    if values.count(None) < len(values):
        terminal.written(values, device.write(values), now)
