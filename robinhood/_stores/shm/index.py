"""A pool's hash index. `get` needs no lock; whatever changes a slot does."""

import mmap
import struct
from collections.abc import Callable
from hashlib import blake2b
from zlib import crc32

from robinhood._stores.shm.anchor import FENCE_MASK, Anchor
from robinhood._stores.shm.format import (
    BUCKET_BYTES,
    BUCKET_SLOTS,
    DIGEST_AT,
    DIGEST_BYTES,
    ID_MASK,
    ID_SHIFT,
    ITEM,
    MAX_COUNT,
    NUMBER_MASK,
    OFFSET_MASK,
    SPLIT,
    TAG_SHIFT,
    Geometry,
)
from robinhood._stores.shm.segments import Segments

ABSENT = -1

# Of an item that can still be read: its hits for each byte, its slot, its position, its size and its expiry.
Live = tuple[float, int, int, int, int]
Scan = Callable[[int, int, int, int, int, float], tuple[list[Live], int]]

_unpack_home = struct.Struct("<IH").unpack_from
_unpack_item, _ITEM_BYTES = ITEM.unpack_from, ITEM.size
_TAG_AT = TAG_SHIFT // 8


class Head(bytes):
    """The data of an item that stands for a value in pieces."""


def checksum(name_crc: int, length: int, data: bytes) -> int:
    """An item's, before its fence is added."""
    return crc32(data, name_crc ^ length)


