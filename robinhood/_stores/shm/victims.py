"""Which segment gives up its memory next.

Any partition may take a free segment, so idle memory is lent out by itself. When few are free, the partition that is
furthest over its limit pays. Its segments take turns from the oldest to the newest, and then the next pass begins.
"""

import math
from collections.abc import Callable
from heapq import heapify, heappop, heapreplace
from time import monotonic

from robinhood._stores.shm.format import NUMBER_MASK, SERIAL
from robinhood._stores.shm.segments import BOOKKEEPING, FREE, MERGED, NO_TTL, PASSED, Segments

NONE = -1

# Merging starts when fewer segments are free than so many and this share, so that writes have room while it lasts.
_RESERVE, _RESERVE_SHARE = 3, 1 / 256
# A pass leaves out this share of a partition, the newest, whose items have had no time to be read.
YOUNG_SHARE = 0.05
# Leases that survived a merge are looked at again once this share of the pool has been written.
_LEASES_WAIT_SHARE = 1 / 8
# A partition with no limit counts as out of use, and goes first, once this share has been written without it.
_RECENT_SHARE = 1 / 2
_MOST_BOOKKEEPING_SHARE = 1 / 4
# Under a lower ceiling there is no room to merge in, and whole segments are dropped.
_LEAST_MERGED_CEILING = 6
_MOST_EXPIRED_AT_ONCE = 128
# So many segments are looked at for each that is dropped, before they are dropped unseen.
_REPRIEVES = 4
# Searching for so few segments is quicker than going through all.
_FEW_SEGMENTS = 64


def reserve(segments: int) -> int:
    return _RESERVE + int(_RESERVE_SHARE * segments)


class Survey:
    """One look at all segments, under the lock. It frees those that have expired."""

    def __init__(self, segments: Segments) -> None:
        self._segments, self._limits = segments, segments.limits()
        self._owners = owners = segments.owners
        if (now_s := int(monotonic())) != segments.swept_s:
            expired = [n for n, expiry in enumerate(segments.expiries.tolist()) if expiry <= now_s and owners[n]]
            for number in expired[:_MOST_EXPIRED_AT_ONCE]:
                segments.free(number)
            if len(expired) <= _MOST_EXPIRED_AT_ONCE:
                segments.swept_s = now_s
        self._held = segments.census.update().copy()
        self._free = self._held.pop(FREE, 0)
        self._recent: set[int] | None = None

    def to_merge(self) -> int:
        if (number := self._old_leases()) != NONE:
            return number
        for owner, (_, ceiling) in self._limits.items():
            if self._held[owner] > (ceiling - 2 if ceiling >= _LEAST_MERGED_CEILING else ceiling):
                return self._next(owner)
        return self._next(self._payer()) if self._free < reserve(self._segments.count) else NONE

    def drop(self, owner: int, wanted: int, spare: Callable[[int], bool]) -> None:
        """Merging has not kept up. Free segments with all that is in them, until `owner` can open `wanted` more.

        `spare` may give a segment another pass.
        """
        held, ceiling = self._held, self._limits.get(owner, (0, math.inf))[1]
        wanted = min(wanted, int(min(ceiling, self._segments.count)))
        # The writer pays as if it had them already.
        held[owner] += wanted
        payers, reprieves = [(-self._excess(each), each) for each in held], _REPRIEVES * (wanted + 2)
        heapify(payers)
        while payers and (held[owner] > ceiling or self._free <= wanted):
            payer = owner if held[owner] > ceiling else payers[0][1]
            if (number := self._next(payer)) == NONE:
                if payer != payers[0][1]:
                    return
                heappop(payers)
            elif (reprieves := reprieves - 1) < 0 or not spare(number):
                self._segments.free(number)
                held[payer] -= 1
                self._free += 1
                heapreplace(payers, (-self._excess(payers[0][1]), payers[0][1]))

    def _payer(self) -> int:
        return max(self._held, key=self._excess, default=FREE)

    def _excess(self, owner: int) -> float:
        held = self._held[owner]
        if owner == BOOKKEEPING:
            return math.inf if held > _MOST_BOOKKEEPING_SHARE * self._segments.count else -1
        if owner in self._limits:
            limit = self._limits[owner][0]
        elif self._is_recent(owner):
            # The controller has yet to hear of this partition, or there is no controller.
            limit = self._segments.count / len(self._held)
        else:
            return held * self._segments.count
        # Its last segment is only partly filled.
        return held and (held - 0.99) / (limit + 0.01)

    def _is_recent(self, owner: int) -> bool:
        if self._recent is None:
            segments = self._segments
            since = segments.state[SERIAL] - _RECENT_SHARE * segments.count
            self._recent = {its for its, order in zip(self._owners, segments.orders, strict=True) if order > since}
        return owner in self._recent

    def _old_leases(self) -> int:
        """Nearly all leases are dead soon after they were written, so merging them frees memory for nothing."""
        segments = self._segments
        waited = segments.state[SERIAL] - _LEASES_WAIT_SHARE * segments.count
        for number in segments.numbers("owners", BOOKKEEPING):
            if not segments.opened[number] and (
                not segments.kinds[number] & MERGED or segments.orders[number] < waited
            ):
                return number
        return NONE

    def _next(self, owner: int) -> int:
        ids, queue = self._segments.ids, self._segments.queues.setdefault(owner, [])
        while queue and not self._waits(queue[-1], owner):
            queue.pop()
        if not queue:
            turns = self._turns(owner)
            queue += [ids[number] & ~NUMBER_MASK | number for number in reversed(turns)]
        return queue[-1] & NUMBER_MASK if queue else NONE

    def _waits(self, id_: int, owner: int) -> bool:
        segments, number = self._segments, id_ & NUMBER_MASK
        return segments.ids[number] == id_ and self._owners[number] == owner and not segments.kinds[number] & PASSED

    def _turns(self, owner: int) -> list[int]:
        """The segments that have yet to have their turn in this pass, oldest first."""
        segments, kinds = self._segments, self._segments.kinds
        if self._held[owner] < _FEW_SEGMENTS:
            own = list(segments.numbers("owners", owner))
        else:
            own = [number for number, its in enumerate(self._owners.tolist()) if its == owner]
        if owner == BOOKKEEPING:
            # Losing a generation would cost all of its backend's entries.
            own = [number for number in own if kinds[number] & NO_TTL != NO_TTL] or own
        own.sort(key=(segments.orders if len(own) < _FEW_SEGMENTS else segments.orders.tolist()).__getitem__)
        old = own[: len(own) - int(YOUNG_SHARE * len(own))]
        if waiting := [number for number in old if not kinds[number] & PASSED]:
            return waiting
        for number in own:
            kinds[number] &= ~PASSED
        return old
