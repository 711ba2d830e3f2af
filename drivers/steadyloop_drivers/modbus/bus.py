"""One request on an RTU bus, until its own reply has come. All of this may block, and runs in the bus's thread.

An RTU reply does not say which request it answers, so a late one could pass for the next. Once a unit has missed a
reply, it is therefore taken to owe it. Units answer in order, so a reply that fits none of the owed requests ends the
doubt. A reply that fits one is dropped, and the request is repeated after a silence in which the unit can catch up.
The second such reply shows how slow the unit now is. When the line has stayed silent for longer than that, nothing is
owed any more. No request is made up for this, as a device may ignore a read of anything but its whole values.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.line import POLL, BusKeys, Line
from steadyloop_drivers.modbus.rtu_frames import FRAMING, candidates, find_reply, frame, is_intact

_CATCH_UP = 0.03  # s
_FRAME_END = 0.02  # s of silence: a USB adapter hands bytes over every 16 ms
_MOST_HEARD = 1024  # bytes kept of a line that babbles


class LineError(Exception):
    """The line is gone or cannot be opened."""


class _Miss(Enum):
    SILENT = auto()
    GARBLED = auto()  # something came, and the reply may yet follow
    DAMAGED = auto()  # a whole frame came, with a wrong checksum
    ABANDONED = auto()


@dataclass
class Job:
    device: BusKeys
    message: bytes
    abandoned: Callable[[], bool]
    patience: float  # s for the unit's first reply to begin
    due: float  # the time by which the step under way ends
    ask_again_after: float | None = None  # s of that patience after which a read is sent once more
    latency: float = 0.0  # s that the last reply took to begin


@dataclass
class _Unit:
    owed: set[bytes] = field(default_factory=set)  # requests whose replies may still come
    doubted: int = 0  # replies in a row that may have been owed ones
    latency: float = 0.0  # s that its last reply took to begin
    last_read: bytes | None = None  # the last that it answered


class Bus:
    def __init__(self, line: Line) -> None:
        self.line = line
        self.closing = False
        #: Rises whenever something comes that is not the awaited reply.
        self.strays = 0
        self._units: defaultdict[int, _Unit] = defaultdict(_Unit)
        self._echoes: bool | None = None  # whether the adapter hears its own requests
        self._last_byte = 0.0
        self._fell_silent = False  # whether the last request got no reply
        self._pause = 0.0  # that of the unit that was asked last

    def ask(self, job: Job) -> bytes | Fault | None:
        """The reply, or why there is none; None if the job was abandoned before it was sent. Raises LineError."""
        try:
            result = self._ask(job, self._units[job.device.unit])
        except Exception as error:  # pyserial lets OSError, ValueError and termios.error through
            self.line.close()
            raise LineError(self.line.explain(error)) from error
        if isinstance(result, bytes):
            return result
        where, settings = f"unit {job.device.unit} on {self.line.name}", self.line.settings
        if result is _Miss.SILENT:
            return Fault(
                f"no reply in time from {where}: check its power, the wiring, `unit`, {settings} and `timeout`"
            )
        if result is _Miss.ABANDONED:
            return None
        return Fault(
            f"garbled or short reply from {where}: check {settings}, the wiring and its termination, and that no other "
            "unit has the same address"
        )

    def _ask(self, job: Job, unit: _Unit) -> bytes | _Miss:
        if self.line.open(job.device):
            self._echoes = None
        message = job.message
        # A frozen unit would act on a write when it wakes. And the reply to a single write looks just like its echo.
        silent, may_echo = unit.owed and not unit.doubted, self._echoes is None and message[0] in pdu.WRITE_ONE
        if not pdu.is_read(message) and (silent or may_echo):
            probed = self._own_reply(job, unit, unit.last_read or pdu.as_read(message))
            if isinstance(probed, _Miss):
                return probed
        return self._own_reply(job, unit, message)

    def _own_reply(self, job: Job, unit: _Unit, message: bytes) -> bytes | _Miss:
        retried = False
        while True:
            in_doubt = unit.doubted > 0 and any(old[0] == message[0] for old in unit.owed)
            catch_up = (_CATCH_UP + 2 * unit.latency * (unit.doubted > 1)) if in_doubt else 0.0
            if not self._await_silence(job, catch_up):
                return _Miss.GARBLED
            if in_doubt and unit.doubted > 1:
                unit.owed.clear()
            if self.closing or job.abandoned():
                return _Miss.ABANDONED
            earlier, unit.owed = unit.owed, unit.owed | {message}
            # After a silence the whole line may be held up, and a repeat would only put one more unit in doubt.
            early = job.ask_again_after if pdu.is_read(message) and not self._fell_silent else None
            reply, is_ours = self._exchange(job, message, min(job.patience, early or job.patience))
            self._fell_silent = reply is _Miss.SILENT
            if reply is _Miss.SILENT and early and early < job.patience:
                job.patience, job.ask_again_after, unit.doubted = job.patience - early, None, 0
                continue
            if isinstance(reply, _Miss):
                unit.doubted = 0
                if is_ours and not earlier:
                    unit.owed.clear()
                if reply is not _Miss.DAMAGED or retried:
                    return reply
                retried = True
                continue
            job.patience, unit.latency = job.device.timeout, job.latency
            if pdu.is_read(message):
                unit.last_read = message
            if not (fitting := {old for old in earlier if pdu.answers(old, reply)}):
                unit.owed, unit.doubted = set(), 0
                return reply
            unit.doubted += 1
            if unit.doubted > 1 and fitting == {message}:  # at worst it answers the same question, a moment earlier
                return reply

    def _await_silence(self, job: Job, least: float) -> bool:
        """Drop what has come unasked, and leave at least the 3.5 characters of silence that separate two frames."""
        device = job.device
        gap = max(3.5 * self.line.character_time(device), 0.00175, device.pause, self._pause, least)
        self._pause = device.pause
        job.due = time.monotonic() + gap + device.timeout
        while True:
            if self.line.read(wait=False):
                self._last_byte = time.monotonic()
                self.strays += 1
            now = time.monotonic()
            if now >= self._last_byte + gap:
                return True
            if now > job.due or self.closing:
                return False
            time.sleep(min(self._last_byte + gap - now, POLL))

    def _exchange(self, job: Job, message: bytes, patience: float) -> tuple[bytes | _Miss, bool]:
        """Send once. Gives the reply, and whether what came has the form of the unit's answer."""
        device, character = job.device, self.line.character_time(job.device)
        request, size = frame(device.unit, message), pdu.reply_size(message) + FRAMING
        self.line.write(request)
        sent = time.monotonic() + character * len(request)
        deadline, job.due = sent + patience + character, sent + device.timeout + character * size
        heard = b""
        began = echoed = False
        while not self.closing:
            now = time.monotonic()  # taken first, so that a late thread still sees what came in time
            if data := self.line.read(wait=True):
                self._last_byte = time.monotonic()
                heard = heard[-_MOST_HEARD:] + data
                if not echoed and self._holds_echo(heard, request):
                    heard, echoed = heard.partition(request)[2], True
                may_be_echo = not echoed and self._echoes is not False and request.startswith(heard)
                if heard and not may_be_echo:
                    if not began:
                        job.latency, began, deadline = max(self._last_byte - sent, 0.0), True, job.due
                    if reply := find_reply(heard, device.unit, message):
                        clean = len(heard) == len(reply) + FRAMING
                        self.strays += not clean
                        if clean or echoed:
                            self._echoes = echoed
                        return reply, True
            elif began and now > self._last_byte + max(_FRAME_END, 3.5 * character):
                is_ours = any(candidates(heard, device.unit, message))
                if is_ours or (len(heard) == size and not is_intact(heard)):
                    return _Miss.DAMAGED, is_ours
            if now >= deadline:
                break
        if echoed:
            self._echoes = True
        self.strays += bool(heard)
        self.line.give_up(on_write=not pdu.is_read(message))
        return _Miss.GARBLED if heard else _Miss.SILENT, False

    def _holds_echo(self, heard: bytes, request: bytes) -> bool:
        if self._echoes is False and find_reply(heard, request[0], request[1:-2]):
            return False
        return request in heard
