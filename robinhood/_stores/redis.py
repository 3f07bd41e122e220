"""The few Redis commands that a partition needs, in RESP2, over the same pipelined channels as memcached's."""

import math
import re
from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any

from msgspec.structs import replace

from robinhood._stores.base import Found, Outcome, Write, placeholder
from robinhood._stores.protocol import PLACEHOLDER_S, Channel, Lines, ProtocolError, RefusalError, Reply
from robinhood._units import KB, MB

# Only bookkeeping has no expiry, so that a `volatile-*` policy can evict everything else and never that.
_MAX_EXPIRY_S = 100 * 365 * 86400
# The beginning of an entry has the time of its writing, or a random token, so it tells that entry from any other.
VERSION_BYTES = 128
# Redis counts a request's buffers as used memory, and evicts for them before it sees that the value cannot fit.
LARGEST_SHARE, _ALWAYS_FITS_BYTES = 1 / 4, 256 * KB
_MAX_ANSWERS_BYTES = MB
_SETTINGS = (b"save", b"appendonly", b"appendfsync", b"maxmemory-policy")

# ARGV: "absent" or "present", how the entry must begin, the new data, milliseconds (0 for ever, -1 to delete).
# A key that holds another type is absent, as it is to MGET.
_SWAP = b"""
local old = redis.pcall('GETRANGE', KEYS[1], 0, #ARGV[2])
local present = type(old) == 'string' and redis.call('EXISTS', KEYS[1]) == 1
if present ~= (ARGV[1] == 'present') or (present and old:sub(1, #ARGV[2]) ~= ARGV[2]) then return 0 end
if ARGV[4] == '-1' then redis.call('DEL', KEYS[1])
elseif ARGV[4] == '0' then redis.call('SET', KEYS[1], ARGV[3])
else redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[4]) end
return 1
"""

_OUTCOMES = {b":1": Outcome.STORED, b":0": Outcome.CONFLICT}


class _Values(Reply[Found]):
    __slots__ = ("_keys", "_read")

    def __init__(self, keys: Sequence[bytes]) -> None:
        self.result, self._pieces, self._keys = {}, None, keys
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


class _Answers(Reply[list[Any]]):
    """The short replies to some pipelined commands: bytes, a list of bytes, None (nil or OK), or `str` (an error)."""

    __slots__ = ("_count",)

    def __init__(self, count: int) -> None:
        super().__init__([])
        self._count = count

    def _parse(self, data: bytes) -> bytes | None:
        stream = BytesIO(data)
        try:
            self.result = [_read_answer(stream, may_be_list=True) for _ in range(self._count)]
        except EOFError:
            if len(data) > _MAX_ANSWERS_BYTES:
                raise ProtocolError(f"unexpected reply {data[:80]!r}") from None
            self._keep(data, 1)
            return None
        return stream.read()


class _Greeting(_Answers):
    """A server that forbids CONFIG is taken on trust."""

    __slots__ = ()

    def _parse(self, data: bytes) -> bytes | None:
        rest = super()._parse(data)
        pairs = (
            answer for answer in self.result if isinstance(answer, list) and len(answer) == 2 and None not in answer
        )
        settings = {name.decode(errors="replace"): value.decode(errors="replace") for name, value in pairs}
        if problem := persistence_problem(settings):
            raise RefusalError(problem)
        if settings.get("maxmemory-policy") == "allkeys-random":
            raise RefusalError("it evicts at random, bookkeeping too; set maxmemory-policy to volatile-lru")
        return rest


def persistence_problem(settings: Mapping[str, str]) -> str | None:
    """Why a server with these settings would bring deleted entries back when it restarts, if it would."""
    if settings.get("appendonly") == "yes":
        cure = None if settings.get("appendfsync") == "always" else 'appendonly no and save ""'
    else:
        cure = 'save ""' if settings.get("save") else None
    return cure and f"it would bring deleted entries back from disk after a crash; set {cure}"


