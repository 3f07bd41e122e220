"""A backend for Flask-Caching. Set `CACHE_TYPE = "robinhood.integrations.flask_caching.RobinHoodCache"`."""

import math
from collections.abc import Mapping
from typing import Any

from flask import Flask
from flask_caching.backends.base import BaseCache

from robinhood import Cache
from robinhood._config.names import DEFAULT_BACKEND
from robinhood.integrations._former_place import former_place
from robinhood.integrations._opening import shared_cache, warn_of_fleet
from robinhood.integrations.wsgi import RobinHoodMiddleware

__all__ = ["RobinHoodCache"]

_MISSING = object()
_FORMER_SETTINGS = (
    ("CACHE_REDIS_URL", "CACHE_REDIS_SENTINELS", "CACHE_REDIS_CLUSTER", "CACHE_MEMCACHED_SERVERS"),
    ("CACHE_REDIS_HOST",),
    ("CACHE_REDIS_PORT",),
    ("CACHE_REDIS_DB",),
    ("CACHE_DIR", "CACHE_REDIS_SENTINEL_MASTER"),
)


class RobinHoodCache(BaseCache):
    """`CACHE_OPTIONS` holds the settings, or names their file as `config`. It may name a `backend` too."""

    def __init__(self, cache: Cache, backend: str = DEFAULT_BACKEND, *, key_prefix: str = "", **base: Any) -> None:
        super().__init__(**base)
        self.cache, self._backend, self._prefix = cache, cache.backend(backend), key_prefix
        self._place = ""

    @classmethod
    def factory(cls, app: Flask, config: dict[str, Any], args: list[Any], kwargs: dict[str, Any]) -> "RobinHoodCache":
        options = {key.lower(): value for key, value in kwargs.items()}
        base = {key: options.pop(key) for key in ("default_timeout", "ignore_delete_many_errors") if key in options}
        name, file = options.pop("backend", DEFAULT_BACKEND), options.pop("config", None)
        cache = shared_cache(file, options, '"config" in CACHE_OPTIONS').open()
        # A request that passes through two of these is counted once.
        app.wsgi_app = RobinHoodMiddleware(app.wsgi_app, cache)  # type: ignore[method-assign]
        warn_of_fleet(cache, "Flask-Caching's memoize")
        backend = cls(cache, name, key_prefix=config.get("CACHE_KEY_PREFIX") or "", **base)
        backend._place = former_place(*(next(filter(None, map(config.get, keys)), None) for keys in _FORMER_SETTINGS))
        return backend

    def get(self, key: str) -> Any:
        return self._backend.get(self._name(key))

    def get_many(self, *keys: str) -> list[Any]:
        names = list(map(self._name, keys))
        return list(map(self._backend.get_many(names).get, names))

    def has(self, key: str) -> bool:
        return self._backend.get(self._name(key), default=_MISSING) is not _MISSING

    def set(self, key: str, value: Any, timeout: Any = None) -> bool:
        return self._backend.set(self._name(key), value, ttl=self._ttl(timeout))

    def set_many(self, mapping: Mapping[str, Any], timeout: Any = None) -> list[Any]:
        values = {self._name(key): value for key, value in mapping.items()}
        failed = set(self._backend.set_many(values, ttl=self._ttl(timeout)))
        return [key for key in mapping if self._name(key) not in failed]

    def add(self, key: str, value: Any, timeout: Any = None) -> bool:
        return self._backend.add(self._name(key), value, ttl=self._ttl(timeout))

    def delete(self, key: str) -> bool:
        return self._backend.delete(self._name(key))

    def delete_many(self, *keys: str) -> list[Any]:
        self._backend.delete_many(map(self._name, keys))
        return list(keys)

    def clear(self) -> bool:
        self._backend.clear()
        return True

    def inc(self, key: str, delta: int = 1) -> int | None:
        # If another worker adds the key first, the second try finds it. If that fails too, so has the cache.
        for _ in range(2):
            try:
                return self._backend.incr(self._name(key), delta)
            except KeyError:
                if self.add(key, delta):
                    return delta
        return None

    def dec(self, key: str, delta: int = 1) -> int | None:
        return self.inc(key, -delta)

    def _name(self, key: str) -> object:
        return (self._place, f"{self._prefix}{key}") if self._place else f"{self._prefix}{key}"

    def _ttl(self, timeout: Any) -> float:
        """As on Redis, both 0 and -1 mean for ever."""
        seconds = self._normalize_timeout(timeout)
        return math.inf if seconds in (0, -1) else seconds
