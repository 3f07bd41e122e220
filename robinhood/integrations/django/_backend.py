"""Django's cache API over one RobinHood backend."""

import math
import os
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import cached_property
from time import perf_counter
from typing import Any, TypeVar

from asgiref.sync import sync_to_async
from django.conf import settings
from django.core.cache import DEFAULT_CACHE_ALIAS, caches
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

from robinhood import Backend, Cache, ConfigError
from robinhood._client.reporting.fills import MAX_FILL_S
from robinhood._config import Config
from robinhood._config.names import DEFAULT_BACKEND, parse_name
from robinhood.integrations._opening import SharedCache, shared_cache
from robinhood.integrations.django._transactions import rolled_back_since

# Django sets pages and template fragments only after a miss. Were that an invalidation, each app server would keep
# throwing out the others' copies.
_RENDERED = ("views.decorators.cache.", "template.cache.")
# Sessions, and the counts of Django REST framework, django-ratelimit and django-axes. These are no copies of anything,
# and must be exact, so they stay in the central cache if there is one.
_STATE = ("django.contrib.sessions.", "throttle_", "rl:", "axes-")

_MISSING = object()

T = TypeVar("T")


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


def target(alias: str) -> tuple[str, SharedCache]:
    """An alias's backend and cache, which is not opened for this."""
    params: dict[str, Any] = settings.CACHES[alias]
    return _target(params.get("LOCATION"), params)


def configuration() -> Config:
    """That of the default alias, or else of the first that is ours."""
    if not (ours := aliases()):
        raise ConfigError(f"{settings.SETTINGS_MODULE}: no BACKEND in CACHES is a RobinHoodCache")
    return target(DEFAULT_CACHE_ALIAS if DEFAULT_CACHE_ALIAS in ours else ours[0])[1].config


def _target(location: str | os.PathLike[str] | None, params: Mapping[str, Any]) -> tuple[str, SharedCache]:
    options = {key.lower(): value for key, value in params.get("OPTIONS", {}).items()}
    return options.pop("backend", DEFAULT_BACKEND), shared_cache(location, options, "LOCATION")


class RobinHoodCache(BaseCache):
    """`LOCATION` is the configuration file. `OPTIONS` names the `backend`, and holds the settings if there is none."""

    def __init__(self, location: str | os.PathLike[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        try:
            self._name, self._shared = _target(location, params)
            # `manage.py check`, and so every command, makes each alias. That must not reserve a pool.
            if self._shared.config.store == "shm":
                parse_name(self._name)
            else:
                self._backend = self._client.backend(self._name)
        except ValueError as error:
            raise ImproperlyConfigured(f"CACHES: {error}") from None
        self._first_miss_s = math.inf

    @cached_property
    def _client(self) -> Cache:
        return self._shared.open()

    @cached_property
    def _backend(self) -> Backend:
        return self._client.backend(self._name)

    @cached_property
    def _for_state(self) -> Backend:
        return self._backend._without_copies() if self._shared.config.central.is_on else self._backend

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        name = self.make_and_validate_key(key, version)
        value = self._at(key).get(name, default=_MISSING)
        if value is _MISSING:
            self._note_miss()
            return default
        return value

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        names = {key: self.make_and_validate_key(key, version) for key in keys}
        found: dict[str, Any] = {}
        for backend, some in self._split(names).items():
            found |= backend.get_many(some)
        if len(found) < len(names):
            self._note_miss()
        return {key: found[name] for key, name in names.items() if name in found}

    def get_or_set(self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> Any:
        name = self.make_and_validate_key(key, version)
        return self._at(key).get(name, lambda _: default() if callable(default) else default, ttl=self._ttl(timeout))

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self.get(key, _MISSING, version) is not _MISSING

    def set(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> None:
        if isinstance(key, str) and key.startswith(_RENDERED):
            name = self.make_and_validate_key(key, version)
            # A page is set after its view's transaction has ended, and it has been in the making since the first miss.
            if not rolled_back_since(self._first_miss_s):
                self._backend._fill(name, value, self._ttl(timeout))
        else:
            self.set_many({key: value}, timeout, version)

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        failed, ttl = [], self._ttl(timeout)
        for backend, keys in self._split({key: self.make_and_validate_key(key, version) for key in data}).items():
            failed += [
                keys[name] for name in backend.set_many({name: data[key] for name, key in keys.items()}, ttl=ttl)
            ]
        return failed

    def add(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name = self.make_and_validate_key(key, version)
        return self._at(key).add(name, value, ttl=self._ttl(timeout))

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._at(key).touch(self.make_and_validate_key(key, version), ttl=self._ttl(timeout))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        try:
            return self._at(key).incr(self.make_and_validate_key(key, version), delta)
        except KeyError:
            raise ValueError(f"Key '{key}' not found") from None

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._at(key).delete(self.make_and_validate_key(key, version))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        for backend, names in self._split({key: self.make_and_validate_key(key, version) for key in keys}).items():
            backend.delete_many(names)

    def clear(self) -> None:
        self._backend.clear()
        self.close()

    def close(self, **kwargs: Any) -> None:
        self._first_miss_s = math.inf

    async def aget(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return await self._reading(self.get)(key, default, version)

    # Django's own versions of these go key by key, which would lose batching, atomicity and the single load.
    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return await self._reading(self.get_many)(keys, version)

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

    def _reading(self, read: Callable[..., T]) -> Callable[..., Awaitable[T]]:
        """All tasks' reads run in one thread, where their misses could not be told apart."""
        self._client._core.context.recorder.fills.branch()
        return sync_to_async(read)

    def _at(self, key: Any) -> Backend:
        return self._for_state if str(key).startswith(_STATE) else self._backend

    def _split(self, names: Mapping[Any, str]) -> dict[Backend, dict[str, Any]]:
        """Each key by its name, under the backend that has it."""
        groups: dict[Backend, dict[str, Any]] = {}
        for key, name in names.items():
            groups.setdefault(self._at(key), {})[name] = key
        return groups

    def _ttl(self, timeout: Any) -> Any:
        timeout = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return math.inf if timeout is None else timeout

    def _note_miss(self) -> None:
        if not perf_counter() - MAX_FILL_S < self._first_miss_s < math.inf:
            self._first_miss_s = perf_counter()
