"""The parts of the public classes that do no I/O, and so are the same for both clients."""

import inspect
import os
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

from robinhood._client.backend.state import BackendState, Tags, Ttl
from robinhood._client.core import Core
from robinhood._client.decorator import Calls, Decorator, attach_invalidate, for_any_method
from robinhood._client.keys.calls import FunctionNames
from robinhood._client.reporting.counters import Stats
from robinhood._client.reporting.requests import Request, Wait
from robinhood._client.runtime.base import Steps
from robinhood._client.write import operations
from robinhood._config import Config, build_config, load_config
from robinhood._errors import ConfigError


class Timed(Wait):
    __slots__ = ("_state",)

    def __init__(self, backend: BackendState) -> None:
        super().__init__(backend.context.running().scope, backend.name)
        self._state = backend

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._state.counters.count_load(self.end_s - self.start_s)
        self._state.note_wait(self.start_s)

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.__exit__()


class BaseBackend:
    def __init__(self, cache: object, state: BackendState) -> None:
        # A cache is closed when it is collected, which must not be while its backends are in use.
        self._cache, self._state = cache, state

    @property
    def name(self) -> str:
        return self._state.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    def timed(self) -> Timed:
        """A context manager around a call to this backend that is not cached, so that the request can blame it."""
        return Timed(self._state)


B = TypeVar("B", bound=BaseBackend)


class BaseCache(Generic[B]):
    _on_loop: ClassVar[bool]
    _backend_class: type[B]
    _keep_alive: object = None

    def __init__(self, *, memory: str | int, **settings: Any) -> None:
        """A cache that needs no file. `settings` are the file's other keys; `store` is "memory" unless they say so."""
        self._open(build_config({"store": "memory", "memory": memory, **settings}, type(self).__name__))

    @classmethod
    def from_config(cls, path: str | os.PathLike[str]) -> Self:
        """A cache as a TOML file describes it, with overrides from the environment."""
        return cls._from(load_config(path))

    @classmethod
    def _from(cls, config: Config) -> Self:
        cache = cls.__new__(cls)
        cache._open(config)
        return cache

    @classmethod
    def _beside(cls, other: "BaseCache[Any]") -> Self:
        """The same cache for the other kind of caller."""
        cache = cls.__new__(cls)
        cache._core, cache._function_names, cache._backends = other._core, other._function_names, {}
        cache._keep_alive = other
        return cache

    def backend(self, name: str) -> B:
        """One backend's part of the cache. With memcached or Redis, it has to be in the configuration."""
        state = self._core.backend(name, self._on_loop)
        return self._backends.get(name) or self._backends.setdefault(name, self._backend_class(self, state))

    def cached(
        self,
        backend: str,
        *,
        ttl: Ttl = None,
        tags: Tags = (),
        key: Callable[..., object] | None = None,
        name: str | None = None,
    ) -> Decorator:
        """Cache the results of a `def` or `async def` function by its arguments, or by what `key` makes of them.

        `name` stands in for the function's own. The decorated function's `invalidate` takes the same arguments, and is
        awaited if the function is.
        """
        if callable(backend):
            raise ConfigError('cached needs the name of a backend, as in @cache.cached("catalog")')
        self.backend(backend)

        def decorate(function: Callable[..., Any]) -> Any:
            # Whether a plain function around a coroutine function returns its coroutine is for the caller to know.
            layers = function, type(function).__call__, *[inspect.unwrap(function)] * self._on_loop
            on_loop = any(map(inspect.iscoroutinefunction, layers))
            calls = self._calls(backend, function, ttl, tags, key, name, on_loop)
            return attach_invalidate(function, *(calls.awaited() if on_loop else calls.blocking()))

        return for_any_method(decorate)

    def request(self, name: str = "") -> Request:
        """A context manager around one request, which reports its latency and the backend that blocked it."""
        return Request(self._core.context.look_around, name)

    def stats(self) -> dict[str, Stats]:
        """Each backend's totals in this process."""
        return self._core.stats()

    def _open(self, config: Config) -> None:
        self._core = Core(config, self._on_loop)
        self._backends: dict[str, B] = {}
        self._function_names = FunctionNames()
        weakref.finalize(self, self._core.close_soon).atexit = False

    def _invalidate_tag(self, tag: str) -> Steps:
        core = self._core
        return operations.invalidate_tag(core.context, core.partitions, core.backends.values(), tag, self._on_loop)

    def _calls(
        self,
        backend: str,
        function: Callable[..., Any],
        ttl: Ttl,
        tags: Tags,
        key: Callable[..., object] | None,
        name: str | None,
        on_loop: bool,
    ) -> Calls:
        identity = self._function_names.name(backend, function) if name is None else f"={name}"
        calls = Calls(self._core.backend(backend, on_loop), function, identity, key, ttl, tags)
        # A cache is closed when it is collected, which must not be while its functions are in use.
        calls.keep_alive = self
        return calls
