"""Eviction by merging, a few items at a time, under the lock.

The items of a segment that have the most hits for their size are copied to a segment of survivors, which takes its
place in the partition's order. Their counts start again from zero. The rest go when the segment is freed.
"""

import mmap
from time import monotonic, perf_counter

from robinhood._stores.shm.format import (
    DUE,
    ITEM,
    MERGED_TO,
    NEVER,
    NUMBER_MASK,
    PLACE_MASK,
    VICTIM,
)
from robinhood._stores.shm.index import Index, Scan
from robinhood._stores.shm.segments import BOOKKEEPING, MERGED, PASSED, Segments
from robinhood._stores.shm.victims import NONE, Survey
from robinhood._units import KB

# At least this share of the bytes survives, hit or not, so that a pass comes to an end and old items have their turn.
LEAST_KEPT = 0.05
# At most this share does while the partition has no room left, so that merging frees memory.
_MOST_KEPT_IN_NEED = 0.5
# One hit saves an item of up to so many times the mean size of its neighbours.
_SIZE_PER_HIT = 2

# A segment with so few items is not worth copying if this share of it would survive.
_FEW_ITEMS, _HOT_SHARE = 24, 0.75

_STEP_ITEMS, _STEP_BYTES = 32, 128 * KB


class Merger:
    def __init__(self, data: mmap.mmap, segments: Segments, index: Index, scan: Scan) -> None:
        self._data, self._segments, self._index, self._scan = data, segments, index, scan
        # What this process has yet to keep of the bytes that it has merged, to reach `LEAST_KEPT`.
        self._owed_bytes = 0.0

    def keep_up(self, deadline_s: float) -> None:
        """Merge until enough is free, but start no step after `deadline_s` of `perf_counter`."""
        segments, state, in_need = self._segments, self._segments.state, None
        while perf_counter() < deadline_s:
            number = state[VICTIM] & NUMBER_MASK
            if number < segments.count and segments.ids[number] == state[VICTIM]:
                in_need = not segments.room(segments.owners[number]) if in_need is None else in_need
                if not self._step(number, in_need):
                    return
            elif (number := Survey(segments).to_merge()) == NONE:
                state[DUE] = 0
                return
            elif not self._spare(number, _HOT_SHARE):
                segments.opened[number] = state[MERGED_TO] = 0
                state[VICTIM], in_need = segments.ids[number], None

    def make_room(self, owner: int, segments: int) -> None:
        Survey(self._segments).drop(owner, segments, self._spare)

    def _spare(self, number: int, hot_share: float = 0.0) -> bool:
        """Give a segment of a few large items another pass where it is, if more than this share of it has been hit."""
        segments = self._segments
        fill = min(segments.fills[number], segments.size_bytes)
        live, offset = self._scan(number, 0, fill, fill, _FEW_ITEMS, monotonic())
        if offset + ITEM.size <= fill or segments.owners[number] == BOOKKEEPING:
            return False
        if sum(size_bytes for worth, _, _, size_bytes, _ in live if worth) <= hot_share * segments.size_bytes:
            return False
        for _, slot, *_ in live:
            self._index.counts[slot] = 0
        segments.kinds[number] |= PASSED
        return True

    def _step(self, number: int, in_need: bool) -> bool:
        """False if it met a generation or the like, which has to wait until there is room to keep it."""
        segments, slots, counts = self._segments, self._index.slots, self._index.counts
        owner, kind = segments.owners[number], segments.kinds[number] & ~PASSED | MERGED
        order = 0 if owner == BOOKKEEPING else segments.orders[number]
        first, fill = segments.state[MERGED_TO], min(segments.fills[number], segments.size_bytes)
        live, offset = self._scan(number, first, fill, first + _STEP_BYTES, _STEP_ITEMS, monotonic())
        least_worth = len(live) / (_SIZE_PER_HIT * sum(item[3] for item in live) or 1)
        left_bytes = (offset - first) * (_MOST_KEPT_IN_NEED if in_need else 1)
        self._owed_bytes = max(self._owed_bytes, -segments.size_bytes / 8) + LEAST_KEPT * (offset - first)
        for worth, slot, at, size_bytes, expiry in sorted(live, reverse=True):
            is_token, place = owner == BOOKKEEPING and expiry == NEVER, 0
            if is_token or self._owed_bytes > 0 or (worth >= least_worth and left_bytes > 0):
                place = segments.append(owner, kind, self._data[at : at + size_bytes], expiry, order)
                if is_token and not place:
                    return False
                left_bytes -= size_bytes
                self._owed_bytes -= size_bytes
            if owner != BOOKKEEPING:
                counts[slot] = 0
            slots[slot] = place and slots[slot] & ~PLACE_MASK | place
        self._owed_bytes = min(self._owed_bytes, segments.size_bytes / 8)
        segments.state[MERGED_TO] = offset
        if offset + ITEM.size > fill:
            segments.free(number)
            segments.state[VICTIM] = 0
        return True
