"""Finding an RTU reply among noise and other frames."""

from collections.abc import Iterator

from pymodbus.framer import FramerRTU

from steadyloop_drivers.modbus import pdu

FRAMING = 3  # bytes: the unit before a message, and the checksum after it


def frame(unit: int, message: bytes) -> bytes:
    data = bytes([unit]) + message
    return data + FramerRTU.compute_CRC(data).to_bytes(2)


def is_intact(data: bytes) -> bool:
    return frame(data[0], data[1:-2]) == data


def candidates(heard: bytes, unit: int, request: bytes) -> Iterator[bytes]:
    """The frames that answer the request, whether or not their checksum is right."""
    start = -1
    while 0 <= (start := heard.find(unit, start + 1)) < len(heard) - 1:
        end = start + FRAMING + (2 if heard[start + 1] & pdu.REFUSED else pdu.reply_size(request))
        if end <= len(heard) and pdu.answers(request, heard[start + 1 : end - 2]):
            yield heard[start:end]


def find_reply(heard: bytes, unit: int, request: bytes) -> bytes | None:
    return next((found[1:-2] for found in candidates(heard, unit, request) if is_intact(found)), None)
