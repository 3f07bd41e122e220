"""Where the entries of the default backend are counted and kept, once their fills have named their real backends.

They keep the default backend's keys, generation and freshness settings, since a lookup cannot know any better. Only a
pool can put them into another partition; on the other stores, a discovered name serves for blame alone.
"""

from collections.abc import Iterable

from msgspec import Struct

from robinhood._client.backend.context import Context
from robinhood._client.backend.directory import Directory
from robinhood._client.reporting.counters import Counters
from robinhood._config import layout
from robinhood._config.names import DEFAULT_BACKEND
from robinhood._stores.shm.segments import BOOKKEEPING
from robinhood._stores.shm.store import owner_id


class Place(Struct, frozen=True):
    """Who is blamed for a fill, where it is counted, and who owns its entries' memory."""

    backend: str
    counters: Counters
    owner: int


class Discovered:
    def __init__(self, context: Context, directory: Directory | None) -> None:
        self._config, self._recorder = context.config, context.recorder
        self._own_counters = context.recorder.add_backend(DEFAULT_BACKEND)
        self._own_partition = layout.partition_name(self._config, DEFAULT_BACKEND)
        self._own_id, self._directory = owner_id(self._own_partition), directory

    def place(self, backend: str) -> Place:
        """For the entries of a fill that waited for `backend`."""
        partition = layout.partition_name(self._config, backend)
        name = self._blamed(backend)
        if self._directory is None or partition == self._own_partition or not self._config.is_local(backend):
            return Place(name, self._own_counters, self._own_id)
        if not self._directory.enter(partition):
            return Place(DEFAULT_BACKEND, self._own_counters, self._own_id)
        return Place(name, self._recorder.add_backend(partition), owner_id(partition))

    def nowhere(self, backend: str) -> Place:
        """For a load that stores nothing, and so earns no partition. It counts for one that exists."""
        partition = layout.partition_name(self._config, backend)
        has_partition = self._directory is not None and self._directory.name(owner_id(partition)) is not None
        counters = self._recorder.counters.get(partition) if has_partition else None
        return Place(self._blamed(backend), counters or self._own_counters, 0)

    def owner_of(self, name: bytes) -> int:
        """An entry that is changed without a fill stays where it is."""
        owner = 0 if self._directory is None else self._directory.owner_of(name)
        return 0 if owner == BOOKKEEPING else owner

    def backend_of(self, name: bytes) -> str:
        """That of a stored entry, as far as its partition tells."""
        if self._directory is None or (owner := self.owner_of(name)) in (0, self._own_id):
            return DEFAULT_BACKEND
        return self._directory.name(owner) or DEFAULT_BACKEND

    def counted_as(self, name: bytes, origin: str) -> str:
        """`origin` is the backend that an entry of the central cache names."""
        if not origin or self._directory is None:
            return self.backend_of(name)
        partition = layout.partition_name(self._config, origin)
        return DEFAULT_BACKEND if partition == self._own_partition else partition

    def count_hits(self, names: Iterable[bytes]) -> None:
        counters = self._recorder.counters
        for name in names:
            backend = self.backend_of(name)
            (counters.get(backend) or self._recorder.add_backend(backend)).hits += 1

    def move_misses(self, keys: int, counters: Counters) -> None:
        """A miss counts as the default backend's until it is filled."""
        keys = min(keys, self._own_counters.misses)
        self._own_counters.misses -= keys
        counters.misses += keys

    def _blamed(self, backend: str) -> str:
        return backend if self._recorder.can_blame(backend) else DEFAULT_BACKEND
