"""What carries the bytes of an RTU bus: a serial port, or a serial server on the network. Every call may block."""

import errno
import os
import re
import socket
from contextlib import suppress
from typing import Protocol

import serial

from steadyloop_drivers.modbus.config import RtuKeys, TcpKeys
from steadyloop_drivers.network import Endpoint, drop_unsent_on_close

POLL = 0.005  # s: the longest that one read blocks

BusKeys = RtuKeys | TcpKeys


class Line(Protocol):
    #: For messages: where the line is, and the settings that must match those of its units.
    name: str
    settings: str

    def open(self, device: BusKeys) -> bool:
        """Make the line ready for this device. True if it was closed until now."""

    def character_time(self, device: BusKeys) -> float:
        """Seconds that one byte takes."""

    def read(self, *, wait: bool) -> bytes:
        """What has come. With `wait`, what comes within POLL."""

    def write(self, data: bytes) -> None: ...

    def give_up(self, *, on_write: bool) -> None:
        """No reply has come. What is still unsent must not go out later."""

    def close(self) -> None: ...

    def explain(self, error: Exception) -> str:
        """An error that one of the other methods raised, for an operator."""


def is_pseudo_terminal(port: str | os.PathLike[str]) -> bool:
    return re.fullmatch(r"/dev/(pts/|ttys)\d+", os.path.realpath(port)) is not None


class SerialPort:
    settings = "`baudrate`, `parity`"

    def __init__(self, name: str) -> None:
        self.name = name
        self._serial = serial.Serial(timeout=POLL, write_timeout=0.5, exclusive=True)
        self._serial.port = name
        self._pseudo = False

    def open(self, device: BusKeys) -> bool:
        assert isinstance(device, RtuKeys)
        if closed := not self._serial.is_open:
            self._pseudo = is_pseudo_terminal(self.name)
        parity = "N" if self._pseudo else device.parity  # a pseudo-terminal has no bits, and refuses parity
        # Units of one bus may differ. This changes only what does.
        self._serial.apply_settings({"baudrate": device.baudrate, "parity": parity, "stopbits": device.stopbits})
        if closed:
            self._serial.open()
        return closed

    def character_time(self, device: BusKeys) -> float:
        assert isinstance(device, RtuKeys)
        return (9 + (device.parity != "N") + device.stopbits) / device.baudrate

    def read(self, *, wait: bool) -> bytes:
        data: bytes = self._serial.read(self._serial.in_waiting or int(wait))
        return data and data + self._serial.read(self._serial.in_waiting)

    def write(self, data: bytes) -> None:
        self._serial.write(data)

    def give_up(self, *, on_write: bool) -> None:
        self._serial.reset_output_buffer()

    def close(self) -> None:
        with suppress(Exception):
            self._serial.reset_output_buffer()
        with suppress(Exception):
            self._serial.close()
        self._serial.is_open = False

    def explain(self, error: Exception) -> str:
        number = error.args[0] if error.args else None
        if number in (errno.EACCES, errno.EPERM):
            return f"no permission to open serial port {self.name}: add this user to the port's group, often dialout"
        if number in (errno.EAGAIN, errno.EBUSY):
            return f"serial port {self.name} is in use: stop the other program that has it"
        if number == errno.EINVAL or isinstance(error, ValueError):
            return f"serial port {self.name} refuses its settings: check `baudrate`, `parity` and `stopbits`"
        return f"serial port {self.name} is missing: check the adapter, its cable and `port`"


class SerialServer:
    """A new connection does not get rid of a late reply: the server hands it to whoever is connected."""

    settings = "`framing`, the serial server's baud rate and parity"

    def __init__(self, host: str, port: int) -> None:
        self.name = f"{host} port {port}"
        self._endpoint = Endpoint(host, port)
        self._socket = socket.socket()
        self._socket.close()
        self._misses = 0

    def open(self, device: BusKeys) -> bool:
        if closed := self._socket.fileno() < 0:
            self._socket, self._misses = self._endpoint.connect_blocking(device.timeout), 0
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            drop_unsent_on_close(self._socket)
        return closed

    def character_time(self, device: BusKeys) -> float:
        return 11 / 9600  # only the server knows, and few buses are slower

    def read(self, *, wait: bool) -> bytes:
        self._socket.settimeout(POLL if wait else 0)
        try:
            data = self._socket.recv(4096)
        except (TimeoutError, BlockingIOError):
            return b""
        if not data:
            raise ConnectionError
        self._misses = 0
        return data

    def write(self, data: bytes) -> None:
        self._socket.sendall(data)

    def give_up(self, *, on_write: bool) -> None:
        self._misses += 1
        if on_write or self._misses > 2:  # the connection may be half open
            self.close()

    def close(self) -> None:
        self._socket.close()

    def explain(self, error: Exception) -> str:
        return self._endpoint.unreachable().cause
