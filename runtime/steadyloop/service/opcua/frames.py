"""From bytes to requests, with bounds on the memory that a client can take on the way."""

import asyncio
import struct
from typing import Any

from asyncua import ua
from asyncua.common.connection import MessageChunk, SecureConnection
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua import StatusCodes, ua_binary

from steadyloop.service.opcua import limits
from steadyloop.service.opcua.terms import status


async def next_chunk(reader: asyncio.StreamReader, expected: tuple[bytes, ...]) -> tuple[ua.Header, Buffer]:
    """Its kind and size are checked before its body is waited for."""
    start = await reader.readexactly(8)
    kind, size = struct.unpack("<3sxI", start)
    if kind not in expected:
        raise ServiceError(StatusCodes.BadTcpMessageTypeInvalid)
    if not 16 <= size <= limits.CHUNK_SIZE:
        raise ServiceError(StatusCodes.BadTcpMessageTooLarge)
    body = Buffer(start + await reader.readexactly(size - 8))
    return ua_binary.header_from_binary(body), body


def error_chunk(code: int) -> bytes:
    kind: Any = ua.MessageType.Error
    return ua_binary.uatcp_to_binary(kind, ua.ErrorMessage(status(code), ua.String(status(code).doc)))


class Channel(SecureConnection):
    """Of a request that is too large it keeps the first chunk, so that the request can still get its refusal."""

    cut_short = False  # the latest request

    def _receive(self, msg: MessageChunk) -> ua.Message | None:
        if not self._incoming_parts:
            self.cut_short = False
        elif self.cut_short or self._incoming_size + len(msg.Body) > limits.REQUEST_SIZE:
            self.cut_short = True
            del self._incoming_parts[1:]
            self._incoming_size = 0
        return super()._receive(msg)


def bound_the_decoder() -> None:
    """A few bytes can declare an array of two billion nulls, or a matrix of a million, and asyncua would build it."""

    def unpack_array(kind: ua.VariantType, data: Buffer) -> list[Any] | None:
        if kind == ua.VariantType.Null:
            raise ServiceError(StatusCodes.BadDecodingError)
        return ua_binary._create_uatype_array_deserializer(kind)(data)

    ua_binary.unpack_uatype_array = unpack_array  # type: ignore[assignment]
    ua_binary.MAX_RESHAPE_ELEMENTS = 16
