"""The layout of a pool, version 1. Numbers are little-endian. The accelerator reads the same layout.

    header     mark and version, the pool's id, its size, the digests' salt, the boot's id, a checksum
    state      four words: see `SERIAL`
    segments   a column for each field of `SEGMENT_COLUMNS`, with a row for each segment
    slots      buckets of 32 words: tag (16 bits), the segment's id (22), the item's offset in it (26). Zero is empty.
    counts     a byte for each slot: the item's hits since it was last merged, or `PINNED`
    heap       the segments. An item is a checksum, a length, an expiry, its key's digest, and its data.

A digest's first four bytes choose the bucket, and the next two are the tag. A segment's id is its number, below a
stamp that rises whenever it is freed, which makes all slots that lead into it stale at once.
"""

import struct
import zlib

from msgspec import Struct

from robinhood._units import KB

VERSION = 1

MARK = b"RHPOOL" + VERSION.to_bytes(2, "little")
HEADER = struct.Struct("<8sQQ16s16sI")
SALT_BYTES = 16

# How many segments have been opened; whether upkeep is due; the id of the segment being merged, and how far.
SERIAL, DUE, VICTIM, MERGED_TO = range(4)
STATE_AT, _SEGMENTS_AT = 64, 128

SEGMENT_COLUMNS = {"orders": "Q", "ids": "I", "owners": "I", "opened": "I", "fills": "I", "expiries": "I", "kinds": "I"}
MAX_SEGMENTS = 1024
NUMBER_MASK, ID_MASK, OFFSET_MASK = MAX_SEGMENTS - 1, 2**22 - 1, 2**26 - 1
ID_SHIFT, TAG_SHIFT = 26, 48
PLACE_MASK = 2**TAG_SHIFT - 1

BUCKET_SLOTS = 32
BUCKET_BYTES = 8 * BUCKET_SLOTS
MAX_COUNT, PINNED = 15, 255

DIGEST_BYTES = 12
ITEM = struct.Struct(f"<III{DIGEST_BYTES}s")
DIGEST_AT = ITEM.size - DIGEST_BYTES
# A bit of the length: the data only says where the pieces of a large value are.
SPLIT = 2**31
# Expiries are whole seconds of the monotonic clock.
NEVER = 2**32 - 1

# The index has room for a pool full of items of about 115 bytes.
BYTES_PER_SLOT = 100
_PIECES_PER_SEGMENT = 8


class Geometry(Struct, frozen=True):
    """Where the parts of a pool are. It follows from the pool's size alone."""

    size_bytes: int
    segments: int
    segment_bytes: int
    buckets: int
    columns_at: dict[str, int]
    slots_at: int
    counts_at: int
    heap_at: int
    # The most data in one item. Larger items would leave too much of a segment's end unused.
    piece_bytes: int


def geometry(size_bytes: int) -> Geometry:
    segments = min(max(size_bytes // (64 * KB), 128), MAX_SEGMENTS)
    buckets = size_bytes // (BYTES_PER_SLOT * BUCKET_SLOTS)
    columns_at, at = {}, _SEGMENTS_AT
    for name, code in SEGMENT_COLUMNS.items():
        columns_at[name], at = at, at + segments * struct.calcsize(code)
    slots_at = at + -at % BUCKET_BYTES
    counts_at = slots_at + buckets * BUCKET_BYTES
    heap_at = counts_at + buckets * BUCKET_SLOTS
    segment_bytes = (size_bytes - heap_at) // segments
    piece_bytes = segment_bytes // _PIECES_PER_SEGMENT - ITEM.size
    return Geometry(size_bytes, segments, segment_bytes, buckets, columns_at, slots_at, counts_at, heap_at, piece_bytes)


def pack_header(pool_id: int, size_bytes: int, salt: bytes, boot_id: bytes) -> bytes:
    fields = MARK, pool_id, size_bytes, salt, boot_id
    return HEADER.pack(*fields, zlib.crc32(HEADER.pack(*fields, 0)))
