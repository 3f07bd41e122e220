"""Opens the partitions that a configuration describes. Nothing connects until it is used."""

from collections.abc import Callable
from functools import partial

from robinhood._client.keys.store_keys import Namer
from robinhood._config import Config, layout
from robinhood._errors import ConfigError
from robinhood._stores.base import Partition
from robinhood._stores.memcached import Memcached
from robinhood._stores.memory import MemoryStore
from robinhood._stores.protocol import Dialect
from robinhood._stores.redis import Redis
from robinhood._stores.server import BlockingPartition, LoopPartition
from robinhood._stores.sockets import SocketPool


class Partitions:
    def __init__(self, config: Config, on_loop: bool) -> None:
        self.store = MemoryStore(config.eviction) if config.store == "memory" else None
        # For background threads, and for the client's callers: the same ones, unless those run on an event loop.
        self.blocking: dict[str, Partition] = {}
        self._for_callers: dict[str, Partition] = {}
        self._servers: list[BlockingPartition | LoopPartition] = []
        layouts = layout.partitions(config)
        if self.store is None:
            if not layouts:
                raise ConfigError(
                    f'store = "{config.store}" needs a table for each backend, such as [backends.catalog]'
                )
            for name, place in layouts.items():
                self._open_server(config, name, place, on_loop)

    def open(self, name: str) -> Partition:
        if self.store is not None:
            self.blocking[name] = self._for_callers[name] = self.store.partition(name)
        return self._for_callers[name]

    def close(self) -> None:
        for server in self._servers:
            server.close()

    def after_fork(self) -> None:
        if self.store is not None:
            self.store.after_fork()
        for server in self._servers:
            server.after_fork()

    def _open_server(self, config: Config, name: str, place: layout.PartitionLayout, on_loop: bool) -> None:
        if place.managed and not config.runtime_dir:
            raise ConfigError(
                f"backends.{place.backends[0]}: give it an address, or use from_config with the controller's file"
            )
        check_trust: Callable[[], None] = partial(_check_runtime_dir, config) if place.managed else lambda: None
        dialect: Dialect = Redis() if config.store == "redis" else Memcached()
        pool = SocketPool(place.address, config.client.timeout_s, check_trust, dialect)
        blocking = BlockingPartition(dialect, pool, [Namer(config.app, b).generation_key for b in place.backends])
        self.blocking[name] = self._for_callers[name] = blocking
        self._servers.append(blocking)
        if on_loop:
            from robinhood._stores.loop_sockets import LoopChannel

            twin = LoopPartition(dialect, LoopChannel(pool, blocking.breaker.trip), blocking.breaker)
            self._for_callers[name] = twin
            self._servers.append(twin)


def _check_runtime_dir(config: Config) -> None:
    if not layout.runtime_dir_is_private(config):
        raise OSError(f"{config.runtime_dir} is missing or open to other users; is `robinhood controller` running?")
