"""The interface of an eviction policy. It orders keys and counts bytes; values, TTLs and locks are the store's."""

from abc import ABC, abstractmethod
from collections.abc import Hashable


class Eviction(ABC):
    def __init__(self, capacity_bytes: int) -> None:
        self.capacity_bytes = capacity_bytes
        self.used_bytes = 0
        self._sizes: dict[Hashable, int] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._sizes

    def insert(self, key: Hashable, size_bytes: int) -> list[Hashable]:
        """Admit a key, and return the keys that leave for it. One that can never fit is its own only victim."""
        self.remove(key)
        if size_bytes > self.capacity_bytes:
            return [key]
        self._expect(key)
        victims = self._shrink_to(self.capacity_bytes - size_bytes)
        self._sizes[key] = size_bytes
        self.used_bytes += size_bytes
        self._admit(key)
        return victims

    def remove(self, key: Hashable) -> None:
        """Forget a key that was deleted or has expired, if it is resident."""
        if key in self._sizes:
            self._unlink(key)
            self.used_bytes -= self._sizes.pop(key)

    def resize(self, capacity_bytes: int) -> list[Hashable]:
        """Change the capacity, and return the keys that no longer fit."""
        self.capacity_bytes = capacity_bytes
        return self._shrink_to(capacity_bytes)

    @abstractmethod
    def hit(self, key: Hashable) -> None:
        """Note a read of a resident key."""

    def _expect(self, key: Hashable) -> None:  # noqa: B027
        """Look at a key that is about to be admitted, before anything is evicted for it."""

    @abstractmethod
    def _admit(self, key: Hashable) -> None: ...

    @abstractmethod
    def _unlink(self, key: Hashable) -> None: ...

    @abstractmethod
    def _victim(self) -> Hashable:
        """The resident key that leaves next."""

    def _shrink_to(self, size_bytes: int) -> list[Hashable]:
        victims = []
        while self.used_bytes > size_bytes:
            victims.append(self._victim())
            self.remove(victims[-1])
        return victims
