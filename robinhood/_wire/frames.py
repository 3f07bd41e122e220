"""The protocol of a controller's socket: MessagePack messages, each behind its version and its length.

A worker opens with `Join`, then sends `Reports` and is sent `Advise`. `robinhood status` sends `AskStatus` and is sent
`TellStatus`. `robinhood record` sends `Record`, and is sent the workers' `Reports` until it hangs up.
"""

import struct
from typing import Generic, TypeVar

import msgspec
from msgspec import Struct

from robinhood._errors import ServiceError
from robinhood._wire.reports import VERSION, Advice, WorkerReport
from robinhood._wire.status import Status

MAX_FRAME_BYTES = 16 * 2**20
READ_BYTES = 2**16

_HEADER = struct.Struct("<HI")

M = TypeVar("M")


class FrameError(ServiceError):
    """The other end sent something that this release cannot read. The connection is of no further use."""


class Join(Struct, tag=True):
    pass


class Reports(Struct, tag=True):
    reports: list[WorkerReport]


class Advise(Struct, tag=True):
    advice: Advice


class AskStatus(Struct, tag=True):
    pass


class TellStatus(Struct, tag=True):
    status: Status


class Record(Struct, tag=True):
    key_rate: float
    timeline_rate: float


class Refuse(Struct, tag=True):
    """A controller's last word on a connection."""

    reason: str


TO_CONTROLLER: "msgspec.msgpack.Decoder[Join | Reports | AskStatus | Record]" = msgspec.msgpack.Decoder(
    Join | Reports | AskStatus | Record
)
FROM_CONTROLLER: "msgspec.msgpack.Decoder[Advise | TellStatus | Reports | Refuse]" = msgspec.msgpack.Decoder(
    Advise | TellStatus | Reports | Refuse
)


def frame(message: Struct) -> bytes:
    body = msgspec.msgpack.encode(message)
    return _HEADER.pack(VERSION, len(body)) + body


class FrameReader(Generic[M]):
    """Turns a stream of bytes, cut anywhere, back into messages."""

    def __init__(self, decoder: "msgspec.msgpack.Decoder[M]") -> None:
        self._decoder = decoder
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[M]:
        self._buffer += data
        messages = []
        while len(self._buffer) >= _HEADER.size:
            version, length = _HEADER.unpack_from(self._buffer)
            if version != VERSION:
                raise FrameError(f"protocol version {version} is not {VERSION}; run the same RobinHood at both ends")
            if length > MAX_FRAME_BYTES:
                raise FrameError(f"a message of {length:,} bytes is over the limit of {MAX_FRAME_BYTES:,}")
            end = _HEADER.size + length
            if len(self._buffer) < end:
                break
            try:
                messages.append(self._decoder.decode(self._buffer[_HEADER.size : end]))
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                raise FrameError(f"a malformed message: {error}") from None
            del self._buffer[:end]
        return messages
