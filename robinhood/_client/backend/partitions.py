"""Opens the partitions that a configuration describes. Nothing connects until it is used."""

import time
from collections.abc import Callable
from functools import partial
from importlib import import_module

from robinhood._client.keys.store_keys import Namer
from robinhood._config import Config, layout
from robinhood._control.budget import check_budget
from robinhood._errors import ConfigError
from robinhood._stores.base import Partition
from robinhood._stores.memcached import Memcached
from robinhood._stores.memory import MemoryStore
from robinhood._stores.protocol import Dialect
from robinhood._stores.redis import Redis
from robinhood._stores.server import BlockingPartition, LoopPartition
from robinhood._stores.shm.partition import EVERYTHING, SharedPartition
from robinhood._stores.shm.store import SharedStore
from robinhood._stores.sockets import SocketPool

# All of a pool's partitions have one index, so they are invalidated as one, under this name.
_POOL = "pool"


class Partitions:
    def __init__(self, config: Config, on_loop: bool) -> None:
        self._config, self._on_loop = config, on_loop
        self.store: MemoryStore | SharedStore | None = None
        # What an invalidation has to reach. For background threads, and for the client's callers: the same ones, unless
        # those run on an event loop.
        self.blocking: dict[str, Partition] = {}
        self.for_callers: dict[str, Partition] = {}
        self._servers: list[BlockingPartition | LoopPartition] = []
        layouts = layout.partitions(config)
        if config.store in layout.SERVERLESS_STORES:
            check_budget(config, layouts)
            self.store = MemoryStore(config.eviction) if config.store == "memory" else self._open_pool()
        elif not layouts:
            raise ConfigError(f'store = "{config.store}" needs a table for each backend, such as [backends.catalog]')
        else:
            for name, place in layouts.items():
                self._open_server(config, name, place, on_loop)

    def name_for(self, backend: str) -> str:
        """Where in `blocking` and `for_callers` a backend's entries are."""
        return _POOL if isinstance(self.store, SharedStore) else layout.partition_name(self._config, backend)

    def open(self, backend: str) -> Partition:
        name = layout.partition_name(self._config, backend)
        if isinstance(self.store, SharedStore):
            return self._part_of_pool(self.store, name, self._on_loop)
        if self.store is not None:
            self.blocking[name] = self.for_callers[name] = self.store.partition(name)
        return self.for_callers[name]

    def keys_to_empty(self, generation_keys: list[bytes]) -> list[bytes]:
        """What to delete to drop a partition's entries. A pool also has backends that this process has yet to use."""
        return [EVERYTHING] if isinstance(self.store, SharedStore) else generation_keys

    def start(self) -> None:
        if isinstance(self.store, SharedStore):
            self.store.maintain(wait=True)

    def close(self) -> None:
        if isinstance(self.store, SharedStore):
            self.store.close()
        for server in self._servers:
            server.close()

    def after_fork(self) -> None:
        if self.store is not None:
            self.store.after_fork()
        for server in self._servers:
            server.after_fork()

    def _open_pool(self) -> SharedStore:
        store = SharedStore(self._config)
        store.open()
        # A server's master process may never use its cache, and would keep a pool alive after it has been replaced.
        store.close()
        self.blocking[_POOL] = self._part_of_pool(store, _POOL, on_loop=False)
        self.for_callers[_POOL] = self._part_of_pool(store, _POOL, self._on_loop)
        return store

    def _part_of_pool(self, store: SharedStore, name: str, on_loop: bool) -> SharedPartition:
        return SharedPartition(store, name, import_module("asyncio").sleep if on_loop else _sleep)

    def _open_server(self, config: Config, name: str, place: layout.PartitionLayout, on_loop: bool) -> None:
        if place.managed and not config.runtime_dir:
            raise ConfigError(
                f"backends.{place.backends[0]}: give it an address, or use from_config with the controller's file"
            )
        check_trust: Callable[[], None] = partial(_check_runtime_dir, config) if place.managed else lambda: None
        dialect: Dialect = Redis() if config.store == "redis" else Memcached()
        pool = SocketPool(place.address, config.client.timeout_s, check_trust, dialect)
        blocking = BlockingPartition(dialect, pool, [Namer(config.app, b).generation_key for b in place.backends])
        self.blocking[name] = self.for_callers[name] = blocking
        self._servers.append(blocking)
        if on_loop:
            from robinhood._stores.loop_sockets import LoopChannel

            twin = LoopPartition(dialect, LoopChannel(pool, blocking.breaker.trip), blocking.breaker)
            self.for_callers[name] = twin
            self._servers.append(twin)


async def _sleep(seconds: float) -> None:
    time.sleep(seconds)


def _check_runtime_dir(config: Config) -> None:
    if not layout.runtime_dir_is_private(config):
        raise OSError(f"{config.runtime_dir} is missing or open to other users; is `robinhood controller` running?")
