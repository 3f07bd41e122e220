"""The asyncio client. See `cache.py` for what each method does."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, Self, TypeVar, overload

from robinhood._client.backend.state import Query, Tags, Ttl, batch
from robinhood._client.base import BaseBackend, BaseCache
from robinhood._client.read.awaited import checked, read_and_complete, run_query
from robinhood._client.read.gather import Gathering
from robinhood._client.runtime.tasks import require_asyncio
from robinhood._client.write import operations

K = TypeVar("K")
V = TypeVar("V")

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
        return (await run_query(self._state.one(key, load, ttl, tags))).get(None, default)

    async def get_many(
        self, keys: Iterable[K], load_many: _LoadMany[K, V] | None = None, *, ttl: Ttl = None, tags: Tags = ()
    ) -> dict[K, V]:
        query = self._state.many(keys, load_many, ttl, tags)
        return await run_query(query) if query._names else {}

    def query(
        self, keys: Iterable[K], load_many: _LoadMany[K, V] | None = None, *, ttl: Ttl = None, tags: Tags = ()
    ) -> Query[K, V]:
        """A `get_many` for `AsyncCache.gather` to run. It is not awaited."""
        return self._state.many(keys, load_many, ttl, tags)

    async def set(self, key: object, value: object, *, ttl: Ttl = None, tags: Tags = ()) -> bool:
        return await checked(operations.set_one(self._state, key, value, ttl, tags))

    async def set_many(self, values: Mapping[K, object], *, ttl: Ttl = None, tags: Tags = ()) -> list[K]:
        return await checked(operations.set_many(self._state, values, ttl, tags))

    async def add(self, key: object, value: object, *, ttl: Ttl = None, tags: Tags = ()) -> bool:
        return await checked(operations.add(self._state, key, value, ttl, tags))

    async def touch(self, key: object, *, ttl: Ttl = None) -> bool:
        return await checked(operations.touch(self._state, key, ttl))

    async def incr(self, key: object, delta: int = 1) -> int:
        return await checked(operations.incr(self._state, key, delta))

    async def delete(self, key: object) -> bool:
        return await checked(operations.delete_one(self._state, self._state.namer.name(key)))

    async def delete_many(self, keys: Iterable[object]) -> None:
        await checked(operations.delete(self._state, self._state.namer.names(list(batch(keys)))))

    async def clear(self) -> None:
        await checked(operations.delete(self._state, self._state.generation_keys))


class AsyncCache(BaseCache[AsyncBackend]):
    """A cache for asyncio, with `Cache`'s methods. One instance serves any number of event loops."""

    _on_loop = True
    _backend_class = AsyncBackend

    async def gather(self, *queries: Query[Any, Any]) -> list[dict[Any, Any]]:
        require_asyncio()
        gathering = Gathering(self._core.context, True, queries)
        for partition, ticket in gathering.ask():
            gathering.take(partition, await partition.answer_async(ticket))
        if gathering.lookups:
            await asyncio.gather(*(read_and_complete(one, gathering.start_s) for one in gathering.lookups.values()))
        return gathering.results()

    async def invalidate_tag(self, tag: str) -> None:
        await checked(self._invalidate_tag(tag))

    async def close(self) -> None:
        require_asyncio()
        await asyncio.to_thread(self._core.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
