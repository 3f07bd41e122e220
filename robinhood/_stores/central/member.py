"""One memcached server of the central cache.

Its stamp is a random value under a key of its own, which every lookup reads. A process that owes the server too many
deletions deletes that key instead, which empties this server alone.
"""

import contextlib
import math
import os
import socket
from collections import deque
from collections.abc import Collection, Sequence
from functools import partial
from time import monotonic

from msgspec.structs import replace

from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import PLACEHOLDER_MARK, Found, Outcome, Write, fetch, placeholder, run_sync
from robinhood._stores.central.base import COMPARED_BYTES, PREFIX, STAMP_BYTES
from robinhood._stores.central.breakers import CentralBreaker, OnPaid
from robinhood._stores.memcached import Memcached
from robinhood._stores.protocol import Channel
from robinhood._stores.server import Asked, BlockingPartition
from robinhood._stores.sockets import SocketPool, readable

# Stands where a value was deleted, so that no other server's copy is taken for it.
TOMBSTONE = PLACEHOLDER_MARK + b" deleted "
# Readers get this, and then the first stored bytes, for anything else that lacks the stamp.
VACANT = PLACEHOLDER_MARK + b" vacant "
# What a deletion that was owed leaves. It may have removed a write that has yet to reach the other holder.
ERASED = VACANT + PLACEHOLDER_MARK + b" erased "
MARK_KEPT_S = 600.0
# No other key has a colon so soon after `PREFIX`.
CHUNK_PREFIX = PREFIX + b"chunk:"

_SHOWN_BYTES = 64
_MAX_LATE = 32


class _Erasing(Memcached):
    async def delete(self, channel: Channel, keys: Sequence[bytes]) -> None:
        """memcached removes the old item even if it has no room for the mark."""
        records = [key for key in keys if not key.startswith(CHUNK_PREFIX)]
        await self.overwrite(
            channel, [Write(key, _stored(ERASED + os.urandom(16), b""), MARK_KEPT_S) for key in records]
        )
        if len(records) < len(keys):
            await super().delete(channel, [key for key in keys if key.startswith(CHUNK_PREFIX)])


class Connection(BlockingPartition):
    """The server's own keys and bytes."""

    _dialect: Memcached

    def __init__(self, address: str, timeout_s: float, stamp_key: bytes, on_paid: OnPaid) -> None:
        dialect = _Erasing()
        pool = SocketPool(address, timeout_s, lambda: None, dialect)
        super().__init__(dialect, pool, [stamp_key], partial(CentralBreaker, on_paid=on_paid))
        self._late: deque[tuple[socket.socket, Asked]] = deque()

    def abandon(self, ticket: Asked) -> None:
        """Its answer is read later, since a new connection would take a slow server even longer."""
        assert ticket[0] is not None
        self._late.append((ticket[0], ticket)) if len(self._late) < _MAX_LATE else ticket[0].close()

    def ask(self, keys: Sequence[bytes]) -> Asked | None:
        while self._late:
            try:
                connection, ticket = late = self._late.popleft()
            except IndexError:
                break
            if monotonic() - ticket[3] <= self._pool.timeout_s and not readable(connection):
                self._late.appendleft(late)
                break
            self.answer(ticket)
        return super().ask(keys)

    def close(self) -> None:
        self._close_late()
        super().close()

    def after_fork(self) -> None:
        self._close_late()
        super().after_fork()

    def _close_late(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._late.pop()[0].close()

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
        self.address, self._stamp_key = address, PREFIX + stamp_key
        self._under_stamp_key: bytes | None = None

        def paid(keys: list[bytes]) -> None:
            names = [key.removeprefix(PREFIX) for key in keys]
            on_paid([*names, *generation_keys] if self._stamp_key in keys else names)

        self.raw = Connection(address, timeout_s, self._stamp_key, paid)
        self.breaker = self.raw.breaker

    def stored_keys(self, keys: Sequence[bytes]) -> list[bytes]:
        """What to ask `raw` for."""
        return [*(PREFIX + key for key in keys), self._stamp_key]

    def unstamp(self, found: Found) -> Found:
        mark = self._under_stamp_key = found.pop(self._stamp_key, None)
        stamp = _as_stamp(mark)
        return {key[len(PREFIX) :]: _shown(data, stamp) for key, data in found.items()}

    def read(self, keys: Sequence[bytes]) -> Found | None:
        found = run_sync(fetch(self.raw, self.stored_keys(keys)))
        return None if found is None else self.unstamp(found)

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        """After a lookup, which has told the stamp."""
        if not _as_stamp(mark := self._under_stamp_key):
            await self.raw.swap([Write(self._stamp_key, os.urandom(STAMP_BYTES), math.inf, mark)])
            self.read([])
        if not (stamp := _as_stamp(self._under_stamp_key)):
            self.discard([write.key for write in writes if write.expected is not None])
            return [Outcome.FAILED] * len(writes)
        stamped = [
            replace(w, key=PREFIX + w.key, data=_stored(w.data, stamp), expected=_stored(w.expected, stamp, cut=True))
            for w in writes
        ]
        return await self.raw.swap(stamped)

    async def overwrite(self, tombstones: Found, ttl_s: float) -> bool:
        return await self.raw.overwrite([Write(PREFIX + key, mark, ttl_s) for key, mark in tombstones.items()])

    async def delete(self, keys: Sequence[bytes]) -> bool:
        return await self.raw.delete([PREFIX + key for key in keys])

    def discard(self, keys: Sequence[bytes]) -> None:
        self.raw.discard([PREFIX + key for key in keys])


def vacancy() -> bytes:
    return VACANT + placeholder()


def _as_stamp(mark: bytes | None) -> bytes:
    return mark if mark and len(mark) == STAMP_BYTES else b""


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
