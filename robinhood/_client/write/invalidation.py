"""Seeing that a change reaches the central cache, this app server and the others, in that order."""

from collections.abc import Collection, Mapping, Sequence
from typing import Self

from robinhood._client.backend.context import Announcer
from robinhood._client.backend.state import BackendState
from robinhood._client.central.partition import CentralPartition
from robinhood._client.runtime.base import Runtime
from robinhood._stores.base import Partition


class Invalidation:
    """Surrounds a change to `keys`: sees that it happens even if its caller is interrupted, and tells the fleet."""

    def __init__(
        self,
        keys: Sequence[bytes],
        backends: Collection[BackendState],
        partitions: Mapping[str, Partition],
        central: Partition | None,
        fleet: Announcer | None,
        runtime: Runtime,
    ) -> None:
        self._keys, self._backends, self._partitions, self._runtime = keys, backends, partitions, runtime
        # A change that turns out to concern no other app server sets `fleet` to None.
        self._central, self.fleet = central, fleet
        # The backend whose keys they are, or None for any.
        self._scope: str | None = None
        self.applied: dict[str, Partition] = {}
        self.values: dict[bytes, tuple[bytes, float]] = {}

    @classmethod
    def of(cls, backend: BackendState, keys: Sequence[bytes], only_copies: bool = False) -> Self:
        backend.context.running()
        central = None if backend.central is None or only_copies else backend.central.partition
        # Nobody has a copy of what is only in the central cache.
        fleet = None if backend.is_central else backend.context.fleet
        change = cls(keys, [backend], {backend.partition_name: backend.partition}, central, fleet, backend.runtime)
        change._scope = backend.name
        return change

    async def __aenter__(self) -> Self:
        for backend in self._backends:
            backend.forget_loads(self._keys)
        return self

    async def delete(self) -> None:
        if self._central is not None and not await self._central.delete(self._keys):
            self._count_error(self._backends)
        for name, partition in self._partitions.items():
            if await partition.delete(self._keys):
                self.applied[name] = partition
            else:
                self._count_error([backend for backend in self._backends if backend.partition_name == name])

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            if self.fleet is not None:
                await self.fleet.announce(self._scope, self._keys, self.applied, self.values, self._runtime)
            return
        partitions = [partition for partition in (self._central, *self._partitions.values()) if partition is not None]
        try:
            # A coroutine that is being closed cannot await.
            if partitions and isinstance(central := partitions[0], CentralPartition) and kind is not GeneratorExit:
                del partitions[0]
                await central.delete_after_all(self._keys)
        finally:
            for partition in partitions:
                partition.discard(self._keys)
            if self.fleet is not None:
                self.fleet.publish(self._scope, self._keys)

    def _count_error(self, backends: Collection[BackendState]) -> None:
        if backend := next(iter(backends), None):
            backend.counters.errors += 1
