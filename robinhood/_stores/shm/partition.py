"""One partition of a pool. All share the index, so which one is used matters only when a value is stored."""

import math
import struct
from collections.abc import Awaitable, Callable, Iterable, Sequence
from itertools import islice
from time import monotonic
from zlib import crc32

from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import Found, NoRoomLog, Outcome, Skim, Write
from robinhood._stores.shm import files, pieces
from robinhood._stores.shm.format import DUE, SPLIT
from robinhood._stores.shm.segments import BOOKKEEPING, kind_and_expiry
from robinhood._stores.shm.store import SharedStore, owner_id
from robinhood._stores.shm.writer import ANYTHING, Batch, Change, prepare

# Deleting this key invalidates every entry in the pool. No other has a space at its start.
EVERYTHING = b" everything"

# The lock is let go for a moment after so many changes, or bytes of pieces.
_GROUP, _GROUP_BYTES = 64, 2**19
# Most holders are done within microseconds. A waiter tries again after a tenth of its wait so far, within these bounds.
_SPIN_S, _MIN_PAUSE_S, _MAX_PAUSE_S = 0.00005, 0.00002, 0.002

Sleep = Callable[[float], Awaitable[None]]


class SharedPartition:
    def __init__(self, store: SharedStore, name: str, sleep: Sleep) -> None:
        self._store, self._owner, self._sleep = store, owner_id(name), sleep
        self._no_room = NoRoomLog(f"the partition {name!r}")

    def ask(self, keys: Sequence[bytes]) -> Found | None:
        pool = self._store.current()
        return None if pool is None else pool.read(keys)

    def answer(self, ticket: Found | None, skim: Skim | None = None) -> Found | None:
        return ticket

    async def answer_async(self, ticket: Found | None) -> Found | None:
        return ticket

    async def set(self, writes: Sequence[Write]) -> list[Outcome]:
        outcomes = self._write_at_once(writes, conditional=False)
        if len(outcomes) < len(writes):
            outcomes += await self._write(writes[len(outcomes) :], conditional=False)
        return outcomes

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        outcomes = self._write_at_once(writes, conditional=True)
        if len(outcomes) < len(writes):
            outcomes += await self._write(writes[len(outcomes) :], conditional=True)
            self._void([write for write, outcome in zip(writes, outcomes, strict=True) if outcome is Outcome.FAILED])
        return outcomes

    async def delete(self, keys: Sequence[bytes]) -> bool:
        if EVERYTHING in keys:
            return self._store.fence_all()
        batch = Batch()
        await self._run(batch, [prepare(key, None, 0, self._owner, ANYTHING) for key in keys], _GROUP)
        return self._store.fence(map(crc32, keys[len(batch.outcomes) :]))

    def discard(self, keys: Sequence[bytes]) -> None:
        batch = Batch()
        batch.changes = [prepare(key, None, 0, self._owner, ANYTHING) for key in keys]
        if not self._attempt(batch):
            self._store.fence(map(crc32, keys))

    def try_swap(self, key: bytes, data: bytes, expected: bytes | None) -> bool:
        """Store lasting bookkeeping of one item, if that takes no wait."""
        batch = Batch()
        batch.changes = [prepare(key, data, math.inf, BOOKKEEPING, expected)]
        return self._attempt(batch) and batch.outcomes == [Outcome.STORED]

    def write_now(
        self, key: bytes, data: bytes | None, ttl_s: float, expected: object, pinned: bool, owner: int = 0
    ) -> bool | None:
        """Whether the key held what was expected, if the accelerator can make the write. Upkeep is not for it to do."""
        store = self._store
        if (pool := store.pool) is None or pool.table is None or (pool.segments.state[DUE] and not pinned):
            return None
        if len(data or b"") > pool.shape.piece_bytes or (fd := pool.anchor.accelerators_fd()) < 0:
            return None
        owner = BOOKKEEPING if pinned else owner or self._owner
        kind, expiry = kind_and_expiry(ttl_s)
        store.has_written = True
        segment_id = pool.segments.last.get((owner, kind), 0)
        made: bool | None = pool.table.write(fd, key, data, expected, owner, segment_id, expiry)
        if made is not None:
            store.is_stuck = False
        return made

    def _write_at_once(self, writes: Sequence[Write], conditional: bool) -> list[Outcome]:
        """The first of the writes, for as long as the accelerator can make them."""
        outcomes = []
        for write in writes:
            expected = write.expected if conditional else ANYTHING
            made = self.write_now(write.key, write.data, write.ttl_s, expected, write.pinned, write.owner)
            if made is None:
                break
            outcomes.append(Outcome.STORED if made else Outcome.CONFLICT)
        return outcomes

    async def _write(self, writes: Sequence[Write], conditional: bool) -> list[Outcome]:
        if (pool := self._store.current()) is None:
            return [Outcome.FAILED] * len(writes)
        batch, changes, refused, piece_bytes = Batch(), [], [], pool.shape.piece_bytes
        if writes[0].pinned:
            # A lease is followed by a value or a delete, so a miss would otherwise spend twice the time on upkeep.
            batch.upkeep_s = 0
        elif len(writes) > 1 or len(writes[0].data or b"") > 2 * piece_bytes:
            batch.upkeep_s *= 2
        for position, write in enumerate(writes):
            data, expected, flags = write.data, write.expected if conditional else ANYTHING, 0
            owner = BOOKKEEPING if write.pinned else write.owner or self._owner
            if data is not None and len(data) > piece_bytes:
                owner, flags = write.owner or self._owner, SPLIT
                data = await self._write_pieces(batch, write, owner, piece_bytes)
                if data is None:
                    refused.append(position)
                    continue
            changes.append(prepare(write.key, data, write.ttl_s, owner, expected, flags))
        batch.changes, batch.left_bytes = changes, 0
        if len(changes) > _GROUP or not self._attempt(batch):
            await self._run(batch, changes, _GROUP)
        outcomes = batch.outcomes
        if len(outcomes) < len(changes):
            return _in_order(outcomes + [Outcome.FAILED] * (len(changes) - len(outcomes)), refused)
        return self._no_room.note(writes, _in_order(outcomes, refused) if refused else outcomes)

    def _void(self, failed: Sequence[Write]) -> None:
        """A lease that could not be replaced or removed would keep other workers waiting after its load has ended."""
        if failed and (self._store.is_stuck or files.interrupts_a_write()):
            ending = [write for write in failed if write.expected is not None and (write.fenced or write.data is None)]
            found = self.ask([write.key for write in ending]) or {}
            self._store.fence(crc32(w.key) for w in ending if found.get(w.key, b"").startswith(w.expected or b""))

    async def _write_pieces(self, batch: Batch, write: Write, owner: int, piece_bytes: int) -> bytes | None:
        """Returns the data of the head, or None if they could not all be stored."""
        assert write.data is not None
        if len(write.data) > self._store.largest_value_bytes(owner):
            return None
        batch.left_bytes = len(write.data)
        head, parts = pieces.split(write.key, write.data, piece_bytes)
        changes = (prepare(name, data, write.ttl_s, owner, ANYTHING) for name, data in parts)
        done = await self._run(batch, changes, min(max(_GROUP_BYTES // piece_bytes, 1), _GROUP))
        outcomes, batch.outcomes = batch.outcomes, []
        return head if done and Outcome.FAILED not in outcomes else None

    async def _run(self, batch: Batch, changes: Iterable[Change], group: int) -> bool:
        """Make the changes a group at a time. False if some were left, because the lock was not to be had."""
        changes, is_first = iter(changes), True
        while some := list(islice(changes, group)):
            if not is_first:
                await self._sleep(_MIN_PAUSE_S)
            batch.changes, is_first = some, False
            if not self._attempt(batch) and not await self._wait(batch):
                return False
        return True

    async def _wait(self, batch: Batch) -> bool:
        store, start_s = self._store, monotonic()
        if files.interrupts_a_write():
            return False
        while store.is_worth_waiting_for():
            if (waited_s := monotonic() - start_s) > store.patience_s:
                store.give_up()
                break
            if waited_s > _SPIN_S:
                await self._sleep(min(max(waited_s / 10, _MIN_PAUSE_S), _MAX_PAUSE_S))
            if self._attempt(batch):
                return True
        return False

    def _attempt(self, batch: Batch) -> bool:
        store = self._store
        store.has_written = True
        if (pool := store.current()) is None:
            return False
        batch.pool, before = pool, len(batch.outcomes)
        try:
            if not pool.anchor.try_locked(Batch.apply, batch):
                return False
        except (OSError, ValueError, IndexError, struct.error) as error:
            raise_if_interruption(error)
            del batch.outcomes[before:]
            store.note_failure(pool, error)
            return False
        store.is_stuck = False
        return True


def _in_order(outcomes: list[Outcome], refused: list[int]) -> list[Outcome]:
    for position in refused:
        outcomes.insert(position, Outcome.FAILED)
    return outcomes
