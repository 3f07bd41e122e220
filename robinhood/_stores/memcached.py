"""memcached's text protocol.

Lookups, conditional writes and everything in asyncio use the small reader here, which can be pipelined. The blocking
client's plain writes go through pymemcache.
"""

import math
import socket
from collections.abc import Callable, Sequence
from io import BytesIO
from itertools import groupby
from typing import TypeVar

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheError, MemcacheServerError, MemcacheUnexpectedCloseError

from robinhood._stores.base import Found, Outcome, Write
from robinhood._stores.protocol import Channel, Lines, ProtocolError, Reply
from robinhood._stores.sockets import SocketPool

T = TypeVar("T")

# memcached reads anything longer as a date.
_MAX_EXPIRY_S = 30 * 86400

_OUTCOMES = {
    b"STORED": Outcome.STORED,
    b"NOT_STORED": Outcome.CONFLICT,
    b"EXISTS": Outcome.CONFLICT,
    b"NOT_FOUND": Outcome.CONFLICT,
}


class _Values(Reply[Found]):
    """The reply to `get`. Reading it as a file takes little more than half as long as searching and slicing it."""

    __slots__ = ()

    def _parse(self, data: bytes) -> bytes | None:
        found, stream = self.result, BytesIO(data)
        read, split = stream.read, self._split
        for line in stream:
            if line == b"END\r\n":
                return read()
            try:
                word, key, _, size = split(line)
                value = read(int(size))
            except (ValueError, OverflowError):
                self._keep_line(line)
                return None
            if (ending := read(2)) != b"\r\n" or word != b"VALUE":
                self._keep_item(b"VALUE", line, int(size), value + ending)
                return None
            found[key] = value
        self._keep(b"", 1)
        return None

    _split = staticmethod(bytes.split)


class _VersionedValues(_Values):
    """The reply to `gets`, whose lines end in a CAS number."""

    __slots__ = ("versions",)

    def __init__(self) -> None:
        super().__init__({})
        self.versions: dict[bytes, bytes] = {}

    def _split(self, line: bytes) -> list[bytes]:  # type: ignore[override]
        *words, version = line.split()
        self.versions[b"".join(words[1:2])] = version
        return words


class Memcached:
    def lookup(self, keys: Sequence[bytes]) -> tuple[bytes, Reply[Found]]:
        return b"get %b\r\n" % b" ".join(keys), _Values({})

    async def set(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        return await _store(channel, [_command(b"set", write) for write in writes])

    async def swap(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        # The bytes are compared, not only the CAS number, which starts again from 1 when the server does.
        present = _VersionedValues()
        if keys := [write.key for write in writes if write.expected is not None]:
            await channel.exchange(b"gets %b\r\n" % b" ".join(keys), present)
        commands = {}
        for write in writes:
            if write.expected is None:
                commands[write.key] = _command(b"add", write)
            elif write.key in present.result and present.result[write.key].startswith(write.expected):
                commands[write.key] = _command(b"cas", write, b" " + present.versions[write.key])
        outcomes = dict(zip(commands, await _store(channel, list(commands.values())), strict=True))
        return [outcomes.get(write.key, Outcome.CONFLICT) for write in writes]

    async def delete(self, channel: Channel, keys: Sequence[bytes]) -> None:
        lines = await channel.exchange(b"".join(b"delete %b\r\n" % key for key in keys), Lines(len(keys)))
        if unexpected := set(lines) - {b"DELETED", b"NOT_FOUND"}:
            raise ProtocolError(f"unexpected reply {unexpected.pop()[:80]!r}")


class BlockingMemcached(Memcached):
    def __init__(self, pool: SocketPool) -> None:
        self._pool = pool

    async def set(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        def send(client: Client) -> list[bytes]:
            refused = []
            for expiry, group in groupby(writes, _expiry):
                refused += client.set_many({write.key: write.data for write in group}, expiry)
            return refused

        try:
            refused = self._with_client(send)
        except MemcacheServerError:
            # One was too large or found no room, and pymemcache does not say which.
            return await super().set(channel, writes)
        return [Outcome.FAILED if write.key in refused else Outcome.STORED for write in writes]

    async def delete(self, channel: Channel, keys: Sequence[bytes]) -> None:
        try:
            self._with_client(lambda client: client.delete_many(keys))
        except MemcacheServerError as error:
            raise ProtocolError(repr(error)) from error

    def _with_client(self, action: Callable[[Client], T]) -> T:
        def lend(connection: socket.socket) -> T:
            client = Client(self._pool.address, default_noreply=False)
            client.sock = connection
            try:
                return action(client)
            except MemcacheUnexpectedCloseError as error:
                raise ConnectionResetError("the server closed the connection") from error
            except MemcacheServerError:
                raise
            except MemcacheError as error:
                raise ProtocolError(repr(error)) from error

        return self._pool.use(lend)


def _expiry(write: Write) -> int:
    if write.data is None:
        return -1
    # The server's clock ticks in whole seconds, so an item can expire up to one early.
    return math.ceil(write.ttl_s) + 1 if write.ttl_s < _MAX_EXPIRY_S - 1 else 0


def _command(verb: bytes, write: Write, version: bytes = b"") -> bytes:
    data = write.data or b""
    return b"%b %b 0 %d %d%b\r\n%b\r\n" % (verb, write.key, _expiry(write), len(data), version, data)


async def _store(channel: Channel, commands: list[bytes]) -> list[Outcome]:
    lines = await channel.exchange(b"".join(commands), Lines(len(commands))) if commands else []
    for line in lines:
        if line not in _OUTCOMES and not line.startswith(b"SERVER_ERROR"):
            raise ProtocolError(f"unexpected reply {line[:80]!r}")
    return [_OUTCOMES.get(line, Outcome.FAILED) for line in lines]
