"""The central cache on Redis: one server, a Sentinel group or a Cluster, behind one breaker.

Every command of a Cluster names a single key, so keys need no hash tags and spread over all slots.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from msgspec.structs import replace
from redis import ResponseError

from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import Found, Outcome, Write, placeholder, run_sync
from robinhood._stores.central.base import COMPARED_BYTES, PREFIX, STAMP_BYTES
from robinhood._stores.central.breakers import OnPaid, RedisBreaker
from robinhood._stores.central.redis_channel import Call, RedisChannel
from robinhood._stores.central.redis_url import RedisUrl
from robinhood._stores.protocol import PLACEHOLDER_S, ProtocolError
from robinhood._stores.redis import VERSION_BYTES, command, expiry_ms
from robinhood._stores.server import ServerPartition, delete_all

# ARGV: the stamp, a placeholder for a key that holds nothing, its milliseconds. Returns how the key's data begins.
_HOLD = b"""
local old = redis.pcall('GETRANGE', KEYS[1], 0, #ARGV[1] + %d)
if type(old) == 'string' and old:sub(1, #ARGV[1]) == ARGV[1] then return old:sub(#ARGV[1] + 1) end
redis.call('SET', KEYS[1], ARGV[1] .. ARGV[2], 'PX', ARGV[3])
return ARGV[2]
""" % (VERSION_BYTES - 1)
# ARGV: the stamp, how the data must begin (empty if there must be none), the new value, milliseconds (0 for ever, -1 to
# delete).
_SWAP = b"""
local old = redis.pcall('GETRANGE', KEYS[1], 0, #ARGV[1] + #ARGV[2] - 1)
local present = type(old) == 'string' and old:sub(1, #ARGV[1]) == ARGV[1]
if present ~= (ARGV[2] ~= '') or (present and old ~= ARGV[1] .. ARGV[2]) then return 0 end
if ARGV[4] == '-1' then redis.call('DEL', KEYS[1])
elseif ARGV[4] == '0' then redis.call('SET', KEYS[1], ARGV[3])
else redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[4]) end
return 1
"""


class _Commands:
    async def replace(self, channel: RedisChannel, writes: Sequence[Write]) -> list[Outcome]:
        held = _replies(channel, [(PREFIX + write.key, partial(_hold, write)) for write in writes], may_repeat=True)
        swaps = [replace(write, expected=present) for write, present in zip(writes, held, strict=True) if present]
        outcomes = dict(zip((swap.key for swap in swaps), await self.swap(channel, swaps), strict=True))
        return [outcomes.get(write.key, Outcome.FAILED) for write in writes]

    async def swap(self, channel: RedisChannel, writes: Sequence[Write]) -> list[Outcome]:
        fitting = [write for write in writes if len(write.data or b"") <= channel.largest_bytes]
        # A second try could take the first one's effect for a conflict, and a counter would then count twice.
        replies = _replies(
            channel, [(PREFIX + write.key, partial(_swap, write)) for write in fitting], may_repeat=False
        )
        made = {write.key: reply for write, reply in zip(fitting, replies, strict=True)}
        channel.note_writes([write.key for write in fitting if made[write.key] and not write.pinned])
        return [{1: Outcome.STORED, 0: Outcome.CONFLICT}.get(made.get(w.key, -1), Outcome.FAILED) for w in writes]

    async def delete(self, channel: RedisChannel, keys: Sequence[bytes]) -> None:
        _replies(channel, [_plain(b"DEL", [PREFIX + key]) for key in keys], may_repeat=True)
        channel.note_writes(keys)


class CentralRedis(ServerPartition[RedisChannel]):
    def __init__(
        self, url: RedisUrl, is_token: Callable[[bytes], bool], generation_keys: Collection[bytes], on_paid: OnPaid
    ) -> None:
        breaker = RedisBreaker(url.label, self._pay, generation_keys, on_paid, is_token)
        super().__init__(_Commands(), RedisChannel(url, breaker.trip), breaker)

    def read(self, keys: Sequence[bytes]) -> Found | None:
        if not self.breaker.up:
            self.breaker.skip()
            return None
        channel, stored, found = self._channel, [PREFIX + key for key in keys], {}
        try:
            calls = [_plain(b"MGET", [key]) for key in stored] if channel.is_cluster() else [_plain(b"MGET", stored)]
            left = iter(keys)
            for values, stamp in channel.run(calls, may_repeat=True):
                if type(values) is not list:
                    raise ProtocolError(f"{values!s:.200}")
                for value, key in zip(values, left):  # noqa: B905 - `left` goes on in the next reply.
                    if value is not None and value.startswith(stamp):
                        found[key] = value[STAMP_BYTES:]
        except OSError as error:
            raise_if_interruption(error)
            self.breaker.trip(error)
            return None
        # The reply may be from a primary that was replaced meanwhile.
        return found if self.breaker.up else None

    def are_all_up(self) -> bool:
        return self.breaker.up

    def check(self) -> None:
        try:
            self._channel.check() if self.breaker.up else self.breaker.skip()
        except OSError as error:
            self.breaker.trip(error)

    def close(self) -> None:
        self.breaker.close()
        self._channel.close()

    def after_fork(self) -> None:
        self.breaker.after_fork()
        self._channel.after_fork()

    def _pay(self, keys: list[bytes]) -> None:
        if keys:
            self._channel.check()
            run_sync(delete_all(self._dialect, self._channel, keys))


def _replies(channel: RedisChannel, calls: Sequence[Call], may_repeat: bool) -> list[Any]:
    """None for a command that the server has no memory for."""
    replies = [reply for reply, _ in channel.run(calls, may_repeat)] if calls else []
    for reply in replies:
        if isinstance(reply, ResponseError) and "maxmemory" not in str(reply):
            raise ProtocolError(f"{reply!s:.200}")
    return [None if isinstance(reply, ResponseError) else reply for reply in replies]


def _plain(verb: bytes, keys: list[bytes]) -> Call:
    return keys[0], lambda _: command(verb, *keys)


def _hold(write: Write, stamp: bytes) -> bytes:
    return command(b"EVAL", _HOLD, b"1", PREFIX + write.key, stamp, placeholder(), b"%d" % (PLACEHOLDER_S * 1000))


def _swap(write: Write, stamp: bytes) -> bytes:
    arguments = stamp, (write.expected or b"")[:COMPARED_BYTES], stamp + (write.data or b""), expiry_ms(write)
    return command(b"EVAL", _SWAP, b"1", PREFIX + write.key, *arguments)
