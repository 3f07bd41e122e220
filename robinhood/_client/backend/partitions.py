"""Opens the partitions that a configuration describes. Nothing connects until it is used."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module

from robinhood._client.backend.context import Context
from robinhood._client.backend.directory import Directory
from robinhood._client.central.tier import Tier
from robinhood._client.keys.store_keys import Namer
from robinhood._config import Config, layout
from robinhood._control.budget import check_budget
from robinhood._errors import ConfigError
from robinhood._stores.base import Partition, run_sync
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
    def __init__(self, context: Context) -> None:
        self._context = context
        self._config = config = context.config
        self.central = Tier(config, context.recorder, self._drop_copies) if config.central.is_on else None
        self.store: MemoryStore | SharedStore | None = None
        # What an invalidation has to reach, for callers that may block.
        self.blocking: dict[str, Partition] = {}
        self._on_loop: dict[str, Partition] = {}
        self._servers: list[BlockingPartition | LoopPartition] = []
        self._loop_openers: dict[str, Callable[[], Partition]] = {}
        layouts = layout.partitions(config)
        if config.store in layout.SERVERLESS_STORES:
            check_budget(config, layouts)
            self.store = MemoryStore(config.eviction) if config.store == "memory" else self._open_pool()
        elif not config.backends:
            raise ConfigError(f'store = "{config.store}" needs a table for each backend, such as [backends.catalog]')
        else:
            for name, place in layouts.items():
                self._open_server(config, name, place)

    def name_for(self, backend: str) -> str:
        """Where in `blocking` and `for_callers` a backend's entries are."""
        return _POOL if isinstance(self.store, SharedStore) else layout.partition_name(self._config, backend)

    def for_callers(self, on_loop: bool) -> dict[str, Partition]:
        """What an invalidation has to reach, for one kind of caller."""
        if not on_loop or isinstance(self.store, MemoryStore):
            return self.blocking
        for name, opener in self._loop_openers.items():
            if name not in self._on_loop:
                self._on_loop.setdefault(name, opener())
        return self._on_loop

    def open(self, backend: str, on_loop: bool) -> Partition:
        name = layout.partition_name(self._config, backend)
        if isinstance(self.store, SharedStore):
            return _part_of_pool(self.store, name, on_loop)
        if self.store is not None:
            self.blocking[name] = self.store.partition(name)
        return self.for_callers(on_loop)[name]

    def directory(self) -> Directory | None:
        store = self.store
        return Directory(store, _part_of_pool(store, _POOL, False)) if isinstance(store, SharedStore) else None

    def keys_to_empty(self, generation_keys: list[bytes]) -> list[bytes]:
        """What to delete to drop a partition's entries. A pool also has backends that this process has yet to use."""
        return [EVERYTHING] if isinstance(self.store, SharedStore) else generation_keys

    def start(self) -> None:
        if isinstance(self.store, SharedStore):
            self.store.maintain(wait=True)
        if self.central is not None:
            self.central.start()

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
        if self.central is not None:
            self.central.after_fork()

    def _drop_copies(self, keys: Sequence[bytes]) -> None:
        for partition in self.blocking.copy().values():
            run_sync(partition.delete(keys))
        if self._context.fleet is not None:
            self._context.fleet.publish_if_running(None, keys)

    def _open_pool(self) -> SharedStore:
        store = SharedStore(self._config)
        store.open()
        # A server's master process may never use its cache, and would keep a pool alive after it has been replaced.
        store.close()
        self.blocking[_POOL] = _part_of_pool(store, _POOL, on_loop=False)
        self._loop_openers[_POOL] = partial(_part_of_pool, store, _POOL, on_loop=True)
        return store

    def _open_server(self, config: Config, name: str, place: layout.PartitionLayout) -> None:
        if place.managed and not config.runtime_dir:
            raise ConfigError(
                f"backends.{place.backends[0]}: give it an address, or use from_config with the controller's file"
            )
        check_trust: Callable[[], None] = partial(_check_runtime_dir, config) if place.managed else lambda: None
        dialect: Dialect = Redis() if config.store == "redis" else Memcached()
        pool = SocketPool(place.address, config.client.timeout_s, check_trust, dialect)
        blocking = BlockingPartition(dialect, pool, [Namer(config.app, b).generation_key for b in place.backends])
        self.blocking[name] = blocking
        self._servers.append(blocking)
        self._loop_openers[name] = partial(_open_on_loop, dialect, pool, blocking, self._servers)


def _open_on_loop(
    dialect: Dialect, pool: SocketPool, blocking: BlockingPartition, servers: list[BlockingPartition | LoopPartition]
) -> LoopPartition:
    from robinhood._stores.loop_sockets import LoopChannel

    servers.append(twin := LoopPartition(dialect, LoopChannel(pool, blocking.breaker.trip), blocking.breaker))
    return twin


def _part_of_pool(store: SharedStore, name: str, on_loop: bool) -> SharedPartition:
    return SharedPartition(store, name, import_module("asyncio").sleep if on_loop else _sleep)


async def _sleep(seconds: float) -> None:
    time.sleep(seconds)


def _check_runtime_dir(config: Config) -> None:
    if problem := layout.runtime_dir_problem(config):
        raise OSError(problem)