class Index:
    def __init__(self, data: mmap.mmap, shape: Geometry, segments: Segments, anchor: Anchor, salt: bytes) -> None:
        self._data, self._find, self._fences = data, data.find, anchor.fences
        self._slots_at, self._buckets, self._heap_at = shape.slots_at, shape.buckets, shape.heap_at
        self._ids, self._fills = segments.ids, segments.fills
        self._segments, self._segment_bytes = segments.count, segments.size_bytes
        view = memoryview(data)
        self.slots = view[shape.slots_at : shape.counts_at].cast("Q")
        self.counts = view[shape.counts_at : shape.heap_at]
        self._new_hash = blake2b(digest_size=DIGEST_BYTES, salt=salt).copy

    def digest(self, name: bytes) -> bytes:
        hasher = self._new_hash()
        hasher.update(name)
        return hasher.digest()

    def get(self, name: bytes) -> bytes | None:
        """The item's data. Counts a hit."""
        digest, name_crc = self.digest(name), crc32(name)
        start = self._slots_at + (_unpack_home(digest)[0] * self._buckets >> 32) * BUCKET_BYTES
        tag, end = digest[4:6], start + BUCKET_BYTES
        at = self._find(tag, start, end)
        while at >= 0:
            if at & 7 == _TAG_AT:
                slot = at - self._slots_at >> 3
                word = self.slots[slot]
                if (data := self.read(word, digest, name_crc, self._fences[name_crc & FENCE_MASK])) is not None:
                    # A writer may have the slot by now, and its item then gets the credit.
                    if (count := self.counts[slot]) < MAX_COUNT:
                        self.counts[slot] = count + 1
                    return data
                if self.slots[slot] != word:
                    continue
            at = self._find(tag, at + 1, end)
        return None

    def segment_of(self, name: bytes) -> int:
        """The number of the segment that seems to hold the item, or `ABSENT`. Nothing is verified or counted."""
        digest = self.digest(name)
        start = self._slots_at + (_unpack_home(digest)[0] * self._buckets >> 32) * BUCKET_BYTES
        at = start - 1
        while (at := self._find(digest[4:6], at + 1, start + BUCKET_BYTES)) >= 0:
            if at & 7 == _TAG_AT and self.position(word := self.slots[at - self._slots_at >> 3]):
                return word >> ID_SHIFT & NUMBER_MASK
        return ABSENT

    def position(self, word: int) -> int:
        """Where in the pool a slot leads, or zero if it is empty or stale."""
        number, offset = word >> ID_SHIFT & NUMBER_MASK, word & OFFSET_MASK
        if (
            number < self._segments
            and self._ids[number] == word >> ID_SHIFT & ID_MASK
            and offset + _ITEM_BYTES <= self._fills[number] <= self._segment_bytes
        ):
            return self._heap_at + number * self._segment_bytes + offset
        return 0

    def read(self, word: int, digest: bytes, name_crc: int, fence: int) -> bytes | None:
        """The data that a slot leads to, if it is whole, is this key's, and was written under this fence."""
        if not (at := self.position(word)):
            return None
        stored, length, _, its_digest = _unpack_item(self._data, at)
        if its_digest != digest or length & ~SPLIT > self._segment_bytes:
            return None
        data = self._data[at + _ITEM_BYTES : at + _ITEM_BYTES + (length & ~SPLIT)]
        if crc32(data, name_crc ^ length) ^ fence != stored:
            return None
        if self._ids[word >> ID_SHIFT & NUMBER_MASK] != word >> ID_SHIFT & ID_MASK:
            return None
        return Head(data) if length & SPLIT else data

    def claim(self, digest: bytes) -> int:
        """The key's slot, or `ABSENT`.

        Clears the stale slots that have its tag. One of them could lead to this key again once its stamp came round.
        """
        start = self._slots_at + (_unpack_home(digest)[0] * self._buckets >> 32) * BUCKET_BYTES
        tag, end, own = digest[4:6], start + BUCKET_BYTES, ABSENT
        at = self._find(tag, start, end)
        while at >= 0:
            if at & 7 == _TAG_AT:
                slot = at - self._slots_at >> 3
                place = self.position(self.slots[slot])
                other = self._data[place + DIGEST_AT : place + _ITEM_BYTES] if place else b""
                if other == digest and own == ABSENT:
                    own = slot
                elif other == digest or other[4:6] != tag:
                    self.slots[slot] = 0
            at = self._find(tag, at + 1, end)
        return own

    def link(self, slot: int, digest: bytes, place: int, count: int) -> int:
        """Make the key's slot, which `claim` returned, lead to an item. This store is what readers see of a write."""
        home, tag = _unpack_home(digest)
        if slot == ABSENT:
            slot = self._vacate((home * self._buckets >> 32) * BUCKET_SLOTS, tag)
        self.counts[slot] = count
        self.slots[slot] = tag << TAG_SHIFT | place
        return slot

    def slot_of(self, digest: bytes, place: int) -> int:
        """The slot that leads to this very item. `ABSENT` if it has been replaced, deleted or displaced."""
        home, tag = _unpack_home(digest)
        start = self._slots_at + (home * self._buckets >> 32) * BUCKET_BYTES
        at = self._find((tag << TAG_SHIFT | place).to_bytes(8, "little"), start, start + BUCKET_BYTES)
        return ABSENT if at & 7 else at - self._slots_at >> 3

    def scan(self, number: int, offset: int, fill: int, stop: int, items: int, now_s: float) -> tuple[list[Live], int]:
        """Look up so many of a segment's items from `offset` to `stop`, and unlink those that have expired.

        Returns the others, and the offset to go on from.
        """
        start, id_bits = self._heap_at + number * self._segment_bytes, (self._ids[number] & ID_MASK) << ID_SHIFT
        slot_of, counts, stop = self.slot_of, self.counts, min(stop, fill - _ITEM_BYTES)
        live: list[Live] = []
        for _ in range(items):
            if offset > stop:
                break
            _, length, expiry, digest = _unpack_item(self._data, start + offset)
            size_bytes = _ITEM_BYTES + (length & ~SPLIT)
            if offset + size_bytes > fill:  # It is damaged, and nothing after it can be found.
                return live, fill
            if (slot := slot_of(digest, id_bits | offset)) != ABSENT:
                if expiry > now_s:
                    live.append((counts[slot] / size_bytes, slot, start + offset, size_bytes, expiry))
                else:
                    self.slots[slot] = 0
            offset += size_bytes
        return live, offset

    def _vacate(self, first: int, tag: int) -> int:
        """An empty or stale slot of a bucket, or else one of the least used."""
        words = self.slots[first : first + BUCKET_SLOTS].tolist()
        if 0 in words:
            return first + words.index(0)
        if stale := [slot for slot, word in enumerate(words, first) if not self.position(word)]:
            for slot in stale:
                self.slots[slot] = 0
            return stale[0]
        counts = bytes(self.counts[first : first + BUCKET_SLOTS])
        return first + (counts + counts).index(min(counts), tag % BUCKET_SLOTS) % BUCKET_SLOTS
