"""One memcached server of the central cache.

Its stamp is a random value under a key of its own, which every lookup reads. A process that owes the server too many
deletions deletes that key instead, which empties this server alone.
"""

import math
import os
from collections.abc import Collection, Sequence
from functools import partial

from msgspec.structs import replace

from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import PLACEHOLDER_MARK, Found, Outcome, Write, fetch, placeholder, run_sync
from robinhood._stores.breaker import OnPaid
from robinhood._stores.central.base import COMPARED_BYTES, PREFIX, STAMP_BYTES
from robinhood._stores.memcached import Memcached
from robinhood._stores.protocol import Channel
from robinhood._stores.server import BlockingPartition
from robinhood._stores.sockets import SocketPool

# Stands where a value was deleted, so that no other server's copy is taken for it.
TOMBSTONE = PLACEHOLDER_MARK + b" deleted "
# Readers get this, and then the first stored bytes, for anything else that lacks the stamp.
VACANT = PLACEHOLDER_MARK + b" vacant "
# What a deletion that was owed leaves. It may have removed a write that has yet to reach the other holder.
ERASED = VACANT + PLACEHOLDER_MARK + b" erased "
MARK_KEPT_S = 600.0

_SHOWN_BYTES = 64


class _Erasing(Memcached):
    async def delete(self, channel: Channel, keys: Sequence[bytes]) -> None:
        """memcached removes the old item even if it has no room for the mark."""
        await self.overwrite(channel, [Write(key, _stored(ERASED + os.urandom(16), b""), MARK_KEPT_S) for key in keys])


class Connection(BlockingPartition):
    """The server's own keys and bytes."""

    _dialect: Memcached

    async def overwrite(self, writes: Sequence[Write]) -> bool:
        """Put placeholders in the place of values. False if a value's removal has to wait for the server's return."""
        outcomes = await self._write(partial(self._dialect.overwrite, self._channel), writes)
        failed = [write.key for write, outcome in zip(writes, outcomes, strict=True) if outcome is not Outcome.STORED]
        return not failed or await self.delete(failed)

    def touch(self, write: Write) -> None:
        try:
            if self.breaker.up:
                self._pool.release(self._pool.send(self._dialect.touch(write)))
        except OSError as error:
            raise_if_interruption(error)


class Member:
    def __init__(
        self, address: str, timeout_s: float, stamp_key: bytes, generation_keys: Collection[bytes], on_paid: OnPaid
    ) -> None:
        self.address, self._stamp_key, self._stamp = address, PREFIX + stamp_key, b""
        self._under_stamp_key: bytes | None = None

        def paid(keys: list[bytes]) -> None:
            names = [key.removeprefix(PREFIX) for key in keys]
            on_paid([*names, *generation_keys] if self._stamp_key in keys else names)

        dialect = _Erasing()
        self.raw = Connection(dialect, SocketPool(address, timeout_s, lambda: None, dialect), [self._stamp_key], paid)
        self.breaker = self.raw.breaker

    def stored_keys(self, keys: Sequence[bytes]) -> list[bytes]:
        """What to ask `raw` for."""
        return [*(PREFIX + key for key in keys), self._stamp_key]

    def unstamp(self, found: Found) -> Found:
        stamp = self._under_stamp_key = found.pop(self._stamp_key, None)
        stamp = self._stamp = stamp if stamp and len(stamp) == STAMP_BYTES else b""
        return {key[len(PREFIX) :]: _shown(data, stamp) for key, data in found.items()}

    def read(self, keys: Sequence[bytes]) -> Found | None:
        found = run_sync(fetch(self.raw, self.stored_keys(keys)))
        return None if found is None else self.unstamp(found)

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        """After a lookup, which has told the stamp."""
        if not self._stamp:
            mark = self._under_stamp_key
            if mark is None or len(mark) != STAMP_BYTES:
                await self.raw.swap([Write(self._stamp_key, os.urandom(STAMP_BYTES), math.inf, mark)])
            self.read([])
        if not (stamp := self._stamp):
            self.discard([write.key for write in writes if write.expected is not None])
            return [Outcome.FAILED] * len(writes)
        stamped = [
            replace(w, key=PREFIX + w.key, data=_stored(w.data, stamp), expected=_stored(w.expected, stamp, cut=True))
            for w in writes
        ]
        return await self.raw.swap(stamped)

    async def overwrite(self, tombstones: Found) -> bool:
        return await self.raw.overwrite([Write(PREFIX + key, mark, MARK_KEPT_S) for key, mark in tombstones.items()])

    async def delete(self, keys: Sequence[bytes]) -> bool:
        return await self.raw.delete([PREFIX + key for key in keys])

    def discard(self, keys: Sequence[bytes]) -> None:
        self.raw.discard([PREFIX + key for key in keys])


def vacancy() -> bytes:
    return VACANT + placeholder()


def _shown(data: bytes, stamp: bytes) -> bytes:
    if stamp and data.startswith(stamp):
        return data[STAMP_BYTES:]
    return data if data.startswith(TOMBSTONE) else VACANT + data[:_SHOWN_BYTES]


def _stored(data: bytes | None, stamp: bytes, cut: bool = False) -> bytes | None:
    if data is None or data.startswith(TOMBSTONE):
        return data
    if data.startswith(VACANT):
        return data.removeprefix(VACANT)
    return stamp + (data[:COMPARED_BYTES] if cut else data)
