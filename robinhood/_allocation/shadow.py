"""Shadow queues: how many misses each partition would have served with a little more memory.

Workers report every access of a sample of the keys. Each partition is modelled as an LRU cache of those keys, scaled
down by the sampling rate, and what it evicts passes through a shadow queue. All shadow queues are of one size, so
their hits compare what a byte is worth to each partition.
"""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Mapping

from robinhood._wire.reports import Access, WorkerReport

SHADOW_SHARE = 0.02
START_KEY_RATE = 1 / 8

# Past either of these the sampling rate is halved.
_MAX_KEYS = 100_000
_MAX_ACCESSES_PER_S = 5_000
_MIN_KEY_RATE = 2**-14


def is_sampled(access: Access, key_rate: float) -> bool:
    return access.key_hash < key_rate * 2**64


class _Queue:
    def __init__(self) -> None:
        self.sizes: OrderedDict[int, int] = OrderedDict()
        self.total_bytes = 0

    def push(self, key: int, size_bytes: int) -> None:
        self.sizes[key] = size_bytes
        self.total_bytes += size_bytes

    def take(self, key: int) -> int:
        """Remove a key, and return its size: zero if it was not there."""
        size_bytes = self.sizes.pop(key, 0)
        self.total_bytes -= size_bytes
        return size_bytes

    def trim(self, capacity_bytes: float) -> list[tuple[int, int]]:
        evicted = []
        while self.total_bytes > capacity_bytes:
            evicted.append(self.sizes.popitem(last=False))
            self.total_bytes -= evicted[-1][1]
        return evicted


class ShadowQueues:
    def __init__(self, budget_bytes: int) -> None:
        self.key_rate = START_KEY_RATE
        self._shadow_bytes = SHADOW_SHARE * budget_bytes
        # For each partition, the keys that it holds and those in its shadow.
        self._queues: defaultdict[str, tuple[_Queue, _Queue]] = defaultdict(lambda: (_Queue(), _Queue()))
        self._accesses = 0

    def hits(self, report: WorkerReport, homes: Mapping[str, tuple[str, float]]) -> dict[str, int]:
        """Each backend's shadow hits, scaled up to all keys. `homes` has its partition and that partition's limit."""
        if report.key_rate < self.key_rate:
            return {}
        hits: Counter[str] = Counter()
        for access in report.accesses:
            if access.backend in homes and is_sampled(access, self.key_rate):
                self._accesses += 1
                hits[access.backend] += self._touch(access, *homes[access.backend])
        return {backend: round(count / self.key_rate) for backend, count in hits.items() if count}

    def end_round(self, interval_s: float) -> None:
        queues = [queue for pair in self._queues.values() for queue in pair]
        busy = self._accesses > _MAX_ACCESSES_PER_S * interval_s or sum(len(q.sizes) for q in queues) > _MAX_KEYS
        self._accesses = 0
        if busy and self.key_rate > _MIN_KEY_RATE:
            self.key_rate /= 2
            for queue in queues:
                for key in [key for key in queue.sizes if key >= self.key_rate * 2**64]:
                    queue.take(key)

    def _touch(self, access: Access, partition: str, limit_bytes: float) -> bool:
        held, shadow = self._queues[partition]
        shadow_bytes = shadow.take(access.key_hash)
        held_bytes = held.take(access.key_hash)
        if (size_bytes := access.size_bytes or held_bytes or shadow_bytes) > 0:
            held.push(access.key_hash, size_bytes)
        for key, evicted_bytes in held.trim(limit_bytes * self.key_rate):
            shadow.push(key, evicted_bytes)
        shadow.trim(self._shadow_bytes * self.key_rate)
        return shadow_bytes > 0
