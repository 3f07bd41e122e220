"""Django's cache API over one RobinHood backend."""

import math
import os
from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.core.cache import DEFAULT_CACHE_ALIAS, caches
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

from robinhood import Cache, ConfigError
from robinhood.integrations.django._transactions import rolled_back_since

# A `set` this soon after a miss on its key is taken to end a load. So many misses are remembered for the purpose.
_MAX_LOAD_S = 60.0
_MAX_MISSES = 1000

# Django sets pages and template fragments only after a miss. Were that an invalidation, each app server would keep
# throwing out the others' copies.
_RENDERED = ("views.decorators.cache.", "template.cache.")

_MISSING = object()

# Django makes a backend for every thread and closes it after every request. The cache behind it lives on.
_shared: dict[tuple[str, str], Cache] = {}


def get_cache(alias: str = DEFAULT_CACHE_ALIAS) -> Cache:
    """The cache behind one of Django's aliases, for `cached`, `gather`, tags and the rest of its own API."""
    backend = caches[alias]
    if not isinstance(backend, RobinHoodCache):
        raise ImproperlyConfigured(f"CACHES[{alias!r}] is a {type(backend).__name__}, not a RobinHoodCache")
    return backend._client


def aliases() -> list[str]:
    """Those of the settings' caches that are ours."""
    backends = {alias: import_string(str(params["BACKEND"])) for alias, params in settings.CACHES.items()}
    return [alias for alias, kind in backends.items() if isinstance(kind, type) and issubclass(kind, RobinHoodCache)]


class RobinHoodCache(BaseCache):
    """`LOCATION` is the configuration file. `OPTIONS` names the `backend`, and holds the settings if there is none."""

    def __init__(self, location: str | os.PathLike[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        options = {key.lower(): value for key, value in params.get("OPTIONS", {}).items()}
        name = options.pop("backend", DEFAULT_CACHE_ALIAS)
        try:
            self._client = _open(os.fspath(location), options)
            self._backend = self._client.backend(name)
        except ConfigError as error:
            raise ImproperlyConfigured(f"CACHES: {error}") from None
        self._missed_at_s: dict[str, float] = {}
        self._first_miss_s = math.inf

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        name = self.make_and_validate_key(key, version)
        value = self._backend.get(name, default=_MISSING)
        if value is _MISSING:
            self._start_load([name])
            return default
        return value

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        names = {key: self.make_and_validate_key(key, version) for key in keys}
        found: dict[str, Any] = self._backend.get_many(names.values())
        self._start_load([name for name in names.values() if name not in found])
        return {key: found[name] for key, name in names.items() if name in found}

    def get_or_set(self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> Any:
        name = self.make_and_validate_key(key, version)
        return self._backend.get(name, lambda _: default() if callable(default) else default, ttl=self._ttl(timeout))

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self.get(key, _MISSING, version) is not _MISSING

    def set(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> None:
        if isinstance(key, str) and key.startswith(_RENDERED):
            name = self.make_and_validate_key(key, version)
            self._end_load([name])
            # A page is set after its view's transaction has ended, and it has been in the making since the first miss.
            if not rolled_back_since(self._first_miss_s):
                self._backend._fill(name, value, self._ttl(timeout))
        else:
            self.set_many({key: value}, timeout, version)

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        keys = {self.make_and_validate_key(key, version): key for key in data}
        self._end_load(keys)
        failed = self._backend.set_many({name: data[key] for name, key in keys.items()}, ttl=self._ttl(timeout))
        return [keys[name] for name in failed]

    def add(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name = self.make_and_validate_key(key, version)
        self._end_load([name])
        return self._backend.add(name, value, ttl=self._ttl(timeout))

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._backend.touch(self.make_and_validate_key(key, version), ttl=self._ttl(timeout))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        try:
            return self._backend.incr(self.make_and_validate_key(key, version), delta)
        except KeyError:
            raise ValueError(f"Key '{key}' not found") from None

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._backend.delete(self.make_and_validate_key(key, version))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self._backend.delete_many([self.make_and_validate_key(key, version) for key in keys])

    def clear(self) -> None:
        self._backend.clear()
        self.close()

    def close(self, **kwargs: Any) -> None:
        self._missed_at_s.clear()
        self._first_miss_s = math.inf

    # Django's own versions of these go key by key, which would lose batching, atomicity and the single load.
    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return await sync_to_async(self.get_many)(keys, version)

    async def aget_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        return await sync_to_async(self.get_or_set)(key, default, timeout, version)

    async def aset_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        return await sync_to_async(self.set_many)(data, timeout, version)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        return await sync_to_async(self.incr)(key, delta, version)

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        await sync_to_async(self.delete_many)(keys, version)

    def _ttl(self, timeout: Any) -> Any:
        timeout = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return math.inf if timeout is None else timeout

    def _start_load(self, names: list[str]) -> None:
        """Django code loads between a `get` that misses and the `set` that follows, so that is the time to blame."""
        if len(self._missed_at_s) > _MAX_MISSES:
            self._missed_at_s.clear()
        self._missed_at_s.update(dict.fromkeys(names, perf_counter()))
        if names and not perf_counter() - _MAX_LOAD_S < self._first_miss_s < math.inf:
            self._first_miss_s = perf_counter()

    def _end_load(self, names: Iterable[str]) -> None:
        start_s = max((self._missed_at_s.pop(name, -math.inf) for name in names), default=-math.inf)
        if perf_counter() - start_s < _MAX_LOAD_S:
            self._backend._waited(start_s)


def _open(location: str, options: dict[str, Any]) -> Cache:
    if location and options:
        raise ConfigError(f"with a LOCATION, settings belong in that file, not in OPTIONS: {', '.join(options)}")
    if not location and "memory" not in options:
        raise ConfigError('give a configuration file as LOCATION, or a budget such as OPTIONS = {"memory": "256MB"}')
    key = location, repr(sorted(options.items()))
    if key not in _shared:
        _shared.setdefault(key, Cache.from_config(location) if location else Cache(**options))
    return _shared[key]
