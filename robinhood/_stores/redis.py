"""The few Redis commands that a partition needs, in RESP2, over the same pipelined channels as memcached's."""

import math
from collections.abc import Sequence
from io import BytesIO

from robinhood._stores.base import Found, Outcome, Write
from robinhood._stores.protocol import Channel, Lines, ProtocolError, Reply

_MAX_EXPIRY_S = 100 * 365 * 86400

# ARGV: "absent" or "present", how the entry must begin, the new data (empty to delete), milliseconds (0 for ever).
# A key that holds another type is absent, as it is to MGET.
_SWAP = b"""
local old = redis.pcall('GETRANGE', KEYS[1], 0, #ARGV[2])
local present = type(old) == 'string' and redis.call('EXISTS', KEYS[1]) == 1
if present ~= (ARGV[1] == 'present') or (present and old:sub(1, #ARGV[2]) ~= ARGV[2]) then return 0 end
if ARGV[3] == '' then redis.call('DEL', KEYS[1])
elseif ARGV[4] == '0' then redis.call('SET', KEYS[1], ARGV[3])
else redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[4]) end
return 1
"""

_OUTCOMES = {b"+OK": Outcome.STORED, b":1": Outcome.STORED, b":0": Outcome.CONFLICT}


class _Values(Reply[Found]):
    __slots__ = ("_keys", "_read")

    def __init__(self, keys: Sequence[bytes]) -> None:
        super().__init__({})
        self._keys = keys
        # How many of the keys have been answered; -1 until the array has begun.
        self._read = -1

    def _parse(self, data: bytes) -> bytes | None:
        found, stream = self.result, BytesIO(data)
        read, read_line = stream.read, stream.readline
        if self._read < 0:
            if (line := read_line()) != b"*%d\r\n" % len(self._keys):
                self._keep_line(line)
                return None
            self._read = 0
        for key in self._keys[self._read :]:
            if (line := read_line()) != b"$-1\r\n":
                try:
                    value = read(int(line[1:]))
                except (ValueError, OverflowError):
                    self._keep_line(line)
                    return None
                if (ending := read(2)) != b"\r\n" or line[:1] != b"$":
                    self._keep_item(b"$", line, int(line[1:]), value + ending)
                    return None
                found[key] = value
            self._read += 1
        return read()


class Redis:
    def lookup(self, keys: Sequence[bytes]) -> tuple[bytes, Reply[Found]]:
        return _command(b"MGET", *keys), _Values(keys)

    async def set(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        return await _store(channel, [_set_command(write) for write in writes])

    async def swap(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        return await _store(channel, [_swap_command(write) for write in writes])

    async def delete(self, channel: Channel, keys: Sequence[bytes]) -> None:
        (line,) = await channel.exchange(_command(b"DEL", *keys), Lines(1))
        if not line.startswith(b":"):
            raise ProtocolError(f"unexpected reply {line[:80]!r}")


def _command(*words: bytes) -> bytes:
    return b"*%d\r\n%b" % (len(words), b"".join([b"$%d\r\n%b\r\n" % (len(word), word) for word in words]))


def _expiry_ms(write: Write) -> bytes:
    return b"%d" % (math.ceil(write.ttl_s * 1000) + 1) if write.ttl_s < _MAX_EXPIRY_S else b"0"


def _set_command(write: Write) -> bytes:
    expiry_ms = _expiry_ms(write)
    return _command(b"SET", write.key, write.data or b"", *(() if expiry_ms == b"0" else (b"PX", expiry_ms)))


def _swap_command(write: Write) -> bytes:
    state = b"absent" if write.expected is None else b"present"
    arguments = state, write.expected or b"", write.data or b"", _expiry_ms(write)
    return _command(b"EVAL", _SWAP, b"1", write.key, *arguments)


async def _store(channel: Channel, commands: list[bytes]) -> list[Outcome]:
    lines = await channel.exchange(b"".join(commands), Lines(len(commands)))
    for line in lines:
        if line not in _OUTCOMES and b"OOM" not in line:
            raise ProtocolError(f"unexpected reply {line[:200]!r}")
    return [_OUTCOMES.get(line, Outcome.FAILED) for line in lines]
