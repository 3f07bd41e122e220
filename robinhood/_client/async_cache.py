"""The asyncio client. See `cache.py` for what each method does."""

import asyncio
import inspect
from asyncio import _get_running_loop
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from time import perf_counter
from typing import Any, ParamSpec, Self, TypeVar, overload

from msgspec import Struct

from robinhood._client.backend.state import Query, Tags, Ttl, batch
from robinhood._client.base import BaseBackend, BaseCache
from robinhood._client.decorator import Cached, attach_invalidate, for_any_method
from robinhood._client.read.gather import Gathering
from robinhood._client.read.lookup import Lookup
from robinhood._client.read.single_flight import complete
from robinhood._client.runtime.tasks import TaskRuntime, require_asyncio
from robinhood._client.write import operations
from robinhood._errors import RobinHoodError
from robinhood._native import getpid

K = TypeVar("K")
V = TypeVar("V")
P = ParamSpec("P")

_LoadMany = Callable[[list[K]], Awaitable[Mapping[K, V]] | Mapping[K, V]]


class AsyncBackend(BaseBackend):
    """One backend's entries. Get it from `AsyncCache.backend`. Its methods are `Backend`'s, awaited."""

    @overload
    async def get(self, key: K, load: Callable[[K], Awaitable[V]], *, ttl: Ttl = None, tags: Tags = ()) -> V: ...

    @overload
    async def get(self, key: K, load: Callable[[K], V], *, ttl: Ttl = None, tags: Tags = ()) -> V: ...

    @overload
    async def get(self, key: object, *, default: object = None) -> Any: ...

    async def get(
        self,
        key: Any,
        load: Callable[[Any], Any] | None = None,
        *,
        default: object = None,
        ttl: Ttl = None,
        tags: Tags = (),
    ) -> Any:
        return (await _run(self._state.one(key, load, ttl, tags))).get(None, default)

    async def get_many(
        self, keys: Iterable[K], load_many: _LoadMany[K, V] | None = None, *, ttl: Ttl = None, tags: Tags = ()
    ) -> dict[K, V]:
        query = self._state.many(keys, load_many, ttl, tags)
        return await _run(query) if query._names else {}

    def query(
        self, keys: Iterable[K], load_many: _LoadMany[K, V] | None = None, *, ttl: Ttl = None, tags: Tags = ()
    ) -> Query[K, V]:
        """A `get_many` for `AsyncCache.gather` to run. It is not awaited."""
        return self._state.many(keys, load_many, ttl, tags)

    async def set(self, key: object, value: object, *, ttl: Ttl = None, tags: Tags = ()) -> bool:
        return await _write(operations.set_one(self._state, key, value, ttl, tags))

    async def set_many(self, values: Mapping[K, object], *, ttl: Ttl = None, tags: Tags = ()) -> list[K]:
        return await _write(operations.set_many(self._state, values, ttl, tags))

    async def add(self, key: object, value: object, *, ttl: Ttl = None, tags: Tags = ()) -> bool:
        return await _write(operations.add(self._state, key, value, ttl, tags))

    async def touch(self, key: object, *, ttl: Ttl = None) -> bool:
        return await _write(operations.touch(self._state, key, ttl))

    async def incr(self, key: object, delta: int = 1) -> int:
        return await _write(operations.incr(self._state, key, delta))

    async def delete(self, key: object) -> bool:
        return await _write(operations.delete_one(self._state, self._state.namer.name(key)))

    async def delete_many(self, keys: Iterable[object]) -> None:
        await _write(operations.delete(self._state, self._state.namer.names(list(batch(keys)))))

    async def clear(self) -> None:
        await _write(operations.delete(self._state, self._state.generation_keys))


class AsyncCache(BaseCache[AsyncBackend]):
    """A cache for asyncio, with `Cache`'s methods. One instance serves any number of event loops."""

    _on_loop = True
    _backend_class = AsyncBackend
    _new_runtime = staticmethod(TaskRuntime)

    def cached(
        self,
        backend: str,
        *,
        ttl: Ttl = None,
        tags: Tags = (),
        key: Callable[..., object] | None = None,
        name: str | None = None,
    ) -> Callable[[Callable[P, Awaitable[V]]], Cached[P, Coroutine[Any, Any, V], Coroutine[Any, Any, bool]]]:
        """Cache an `async def` function's results. Its `invalidate` is awaited too."""
        calls_of, owner = self._calls(backend, ttl, tags, key, name), self.backend(backend)

        def decorate(function: Callable[P, Awaitable[V]]) -> Any:
            calls = calls_of(function)
            layers = function, inspect.unwrap(function), type(function).__call__
            if not any(map(inspect.iscoroutinefunction, layers)):
                raise TypeError(f"{function!r} is not `async def`; decorate it with a Cache")

            hit_or_query = calls.wrapper(_Pending)

            async def wrapper(*args: Any, **kwargs: Any) -> Any:
                if _get_running_loop() is None:
                    require_asyncio()
                outcome = hit_or_query(*args, **kwargs)
                return (await _run(outcome.query))[None] if type(outcome) is _Pending else outcome

            async def invalidate(*args: Any, **kwargs: Any) -> bool:
                return await _write(operations.delete_one(owner._state, calls.name(args, kwargs)))

            return attach_invalidate(function, wrapper, invalidate)

        return for_any_method(decorate)

    async def gather(self, *queries: Query[Any, Any]) -> list[dict[Any, Any]]:
        require_asyncio()
        gathering = Gathering(self._core.context, queries)
        for partition, ticket in gathering.ask():
            gathering.take(partition, await partition.answer_async(ticket))
        if gathering.lookups:
            await asyncio.gather(*(_read_and_complete(one, gathering.start_s) for one in gathering.lookups.values()))
        return gathering.results()

    async def invalidate_tag(self, tag: str) -> None:
        await _write(self._invalidate_tag(tag))

    async def close(self) -> None:
        require_asyncio()
        await asyncio.to_thread(self._core.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class _Pending(Struct):
    """A call of a decorated function that has yet to be looked up."""

    query: Query[None, Any]


def _write(steps: Coroutine[Any, Any, V]) -> Coroutine[Any, Any, V]:
    try:
        require_asyncio()
    except RobinHoodError:
        steps.close()
        raise
    return steps


async def _run(query: Query[Any, Any]) -> dict[Any, Any]:
    backend = query._backend
    if _get_running_loop() is None:
        require_asyncio()
    if backend.context.running_pid != getpid():
        backend.context.start()
    start_s, partition = perf_counter(), backend.partition
    if backend.plain_pool and (hits := backend.all_at_once(query, start_s)):
        return hits
    found = await partition.answer_async(partition.ask(query._wanted))
    hits = backend.take_hits(query, found, start_s)
    if len(hits) == len(query._names):
        return hits
    lookup = Lookup(query, found, hits)
    await _read_and_complete(lookup, start_s)
    return lookup.result()


async def _read_and_complete(lookup: Lookup, start_s: float) -> None:
    await lookup.read_first(start_s)
    await complete(lookup)
