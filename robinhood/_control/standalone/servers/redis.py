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
)
from robinhood._units import MB

_EVICTION = "allkeys-lru"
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
        self._limit_bytes = 0
        self._purge_due = self._eviction_is_ours = False

    def arguments(self, limit_bytes: int, share_bytes: float) -> list[str]:
        settings = {
            "port": 0,
            "unixsocket": self.address,
            "unixsocketperm": 660,
            "maxmemory": limit_bytes,
            "maxmemory-policy": _EVICTION,
            "save": "",
            "loglevel": "warning",
        }
        return [word for name, value in settings.items() for word in (f"--{name}", str(value))]

    def attach(self) -> None:
        with self._talking():
            memory = self._client.info("memory")
            self._client.config_set("maxmemory", memory["maxmemory"])
            eviction = memory["maxmemory_policy"]
            if eviction.startswith("allkeys-"):
                return
            if self._client.info("keyspace"):
                raise self._refusal(
                    f"it holds keys, and its maxmemory-policy ({eviction}) says that some must never be evicted. "
                    f"If it is only a cache, set maxmemory-policy to {_EVICTION}"
                )
            self._client.config_set("maxmemory-policy", _EVICTION)
            self._eviction_is_ours = True

    def read(self) -> Reading:
        with self._talking():
            memory = self._client.info("memory")
            self._limit_bytes = memory["maxmemory"]
            used_bytes = memory["used_memory"] - memory.get("mem_not_counted_for_evict", 0)
            if self._eviction_is_ours and not memory["maxmemory_policy"].startswith("allkeys-"):
                self._client.config_set("maxmemory-policy", _EVICTION)  # It was restarted, and forgot.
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
