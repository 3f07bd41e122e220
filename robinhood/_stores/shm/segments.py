"""A pool's heap. A segment is free, or belongs to one partition and holds items of one kind. Writers have the lock."""

import math
import mmap
from collections import Counter
from collections.abc import Iterator
from time import monotonic

from robinhood._stores.shm.anchor import WHOLE, Anchor, Limits
from robinhood._stores.shm.census import Census
from robinhood._stores.shm.format import (
    DUE,
    ID_MASK,
    ID_SHIFT,
    MAX_SEGMENTS,
    NEVER,
    NUMBER_MASK,
    SEGMENT_COLUMNS,
    SERIAL,
    STATE_AT,
    Geometry,
)

# Owners that are no partition. Leases and generations are bookkeeping.
FREE, BOOKKEEPING = 0, 1

# A kind is a TTL class and two flags: the items have survived a merge; the segment has had its turn in this pass.
NO_TTL, MERGED, PASSED = 15, 16, 32

# A partition may leave one segment in so many of its limit partly filled. Beyond that, its kinds share segments.
_SEGMENTS_PER_OPEN = 8
_LEAST_CEILING = 2
_LONGEST_CLASS_S = 4 ** (NO_TTL - 1)


def kind_and_expiry(ttl_s: float) -> tuple[int, int]:
    """TTLs within a factor of four are of one class. A segment lasts as long as its last item, so none goes early."""
    if (expiry_s := monotonic() + ttl_s) >= NEVER - 1:
        return NO_TTL, NEVER
    return int(ttl_s).bit_length() // 2 if ttl_s < _LONGEST_CLASS_S else NO_TTL - 1, int(expiry_s) + 1


class Segments:
    def __init__(self, data: mmap.mmap, shape: Geometry, anchor: Anchor) -> None:
        self._data, self._anchor, self._heap_at = data, anchor, shape.heap_at
        self.count, self.size_bytes = shape.segments, shape.segment_bytes
        view = memoryview(data)
        self.state = view[STATE_AT : STATE_AT + 32].cast("Q")
        column: dict[str, memoryview] = {
            name: view[at : at + 8 * self.count].cast(SEGMENT_COLUMNS[name])[: self.count]  # type: ignore[call-overload]
            for name, at in shape.columns_at.items()
        }
        self.ids, self.owners, self.kinds, self.fills = (column[name] for name in ("ids", "owners", "kinds", "fills"))
        # Its place in its partition's order of eviction; its owner while it takes items; when the last one expires.
        self.orders, self.opened, self.expiries = (column[name] for name in ("orders", "opened", "expiries"))
        # The id of the segment that this process last used for each owner and kind.
        self.last: dict[tuple[int, int], int] = {}
        # What this process keeps between surveys: the second in which it last freed the expired segments, and for each
        # owner the ids of those that wait for their turn, the next one last.
        self.swept_s = -1
        self.queues: dict[int, list[int]] = {}
        self.census, self._columns_at = Census(self.owners), shape.columns_at
        self._limits: tuple[Limits, dict[int, tuple[float, float]]] = {}, {}

    def format(self) -> None:
        for number in range(self.count):
            self.ids[number] = MAX_SEGMENTS + number

    def is_sound(self) -> bool:
        numbers = [id_ & NUMBER_MASK for id_ in self.ids.tolist() if MAX_SEGMENTS <= id_ <= ID_MASK]
        return numbers == list(range(self.count)) and max(self.fills) <= self.size_bytes and self.state[SERIAL] < 2**62

    def append(self, owner: int, kind: int, item: bytes, expiry: int, order: int = 0) -> int:
        """Returns the lower bits of the item's slot, or zero if there is no room. A new segment takes `order`."""
        size_bytes, id_ = len(item), self.last.get((owner, kind), 0)
        number = id_ & NUMBER_MASK
        fill = self.fills[number]
        if self.ids[number] != id_ or self.opened[number] != owner or fill + size_bytes > self.size_bytes:
            if (number := self._open(owner, kind, size_bytes, order)) < 0:
                return 0
            id_ = self.last[owner, kind] = self.ids[number]
            fill = self.fills[number]
        at = self._heap_at + number * self.size_bytes + fill
        self._data[at : at + size_bytes] = item
        if expiry > self.expiries[number]:
            self.expiries[number] = expiry
        self.fills[number] = fill + size_bytes
        return id_ << ID_SHIFT | fill

    def free(self, number: int) -> None:
        self.opened[number] = FREE
        id_ = self.ids[number] + MAX_SEGMENTS
        self.ids[number] = id_ if id_ <= ID_MASK else MAX_SEGMENTS + number
        self.owners[number] = FREE

    def held(self) -> Counter[int]:
        """How many segments each owner has, apart from those that have expired."""
        now_s = monotonic()
        return Counter(owner for owner, expiry in zip(self.owners, self.expiries, strict=True) if expiry > now_s)

    def limits(self) -> dict[int, tuple[float, float]]:
        """Each partition's limit and ceiling, in segments."""
        if (limits := self._anchor.limits()) is not self._limits[0]:
            each = self.count / WHOLE
            scaled = {
                owner: (limit * each, max(ceiling * each // 1, _LEAST_CEILING) if ceiling < WHOLE else math.inf)
                for owner, (limit, ceiling) in limits.items()
            }
            self._limits = limits, scaled
        return self._limits[1]

    def room(self, owner: int) -> float:
        """How many more segments an owner can open."""
        held = self.census.update()
        return max(min(held[FREE], self.limits().get(owner, (0, math.inf))[1] - held[owner]), 0)

    def numbers(self, column: str, value: int) -> Iterator[int]:
        """The segments that have this value in a column of 32-bit words."""
        start, word = self._columns_at[column], value.to_bytes(4, "little")
        at = start - 1
        while (at := self._data.find(word, at + 1, start + 4 * self.count)) >= 0:
            if not at & 3:
                yield at - start >> 2

    def _open(self, owner: int, kind: int, size_bytes: int, order: int) -> int:
        """The number of an open segment with room for the item, or -1."""
        others = []
        for number in self.numbers("opened", owner):
            fits = self.fills[number] + size_bytes <= self.size_bytes
            if fits and self.kinds[number] & ~PASSED == kind:
                return number
            if fits:
                others.append(number)
            else:
                self.opened[number] = FREE
        limit = self.limits().get(owner, (self.count, 0))[0]
        if len(others) >= max(limit // _SEGMENTS_PER_OPEN, 1):
            return min(others, key=lambda other: abs((self.kinds[other] & NO_TTL) - (kind & NO_TTL)))
        self.state[DUE] = 1
        if not self.room(owner) or (number := next(self.numbers("owners", FREE), -1)) < 0:
            return -1
        self.state[SERIAL] += 1
        self.fills[number] = self.expiries[number] = 0
        self.orders[number] = order or self.state[SERIAL]
        self.kinds[number] = kind | (PASSED if order else 0)
        self.owners[number] = owner
        self.opened[number] = owner
        return number
