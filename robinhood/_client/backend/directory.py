"""The names of a pool's discovered partitions.

A segment records only its owner's id. This list, an item of the pool, lets any worker tell whose entry it has hit. It
also bounds the number of partitions, however many names the workers come across.
"""

import os
from time import monotonic

from robinhood._stores.shm.index import ABSENT
from robinhood._stores.shm.partition import SharedPartition
from robinhood._stores.shm.store import SharedStore, owner_id

MAX_PARTITIONS = 64

# No entry's name has a space in it.
_KEY = b" partitions"
# Each partition leaves a segment or two partly filled.
_SEGMENTS_EACH = 8
_PRUNE_PERIOD_S = 1.0


class Directory:
    def __init__(self, store: SharedStore, partition: SharedPartition) -> None:
        self._store, self._partition = store, partition
        self._last: tuple[bytes | None, dict[int, str]] = None, {}
        self._prune_due_s = 0.0

    def owner_of(self, name: bytes) -> int:
        """The id of the partition that an entry is in, or zero."""
        if (pool := self._store.pool) is None or (number := pool.index.segment_of(name)) == ABSENT:
            return 0
        return pool.segments.owners[number]

    def name(self, owner: int) -> str | None:
        return self._last[1].get(owner) or self._read()[1].get(owner)

    def enter(self, partition: str) -> bool:
        """Whether the partition is in the list, or could be added."""
        data, known = self._read()
        if owner_id(partition) in known:
            return True
        if (pool := self._store.pool) is None:
            return False
        names, most = list(known.values()), min(pool.shape.segments // _SEGMENTS_EACH, MAX_PARTITIONS)
        if len(names) >= most and monotonic() >= self._prune_due_s:
            self._prune_due_s = monotonic() + _PRUNE_PERIOD_S
            names = [name for name, used_bytes in self._store.used_bytes(names).items() if used_bytes]
        # A swap compares beginnings, so the first line is a stamp.
        longer = "\n".join([os.urandom(8).hex(), *names, partition]).encode()
        fits = len(names) < most and len(longer) <= pool.shape.piece_bytes
        return fits and self._partition.try_swap(_KEY, longer, data)

    def _read(self) -> tuple[bytes | None, dict[int, str]]:
        data, last = (self._partition.ask([_KEY]) or {}).get(_KEY), self._last
        if data != last[0]:
            last = self._last = data, {owner_id(name): name for name in (data or b"").decode().splitlines()[1:]}
        return last
