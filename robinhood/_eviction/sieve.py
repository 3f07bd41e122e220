"""SIEVE (Zhang et al., NSDI 2024).

Keys stay in the order of their arrival, and a hit only marks one. To evict, a hand moves from older keys to newer ones,
clearing marks, and takes the first key that has none. Past the newest it starts again at the oldest.

The queue is kept as two halves that meet at the hand, so moving the hand is moving a key from one to the other.
"""

from collections import OrderedDict
from collections.abc import Hashable

from robinhood._eviction.base import Eviction


class Sieve(Eviction):
    def __init__(self, capacity_bytes: int) -> None:
        super().__init__(capacity_bytes)
        self._passed: OrderedDict[Hashable, None] = OrderedDict()
        self._ahead: OrderedDict[Hashable, None] = OrderedDict()
        self._marked: set[Hashable] = set()

    def hit(self, key: Hashable) -> None:
        self._marked.add(key)

    def _admit(self, key: Hashable) -> None:
        self._ahead[key] = None

    def _unlink(self, key: Hashable) -> None:
        del (self._ahead if key in self._ahead else self._passed)[key]
        self._marked.discard(key)
        self._wrap()

    def _victim(self) -> Hashable:
        while (key := next(iter(self._ahead))) in self._marked:
            self._marked.remove(key)
            self._passed[key] = self._ahead.pop(key)
            self._wrap()
        return key

    def _wrap(self) -> None:
        if not self._ahead:
            self._ahead, self._passed = self._passed, self._ahead
