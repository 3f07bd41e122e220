"""LRU: evict the key that has gone unread the longest."""

from collections import OrderedDict
from collections.abc import Hashable

from robinhood._eviction.base import Eviction


class Lru(Eviction):
    def __init__(self, capacity_bytes: int) -> None:
        super().__init__(capacity_bytes)
        self._order: OrderedDict[Hashable, None] = OrderedDict()

    def hit(self, key: Hashable) -> None:
        self._order.move_to_end(key)

    def _admit(self, key: Hashable) -> None:
        self._order[key] = None

    def _unlink(self, key: Hashable) -> None:
        del self._order[key]

    def _victim(self) -> Hashable:
        return next(iter(self._order))
