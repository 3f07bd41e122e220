"""Measuring and resizing Redis. It evicts down to `maxmemory` by itself, but keeps the pages until `MEMORY PURGE`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from robinhood._config.names import split_host_port
from robinhood._control.standalone.servers.base import (
    TIMEOUT_S,
    CacheServer,
    CannotResizeError,
    Reading,
    UnreachableError,
    UnsafeServerError,
)
from robinhood._stores.redis import persistence_problem
from robinhood._units import MB

# Tells a later controller that the server is a cache, and that its `volatile-*` policy is our doing.
_MARK = "robinhood-partition"
# Besides a generation for each backend: that mark, and the three keys of the invalidation stream.
_OTHER_BOOKKEEPING = 4
# A full Redis hovers around its limit, because it evicts before a command and allocates during it.
_SLACK_BYTES = MB


class Redis(CacheServer):
    program = "redis-server"
    # About 1 MB of the limit goes to Redis itself, and some more to its clients' buffers.
    min_limit_bytes = least_bytes = 4 * MB

    def __init__(self, address: str) -> None:
        super().__init__(address)
        where: dict[str, Any] = {"unix_socket_path": address}
        if not address.startswith("/"):
            where = dict(zip(("host", "port"), split_host_port(address), strict=True))
        self._client = redis.Redis(
            **where, socket_timeout=TIMEOUT_S, socket_connect_timeout=TIMEOUT_S, retry=Retry(NoBackoff(), 0), protocol=2
        )
        self._limit_bytes, self._policy = 0, ""
        self._purge_due = self._was_empty = False

    def arguments(self, limit_bytes: int, floor_bytes: float) -> list[str]:
        settings = {
            "port": 0,
            "unixsocket": self.address,
            "unixsocketperm": f"{self.socket_mode:o}",
            "maxmemory": limit_bytes,
            "maxmemory-policy": "allkeys-lru",
            "save": "",
            "loglevel": "warning",
        }
        return [word for name, value in settings.items() for word in (f"--{name}", str(value))]

    def attach(self) -> None:
        with self._talking():
            memory = self._client.info("memory")
            self._client.config_set("maxmemory", memory["maxmemory"])
            settings: Any = {**self._client.config_get("save"), **self._client.config_get("append*")}
            if problem := persistence_problem(settings):
                raise UnsafeServerError(f"Redis at {self.address} cannot be a partition: {problem}")
            eviction = memory["maxmemory_policy"]
            if eviction.startswith("allkeys-") or self._was_empty or self._client.exists(_MARK):
                return
            if self._client.info("keyspace"):
                raise self._refusal(
                    f"it holds keys, and its maxmemory-policy ({eviction}) says that some must never be evicted. "
                    "If it is only a cache, set maxmemory-policy to allkeys-lru"
                )
            self._was_empty = True

    def tend(self, backends: int) -> None:
        """Spare the keys that have no expiry from eviction, as long as they are only the workers' bookkeeping.

        More of them are entries that an earlier release wrote, which would fill the server for good. Which release the
        workers run shows only once they have written something.
        """
        with self._talking():
            databases = self._client.info("keyspace").values()
            keys, expiring = (sum(database[count] for database in databases) for count in ("keys", "expires"))
            workers_expire = expiring > 0 or self._policy.startswith("volatile-")
            spared = workers_expire and keys - expiring <= backends + _OTHER_BOOKKEEPING
            policy = f"{'volatile' if spared else 'allkeys'}-{'lfu' if self._policy.endswith('lfu') else 'lru'}"
            if spared:
                with suppress(redis.OutOfMemoryError):
                    self._client.setnx(_MARK, 1)
            if policy != self._policy:
                self._client.config_set("maxmemory-policy", policy)

    def read(self) -> Reading:
        with self._talking():
            memory = self._client.info("memory")
            self._limit_bytes, self._policy = memory["maxmemory"], memory["maxmemory_policy"]
            used_bytes = memory["used_memory"] - memory.get("mem_not_counted_for_evict", 0)
        within = self._limit_bytes > 0 and used_bytes <= self._limit_bytes + _SLACK_BYTES
        if within and self._purge_due:
            with self._talking(), suppress(redis.ResponseError):
                self._client.memory_purge()
            self._purge_due = False
        return Reading(self._limit_bytes, used_bytes, self._limit_bytes if within else used_bytes, self.min_limit_bytes)

    def set_limit(self, limit_bytes: int) -> None:
        with self._talking():
            self._client.config_set("maxmemory", limit_bytes)
        self._purge_due |= not 0 < self._limit_bytes <= limit_bytes

    def release(self) -> bool:
        return False

    def close(self) -> None:
        self._client.close()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except redis.AuthenticationError:
            raise self._refusal("it asks for a password, which partitions do not use") from None
        except (redis.ResponseError, redis.InvalidResponse, KeyError) as error:
            raise self._refusal(
                f"INFO and CONFIG SET must be allowed, and hosted services often forbid them ({str(error).strip()})"
            ) from None
        except (redis.RedisError, OSError) as error:
            raise UnreachableError(f"Redis at {self.address} does not answer: {error}") from None

    def _refusal(self, reason: str) -> CannotResizeError:
        return CannotResizeError(f"Redis at {self.address} cannot be resized: {reason}")
