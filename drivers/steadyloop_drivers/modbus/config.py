"""The keys of Modbus devices."""

import ipaddress
import os
import re
from collections.abc import Hashable
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from steadyloop.config.device import DeviceConfig
from steadyloop.config.values import Integer, Seconds
from steadyloop_drivers.modbus.location import ModbusLocation


def _is_short(pause: float) -> float:
    if pause > 1:
        raise ValueError(f"{pause:g} s is too long: at most 1 s. For milliseconds, write it like 10 ms")
    return pause


Pause = Annotated[Seconds, AfterValidator(_is_short)]


class ModbusKeys(DeviceConfig):
    """What Modbus TCP and Modbus RTU have in common."""

    location = ModbusLocation

    unit: Annotated[Integer, Field(ge=0, le=255)] = 1
    """The unit identifier. Behind a gateway it is the device's address on the bus."""
    write_function: Literal["auto", 6, 16] = "auto"
    """The function code for writes. `auto` uses 16, and 6 if the device answers that it does not know 16. For
    coils, `auto` uses 5 and then 15, 6 means 5, and 16 means 15."""
    max_registers: Annotated[Integer, Field(ge=1, le=125)] = 125
    """The most registers in one request. A single value is never cut in two."""
    max_gap: Annotated[Integer, Field(ge=0, le=123)] = 123
    """The most unused registers that a read may span to save a request. With 0, only the points are read."""


class TcpKeys(ModbusKeys):
    driver: str = "modbus-tcp"
    """The driver's name."""
    host: str
    """The device's IP address or name."""
    port: Annotated[Integer, Field(ge=1, le=65535)] = 502
    """The TCP port."""
    shared_connection: bool = False
    """Take turns on one connection with the other devices at this host and port that set this key, for a gateway that
    accepts few connections."""
    framing: Literal["tcp", "rtu"] = "tcp"
    """`rtu` is for a serial server, which passes the frames of a serial bus on as they are. All units behind it then
    take turns on one connection."""
    pause: Pause = 0.0
    """With `framing: rtu`: the least silence after a reply."""

    @model_validator(mode="after")
    def _is_a_bus_if_it_has_to_be(self) -> Self:
        if self.pause and self.framing != "rtu":
            raise ValueError("`pause` is for a serial bus, so it needs `framing: rtu`. A gateway keeps its own pause")
        if self.unit == 0 and self.framing == "rtu":
            raise ValueError("on a serial bus, `unit` 0 is the broadcast address, which never answers")
        return self

    @field_validator("host")
    @classmethod
    def _is_a_host(cls, host: str) -> str:
        host = host.strip()
        if re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?", host) and not re.fullmatch(r"[\d.]+", host):
            return host.lower()
        try:
            return str(ipaddress.ip_address(host.strip("[]")))
        except ValueError:
            raise ValueError(
                f"{host!r} is not an IP address or a name. Write it like 192.168.0.10 or plc1, with no leading zeros, "
                "and the port under `port`"
            ) from None

    @property
    def address(self) -> tuple[str, int]:
        """The host and the port, to compare with another device's."""
        return "127.0.0.1" if self.host == "localhost" else self.host, self.port

    def identity(self) -> Hashable:
        return "modbus-tcp", self.address, self.unit

    def describe(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"Modbus {'RTU over TCP' if self.framing == 'rtu' else 'TCP'} {host}:{self.port} unit {self.unit}"


class RtuKeys(ModbusKeys):
    driver: str = "modbus-rtu"
    """The driver's name."""
    port: Annotated[str, Field(min_length=1)]
    """The serial port, such as /dev/ttyUSB0 or COM3. A name under /dev/serial/by-id survives replugging."""
    baudrate: Annotated[Integer, Field(ge=50, le=12_000_000)] = 19200
    """Bits per second."""
    parity: Literal["N", "E", "O"] = "N"
    """`N` (none), `E` (even) or `O` (odd). There are always 8 data bits."""
    stopbits: Literal[1, 2] = 1
    """Stop bits."""
    pause: Pause = 0.0
    """The least silence after a reply, for a unit that needs time before it listens again."""
    unit: Annotated[Integer, Field(ge=1, le=255)] = 1
    """The device's address on the bus. 0 is the broadcast address, which never answers."""
    max_gap: Annotated[Integer, Field(ge=0, le=123)] = 16
    """The most unused registers that a read may span to save a request. With 0, only the points are read."""

    @field_validator("parity", mode="before")
    @classmethod
    def _as_a_letter(cls, parity: object) -> object:
        spellings = {"n": "N", "none": "N", "e": "E", "even": "E", "o": "O", "odd": "O"}
        return spellings.get(parity.lower(), parity) if isinstance(parity, str) else parity

    @field_validator("port")
    @classmethod
    def _is_a_port(cls, port: str, info: ValidationInfo) -> str:
        if port.isdecimal() or "://" in port or not port.isprintable():
            raise ValueError(f"{port!r} is not a serial port. Write it like /dev/ttyUSB0 or COM3")
        if re.fullmatch(r"COM\d+|\\\\.+", port, re.IGNORECASE):
            return port
        return os.path.join((info.context or {}).get("folder", ""), os.path.expanduser(port))

    @property
    def bus(self) -> str:
        """The port, the same under each of its names."""
        return os.path.realpath(self.port)

    def identity(self) -> Hashable:
        return "modbus-rtu", self.bus, self.unit

    def describe(self) -> str:
        return f"Modbus RTU {self.port} {self.baudrate} 8{self.parity}{self.stopbits} unit {self.unit}"
