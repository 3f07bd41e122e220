"""S3-FIFO (Yang et al., SOSP 2023).

A new key waits in a small queue, a tenth of the space. If it has been read twice by the time it reaches the end, it
moves to the main queue. Otherwise it is evicted and remembered as a ghost, and a ghost that returns goes straight to
main. Main is a CLOCK: each read, up to three, buys a key one more trip round.
"""

from collections import OrderedDict
from collections.abc import Hashable

from robinhood._eviction.base import Eviction

SMALL_SHARE = 0.1
MAX_READS = 3


class S3Fifo(Eviction):
    reads_to_promote = 2

    def __init__(self, capacity_bytes: int) -> None:
        super().__init__(capacity_bytes)
        self._small: OrderedDict[Hashable, int] = OrderedDict()
        self._main: OrderedDict[Hashable, int] = OrderedDict()
        self._small_bytes = 0
        # Ghosts stand for as many bytes as main can hold.
        self._ghosts: OrderedDict[Hashable, int] = OrderedDict()
        self._ghost_bytes = 0
        self._returning = False

    def hit(self, key: Hashable) -> None:
        queue = self._main if key in self._main else self._small
        if queue[key] < MAX_READS:
            queue[key] += 1

    def _expect(self, key: Hashable) -> None:
        self._returning = key in self._ghosts
        self._ghost_bytes -= self._ghosts.pop(key, 0)

    def _admit(self, key: Hashable) -> None:
        if self._returning:
            self._main[key] = 0
        else:
            self._small[key] = 0
            self._small_bytes += self._sizes[key]

    def _unlink(self, key: Hashable) -> None:
        if self._main.pop(key, None) is None:
            del self._small[key]
            self._small_bytes -= self._sizes[key]

    def _victim(self) -> Hashable:
        if self._small_bytes >= SMALL_SHARE * self.capacity_bytes or not self._main:
            while self._small:
                key, reads = next(iter(self._small.items()))
                if reads < self.reads_to_promote:
                    self._remember(key)
                    return key
                self._unlink(key)
                self._main[key] = 0
                if self.used_bytes - self._small_bytes > self._main_capacity_bytes:
                    break
        return self._main_victim()

    def _main_victim(self) -> Hashable:
        while True:
            key, reads = next(iter(self._main.items()))
            if not reads:
                return key
            self._main[key] = reads - 1
            self._main.move_to_end(key)

    def _remember(self, key: Hashable) -> None:
        self._ghosts[key] = self._sizes[key]
        self._ghost_bytes += self._sizes[key]
        while self._ghost_bytes > self._main_capacity_bytes:
            self._ghost_bytes -= self._ghosts.popitem(last=False)[1]

    @property
    def _main_capacity_bytes(self) -> float:
        return (1 - SMALL_SHARE) * self.capacity_bytes
