"""Moving a pool's entries to one of another size, while workers go on using it.

The index is gone through several times. Each pass copies the items whose slots have changed since the one before, and
removes from the new pool what those slots led to then. The last pass is made under the lock, and ends with the switch.
"""

import time
from collections.abc import Callable

from robinhood._stores.shm.anchor import POOL_ID
from robinhood._stores.shm.format import (
    BUCKET_BYTES,
    BUCKET_SLOTS,
    DUE,
    ID_SHIFT,
    ITEM,
    NUMBER_MASK,
    PLACE_MASK,
    SPLIT,
    TAG_SHIFT,
)
from robinhood._stores.shm.pool import Pool
from robinhood._stores.shm.segments import NO_TTL
from robinhood._stores.shm.victims import Survey

_BLOCK_BUCKETS = 4
_MAX_PASSES, _FEW_CHANGES = 10, 200
# The application's threads and greenlets get the processor this often.
_SLICE_S, _PAUSE_S = 0.001, 0.0005
_LOCK_RETRY_S = 0.01


class Move:
    def __init__(self, old: Pool, new: Pool, goes_on: Callable[[], bool]) -> None:
        self._old, self._new, self._goes_on = old, new, goes_on
        # The old pool's slots, as they were when they were last copied.
        self._seen = bytearray(old.shape.buckets * BUCKET_BYTES)

    def run(self) -> bool:
        """Whether the new pool has become the current one."""
        for _ in range(_MAX_PASSES):
            if self._pass(pausing=True) < _FEW_CHANGES:
                break
        while self._goes_on() and self._old.is_current():
            if self._old.anchor.try_locked(Move._switch, self):
                return True
            time.sleep(_LOCK_RETRY_S)
            self._pass(pausing=True)
        return False

    def _switch(self) -> bool:
        self._pass(pausing=False)
        if not self._old.is_current():
            return False
        self._old.anchor.words[POOL_ID] = self._new.id
        return True

    def _pass(self, pausing: bool) -> int:
        """Returns how many slots had changed."""
        data, slots_at, seen = self._old.data, self._old.shape.slots_at, self._seen
        changes, step, pause_s = 0, _BLOCK_BUCKETS * BUCKET_BYTES, time.monotonic() + _SLICE_S
        for start in range(0, len(seen), step):
            end = min(start + step, len(seen))
            if (block := data[slots_at + start : slots_at + end]) != seen[start:end]:
                changes += self._update(start // 8, memoryview(seen[start:end]).cast("Q"), memoryview(block).cast("Q"))
                seen[start:end] = block
            if pausing and time.monotonic() > pause_s:
                if not self._goes_on():
                    return 0
                time.sleep(_PAUSE_S)
                pause_s = time.monotonic() + _SLICE_S
        return changes

    def _update(self, first: int, before: memoryview, now: memoryview) -> int:
        changed = [
            (slot, was, word) for slot, (was, word) in enumerate(zip(before, now, strict=True), first) if was != word
        ]
        for slot, was, _ in changed:
            if was:
                self._forget(slot // BUCKET_SLOTS, was >> TAG_SHIFT)
        for slot, _, word in changed:
            self._copy(slot, word)
        return len(changed)

    def _forget(self, bucket: int, tag: int) -> None:
        """The item may be gone, and with it its digest. But buckets divide the digests in order, in both pools."""
        old, new, slots = self._old.shape.buckets, self._new.shape.buckets, self._new.index.slots
        first, last = bucket * new // old, min((bucket + 1) * new // old, new - 1)
        for slot, word in enumerate(slots[first * BUCKET_SLOTS : (last + 1) * BUCKET_SLOTS], first * BUCKET_SLOTS):
            if word >> TAG_SHIFT == tag:
                slots[slot] = 0

    def _copy(self, slot: int, word: int) -> None:
        old, new, number = self._old, self._new, word >> ID_SHIFT & NUMBER_MASK
        if not (at := old.index.position(word)):
            return
        _, length, expiry, digest = ITEM.unpack_from(old.data, at)
        if (size_bytes := ITEM.size + (length & ~SPLIT)) > new.segments.size_bytes or expiry <= time.monotonic():
            return
        item, owner, kind = old.data[at : at + size_bytes], old.segments.owners[number], old.segments.kinds[number]
        # An item that was copied whole, from a slot that is its own, is sure to be forgotten when that slot changes.
        if not (owner and old.index.position(word) and old.index.slot_of(digest, word & PLACE_MASK) == slot):
            return
        if digest[4:6] != (word >> TAG_SHIFT).to_bytes(2, "little"):
            return
        if not (place := new.segments.append(owner, kind & NO_TTL, item, expiry)):
            Survey(new.segments).drop(owner, 1)
            place = new.segments.append(owner, kind & NO_TTL, item, expiry)
        if place:
            new.index.link(new.index.claim(digest), digest, place, old.index.counts[slot])
        if new.segments.state[DUE]:
            new.merger.keep_up(time.perf_counter() + _SLICE_S)
