"""One exchange on a serial line. All of this may block, and runs in the bus's own thread."""

import errno
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import serial
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.config import RtuDevice

_POLL = 0.005  # s: the longest that one read blocks
_FRAMING = 3  # bytes: the unit before a message, and the checksum after it


def is_pseudo_terminal(port: str | os.PathLike[str]) -> bool:
    return re.fullmatch(r"/dev/(pts/|ttys)\d+", os.path.realpath(port)) is not None


class PortError(Exception):
    """The port is gone or cannot be opened."""


@dataclass
class Job:
    device: RtuDevice
    message: bytes
    abandoned: Callable[[], bool]
    patience: float  # s for the reply to begin
    silence: float = 0.0  # s for which the line must have been quiet, if more than between any two frames
    latency: float = 0.0  # s that the reply took to begin

    def wire_time(self, size: float) -> float:
        """Seconds that this many bytes take."""
        return size * (9 + (self.device.parity != "N") + self.device.stopbits) / self.device.baudrate

    @property
    def longest(self) -> float:
        """Seconds for a quiet line, the request, the wait and the reply."""
        size = len(self.message) + pdu.reply_size(self.message) + 10
        return self.silence + 2 * self.device.timeout + self.wire_time(size)


class SerialPort:
    def __init__(self, name: str) -> None:
        self.closing = False
        #: Rises whenever something comes that is not the awaited reply.
        self.strays = 0
        self._name = name
        self._serial: serial.Serial | None = None
        self._framer = FramerRTU(DecodePDU(False))
        self._last_byte = 0.0
        self._pseudo = False

    def exchange(self, job: Job) -> bytes | Fault | None:
        """The reply, or why there is none; None if the job was abandoned before it was sent. Raises PortError."""
        try:
            port = self._open(job.device)
            if not self._await_silence(port, job):
                return self._garbled(job)
            if self.closing or job.abandoned():
                return None
            port.write(self._framer.encode(job.message, job.device.unit, 0))
            return self._receive(port, job)
        except Exception as error:  # pyserial lets OSError, ValueError and termios.error through
            self.close()
            raise PortError(self._explain(error)) from error

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port:
            with suppress(Exception):
                port.reset_output_buffer()
            with suppress(Exception):
                port.close()

    def _open(self, device: RtuDevice) -> serial.Serial:
        if self._serial is None:
            self._pseudo = is_pseudo_terminal(self._name)
        parity = "N" if self._pseudo else device.parity  # a pseudo-terminal has no bits, and refuses parity
        settings = {"baudrate": device.baudrate, "parity": parity, "stopbits": device.stopbits}
        if self._serial is None:
            self._serial = serial.Serial(self._name, timeout=_POLL, write_timeout=0.5, exclusive=True, **settings)
        else:
            self._serial.apply_settings(settings)  # units of one bus may differ; it changes only what does
        return self._serial

    def _await_silence(self, port: serial.Serial, job: Job) -> bool:
        """Drop what has come unasked, and leave the 3.5 characters of silence that separate two frames."""
        gap = max(job.wire_time(3.5), 0.00175, job.silence)
        give_up = time.monotonic() + job.silence + job.device.timeout
        while True:
            if waiting := port.in_waiting:
                port.read(waiting)
                self._last_byte = time.monotonic()
                self.strays += 1
            now = time.monotonic()
            if now >= self._last_byte + gap:
                return True
            if now > give_up or self.closing:
                return False
            time.sleep(min(self._last_byte + gap - now, _POLL))

    def _receive(self, port: serial.Serial, job: Job) -> bytes | Fault:
        device = job.device
        sent = time.monotonic() + job.wire_time(len(job.message) + _FRAMING)
        size = pdu.reply_size(job.message)
        deadline = sent + job.patience + job.wire_time(1)
        heard = b""
        while not self.closing:
            last_look = time.monotonic() >= deadline  # so that a late thread still sees what came in time
            if data := port.read(port.in_waiting or 1):
                data += port.read(port.in_waiting)
                self._last_byte = time.monotonic()
                if not heard:
                    job.latency, last_look = self._last_byte - sent, False
                    deadline = sent + device.timeout + job.wire_time(size + _FRAMING)
                heard = heard[-size - _FRAMING :] + data
                if reply := _find(heard, device.unit, job.message):
                    self.strays += len(heard) > len(reply) + _FRAMING
                    return reply
            if last_look:
                break
        port.reset_output_buffer()  # what flow control has held back must not go out later
        if heard:
            self.strays += 1
            return self._garbled(job)
        return Fault(
            f"no reply in time from unit {device.unit} on {self._name}: check its power, the wiring, `unit`, "
            "`baudrate`, `parity` and `timeout`"
        )

    def _garbled(self, job: Job) -> Fault:
        return Fault(
            f"garbled or short reply from unit {job.device.unit} on {self._name}: check `baudrate`, `parity`, the "
            "wiring and its termination, and that no other unit has the same address"
        )

    def _explain(self, error: Exception) -> str:
        number = error.args[0] if error.args else None
        if number in (errno.EACCES, errno.EPERM):
            return f"no permission to open serial port {self._name}: add this user to the port's group, often dialout"
        if number in (errno.EAGAIN, errno.EBUSY):
            return f"serial port {self._name} is in use: stop the other program that has it"
        if number == errno.EINVAL or isinstance(error, ValueError):
            return f"serial port {self._name} refuses its settings: check `baudrate`, `parity` and `stopbits`"
        return f"serial port {self._name} is missing: check the adapter, its cable and `port`"


def _find(heard: bytes, unit: int, request: bytes) -> bytes | None:
    """The answer to the request, wherever it stands among noise and other frames."""
    start = -1
    while 0 <= (start := heard.find(unit, start + 1)) < len(heard) - 1:
        end = start + 1 + (2 if heard[start + 1] & 0x80 else pdu.reply_size(request))
        reply, checksum = heard[start + 1 : end], heard[end : end + 2]
        if (
            len(checksum) == 2
            and pdu.answers(request, reply)
            and FramerRTU.check_CRC(heard[start:end], int.from_bytes(checksum))
        ):
            return reply
    return None
