"""Eviction by merging, a few items at a time, under the lock.

The items of a segment that have the most hits for their size are copied to a segment of survivors, which takes its
place in the partition's order. Their counts start again from zero. The rest go when the segment is freed.
"""

import mmap
from time import monotonic, perf_counter

from robinhood._stores.shm.format import (
    DUE,
    ID_SHIFT,
    ITEM,
    MERGED_TO,
    NEVER,
    NUMBER_MASK,
    PINNED,
    PLACE_MASK,
    SPLIT,
    VICTIM,
)
from robinhood._stores.shm.index import ABSENT, Index
from robinhood._stores.shm.segments import BOOKKEEPING, MERGED, PASSED, Segments
from robinhood._stores.shm.victims import NONE, Survey
from robinhood._units import KB

# Of the bytes merged, at most the first share survives, so that a merge frees memory. At least the second does, hit or
# not, so that a pass comes to an end and the old items have their turn again.
MOST_KEPT, LEAST_KEPT = 0.75, 0.1

# A write pays for this many times its size, which is more than is needed to free as much.
_PACE = 6
_STEP_ITEMS, _STEP_BYTES = 32, 128 * KB

# Hits for each byte, slot, position, size and expiry.
_Live = tuple[float, int, int, int, int]


class Merger:
    def __init__(self, data: mmap.mmap, segments: Segments, index: Index) -> None:
        self._data, self._segments, self._index = data, segments, index
        # What this process may still keep, and should still keep, of the bytes that it has merged.
        self._may_keep_bytes = self._should_keep_bytes = 0.0

    def keep_up(self, written_bytes: int, deadline_s: float) -> None:
        """Do a write's share of the work, and start no step after `deadline_s` of `perf_counter`."""
        segments, state, owed_bytes = self._segments, self._segments.state, _PACE * written_bytes + 1
        while owed_bytes > 0 and perf_counter() < deadline_s:
            number = state[VICTIM] & NUMBER_MASK
            if number < segments.count and segments.ids[number] == state[VICTIM]:
                owed_bytes -= self._step(number)
            elif (number := Survey(segments).to_merge()) == NONE:
                state[DUE] = 0
                return
            else:
                segments.opened[number] = state[MERGED_TO] = 0
                state[VICTIM] = segments.ids[number]

    def _step(self, number: int) -> int:
        """Returns how many bytes it went through."""
        segments = self._segments
        first, fill = segments.state[MERGED_TO], min(segments.fills[number], segments.size_bytes)
        live, offset = self._scan(number, first, fill)
        most = segments.size_bytes
        self._may_keep_bytes = min(self._may_keep_bytes + MOST_KEPT * (offset - first), most)
        self._should_keep_bytes = min(max(self._should_keep_bytes, -most) + LEAST_KEPT * (offset - first), most / 8)
        for item in sorted(live, reverse=True):
            if not self._decide(number, *item):
                return _PACE * segments.size_bytes
        segments.state[MERGED_TO] = offset
        if offset + ITEM.size > fill:
            segments.free(number)
        return offset - first

    def _scan(self, number: int, offset: int, fill: int) -> tuple[list[_Live], int]:
        """The next items that can still be read, and the offset after them."""
        start, id_bits = self._segments.start(number), self._segments.ids[number] << ID_SHIFT
        slot_of, counts, now_s = self._index.slot_of, self._index.counts, monotonic()
        live: list[_Live] = []
        stop = min(fill - ITEM.size, offset + _STEP_BYTES)
        for _ in range(_STEP_ITEMS):
            if offset > stop:
                break
            _, length, expiry, digest = ITEM.unpack_from(self._data, start + offset)
            size_bytes = ITEM.size + (length & ~SPLIT)
            if offset + size_bytes > fill:  # It is damaged, and nothing after it can be found.
                return live, fill
            if (slot := slot_of(digest, id_bits | offset)) != ABSENT:
                if expiry > now_s:
                    live.append((counts[slot] / size_bytes, slot, start + offset, size_bytes, expiry))
                else:
                    self._index.slots[slot] = 0
            offset += size_bytes
        return live, offset

    def _decide(self, number: int, worth: float, slot: int, at: int, size_bytes: int, expiry: int) -> bool:
        """Keep or evict an item. False if it is a generation or the like, and has to wait for room."""
        segments, slots, counts = self._segments, self._index.slots, self._index.counts
        owner, place = segments.owners[number], 0
        is_token = owner == BOOKKEEPING and expiry == NEVER
        if is_token or (self._may_keep_bytes if worth > 0 else self._should_keep_bytes) > 0:
            kind, item = segments.kinds[number] & ~PASSED | MERGED, self._data[at : at + size_bytes]
            place = segments.append(owner, kind, item, expiry, 0 if owner == BOOKKEEPING else segments.orders[number])
            if is_token and not place:
                return False
            self._may_keep_bytes -= size_bytes
            self._should_keep_bytes -= size_bytes
        if counts[slot] != PINNED:
            counts[slot] = 0
        slots[slot] = place and slots[slot] & ~PLACE_MASK | place
        return True