class Redis:
    def greeting(self) -> tuple[bytes, Reply[Any]]:
        return b"".join(command(b"CONFIG", b"GET", name) for name in _SETTINGS), _Greeting(len(_SETTINGS))

    def lookup(self, keys: Sequence[bytes]) -> tuple[bytes, Reply[Found]]:
        return command(b"MGET", *keys), _Values(keys)

    async def replace(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        commands = [
            command(b"SET", write.key, placeholder(), b"NX", b"PX", b"%d" % (PLACEHOLDER_S * 1000))
            + command(b"GETRANGE", write.key, b"0", b"%d" % (VERSION_BYTES - 1))
            for write in writes
        ]
        answers = await channel.exchange(b"".join(commands), _Answers(2 * len(writes)))
        for error in answers:
            if isinstance(error, list) or (isinstance(error, str) and not error.startswith(("-OOM", "-WRONGTYPE"))):
                raise ProtocolError(f"unexpected reply {error!r:.200}")
        # Nothing is there if the server is full, or after a delete between the two commands.
        swaps = [
            replace(write, expected=present if isinstance(present, bytes) else None)
            for write, present in zip(writes, answers[1::2], strict=True)
            if present
        ]
        outcomes = dict(zip((swap.key for swap in swaps), await self.swap(channel, swaps), strict=True))
        return [
            outcomes.get(write.key, Outcome.CONFLICT if error is None else Outcome.FAILED)
            for write, error in zip(writes, answers[::2], strict=True)
        ]

    async def swap(self, channel: Channel, writes: Sequence[Write]) -> list[Outcome]:
        largest_bytes = math.inf
        if any(len(write.data or b"") > _ALWAYS_FITS_BYTES for write in writes):
            largest_bytes = await _limit_bytes(channel) * LARGEST_SHARE
        commands = {write.key: _swap_command(write) for write in writes if len(write.data or b"") <= largest_bytes}
        lines = await channel.exchange(b"".join(commands.values()), Lines(len(commands))) if commands else []
        for line in lines:
            if line not in _OUTCOMES and b"OOM" not in line:
                raise ProtocolError(f"unexpected reply to EVAL: {line[:200]!r}")
        outcomes = dict(zip(commands, map(_OUTCOMES.get, lines), strict=True))
        return [outcomes.get(write.key) or Outcome.FAILED for write in writes]

    async def delete(self, channel: Channel, keys: Sequence[bytes]) -> None:
        (line,) = await channel.exchange(command(b"DEL", *keys), Lines(1))
        if not line.startswith(b":"):
            raise ProtocolError(f"unexpected reply {line[:80]!r}")


def command(*words: bytes) -> bytes:
    parts = [b"*%d\r\n" % len(words)]
    for word in words:
        parts.append(b"$%d\r\n%b\r\n" % (len(word), word))
    return b"".join(parts)


def expiry_ms(write: Write) -> bytes:
    if write.data is None:
        return b"-1"
    if write.pinned and write.ttl_s == math.inf:
        return b"0"
    return b"%d" % (math.ceil(min(write.ttl_s, _MAX_EXPIRY_S) * 1000) + 1)


def _swap_command(write: Write) -> bytes:
    state = b"absent" if write.expected is None else b"present"
    arguments = state, write.expected or b"", write.data or b"", expiry_ms(write)
    return command(b"EVAL", _SWAP, b"1", write.key, *arguments)


async def _limit_bytes(channel: Channel) -> float:
    """Asked each time, since the controller keeps changing it."""
    (info,) = await channel.exchange(command(b"INFO", b"memory"), _Answers(1))
    match = re.search(rb"^maxmemory:([1-9]\d{0,18})\s", info, re.MULTILINE) if isinstance(info, bytes) else None
    return int(match[1]) if match else math.inf


def _read_answer(stream: BytesIO, may_be_list: bool) -> Any:
    """Raises `EOFError` if more is to come."""
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise EOFError
    if line == b"$-1\r\n" or line.startswith(b"+"):
        return None
    if line.startswith(b"-") and may_be_list:
        return line.decode(errors="replace").rstrip()
    if not (match := re.fullmatch(rb"([$*])(\d{1,6})\r\n", line)) or (match[1] == b"*" and not may_be_list):
        raise ProtocolError(f"unexpected reply {line[:80]!r}")
    if match[1] == b"*":
        return [_read_answer(stream, may_be_list=False) for _ in range(int(match[2]))]
    text = stream.read(int(match[2]))
    if len(ending := stream.read(2)) < 2:
        raise EOFError
    if ending != b"\r\n":
        raise ProtocolError(f"unexpected reply {text[:80]!r}")
    return text
