"""memcached's text protocol.

Lookups, conditional writes and everything in asyncio use the small reader here, which can be pipelined. The blocking
client's plain writes go through pymemcache.
"""

import math
import re
import socket
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import TypeVar

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheError, MemcacheServerError, MemcacheUnexpectedCloseError

from robinhood.stores.base import Found, Outcome, Write
from robinhood.stores.protocol import Channel, Lines, ProtocolError, Reply
from robinhood.stores.sockets import SocketPool

T = TypeVar("T")

# memcached reads anything longer as a date.
_MAX_EXPIRY_S = 30 * 86400

_match_value = re.compile(rb"VALUE (\S+) \d+ (\d+)\r\n").match
_match_versioned_value = re.compile(rb"VALUE (\S+) \d+ (\d+) (\d+)\r\n").match

_OUTCOMES = {
    b"STORED": Outcome.STORED,
    b"NOT_STORED": Outcome.CONFLICT,
    b"EXISTS": Outcome.CONFLICT,
    b"NOT_FOUND": Outcome.CONFLICT,
}


class _Values(Reply[Found]):
    __slots__ = ()

    _match = staticmethod(_match_value)

    def _parse(self, data: bytes) -> bytes | None:
        found, match, at, size = self.result, self._match, 0, len(data)
        while header := match(data, at):
            start = header.end()
            end = start + int(header[2])
            if end + 2 > size:
                self._keep(data[at:], end + 2 - size)
                return None
            found[header[1]] = data[start:end]
            at = end + 2
        if data.startswith(b"END\r\n", at):
            return data[at + 5 :]
        self._keep_line(data[at:])
        return None


class _VersionedValues(_Values):
    __slots__ = ("versions",)

    def __init__(self) -> None:
        super().__init__({})
        self.versions: dict[bytes, bytes] = {}

    def _match(self, data: bytes, at: int) -> re.Match[bytes] | None:  # type: ignore[override]
        if header := _match_versioned_value(data, at):
            self.versions[header[1]] = header[3]
        return header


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
