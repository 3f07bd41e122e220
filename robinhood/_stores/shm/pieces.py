"""Values that are too large for one item.

Each piece is an item under a name of its own, and the key's item, the head, is written last. The pieces' names hold a
random id, so two values never mix. A value of which any piece has been evicted is absent.
"""

import os
import struct
from collections.abc import Iterator

from robinhood._stores.shm.index import Index

# The id, and the number of pieces.
_HEAD = struct.Struct("<16sI")


def split(name: bytes, data: bytes, piece_bytes: int) -> tuple[bytes, Iterator[tuple[bytes, bytes]]]:
    """The head's data, and each piece's name and data."""
    starts = range(0, len(data), piece_bytes)
    head = _HEAD.pack(os.urandom(16), len(starts))
    return head, ((piece, data[at : at + piece_bytes]) for piece, at in zip(names(name, head), starts, strict=True))


def names(name: bytes, head: bytes) -> Iterator[bytes]:
    # No other name has a space in it.
    id_, count = _HEAD.unpack(head)
    return (b"%b %b %d" % (name, id_, number) for number in range(count))


def join(index: Index, name: bytes, head: bytes) -> bytes | None:
    if len(head) != _HEAD.size:
        return None
    parts = []
    for piece in names(name, head):
        if (data := index.get(piece)) is None:
            return None
        parts.append(data)
    return b"".join(parts)


def first(index: Index, name: bytes, head: bytes) -> bytes | None:
    return index.get(next(names(name, head), b"")) if len(head) == _HEAD.size else None
