"""The blocking client."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar, overload

from robinhood._client.backend.state import Query, Tags, Ttl, batch
from robinhood._client.base import BaseBackend, BaseCache
from robinhood._client.read.blocking import run_one, run_query
from robinhood._client.read.gather import Gathering
from robinhood._client.read.single_flight import complete
from robinhood._client.runtime.threads import run_together
from robinhood._client.write import operations
from robinhood._stores.base import run_sync

if TYPE_CHECKING:
    from robinhood._client.async_cache import AsyncCache

K = TypeVar("K")
V = TypeVar("V")


class Backend(BaseBackend):
    """One backend's entries. Get it from `Cache.backend`.

    `add`, `incr` and `touch` hold for this app server, or with a central cache for the whole fleet.
    """

    @overload
    def get(self, key: K, load: Callable[[K], V], *, ttl: Ttl = None, tags: Tags = ()) -> V: ...

    @overload
    def get(self, key: object, *, default: object = None) -> Any: ...

    def get(
        self,
        key: Any,
        load: Callable[[Any], Any] | None = None,
        *,
        default: object = None,
        ttl: Ttl = None,
        tags: Tags = (),
    ) -> Any:
        """The key's value. On a miss that is `load(key)`, which is stored; or `default`, if there is no loader."""
        return run_one(self._state.one(key, load, ttl, tags), default)

    def get_many(
        self,
        keys: Iterable[K],
        load_many: Callable[[list[K]], Mapping[K, V]] | None = None,
        *,
        ttl: Ttl = None,
        tags: Tags = (),
    ) -> dict[K, V]:
        """The keys' values, in order. `load_many(missing)` returns the rest; a key that it leaves out is left out."""
        query = self._state.many(keys, load_many, ttl, tags)
        return run_query(query) if query._names else {}

    def query(
        self,
        keys: Iterable[K],
        load_many: Callable[[list[K]], Mapping[K, V]] | None = None,
        *,
        ttl: Ttl = None,
        tags: Tags = (),
    ) -> Query[K, V]:
        """A `get_many` for `Cache.gather` to run."""
        return self._state.many(keys, load_many, ttl, tags)

    def set(self, key: object, value: object, *, ttl: Ttl = None, tags: Tags = ()) -> bool:
        """Store a value. Returns False if that failed, in which case the old value is gone."""
        return run_sync(operations.set_one(self._state, key, value, ttl, tags))

    def set_many(self, values: Mapping[K, object], *, ttl: Ttl = None, tags: Tags = ()) -> list[K]:
        """Store values, and return the keys for which that failed."""
        return run_sync(operations.set_many(self._state, values, ttl, tags))

    def add(self, key: object, value: object, *, ttl: Ttl = None, tags: Tags = ()) -> bool:
        """Store a value only if the key has none, atomically. Returns whether it did."""
        return run_sync(operations.add(self._state, key, value, ttl, tags))

    def touch(self, key: object, *, ttl: Ttl = None) -> bool:
        """Give a value a new TTL. Returns whether there was one."""
        return run_sync(operations.touch(self._state, key, ttl))

    def incr(self, key: object, delta: int = 1) -> int:
        """Add to a number, atomically, and return the sum. Raises `KeyError` if there is none."""
        return run_sync(operations.incr(self._state, key, delta))

    def delete(self, key: object) -> bool:
        """Remove a key, and keep a load that is under way from storing it. Returns whether it had a value."""
        return run_sync(operations.delete_one(self._state, self._state.namer.name(key)))

    def delete_many(self, keys: Iterable[object]) -> None:
        run_sync(operations.delete(self._state, self._state.namer.names(list(batch(keys)))))

    def clear(self) -> None:
        """Invalidate all of this backend's entries."""
        run_sync(operations.delete(self._state, self._state.generation_keys))

    def _without_copies(self) -> "Backend":
        """For keys that are only ever used through this: the central cache's entries, if there is one."""
        return Backend(self._cache, self._state.central or self._state)

    def _fill(self, key: object, value: object, ttl: Ttl) -> None:
        run_sync(operations.fill(self._state, key, value, ttl))


class Cache(BaseCache[Backend]):
    """A cache for threads and greenlets. One instance serves a whole process, and survives `fork`."""

    _on_loop = False
    _backend_class = Backend
    _aio: "AsyncCache"

    @property
    def aio(self) -> "AsyncCache":
        """The same cache for `async def` code: the same entries, budget, controller and requests."""
        if "_aio" not in vars(self):
            from robinhood._client.async_cache import AsyncCache

            vars(self).setdefault("_aio", AsyncCache._beside(self))
        return self._aio

    def gather(self, *queries: Query[Any, Any]) -> list[dict[Any, Any]]:
        """Each query's result. All partitions are asked at once, and then the misses are loaded in parallel."""
        gathering = Gathering(self._core.context, False, queries)
        for partition, ticket in gathering.ask():
            gathering.receive(partition, ticket)
        loading = []
        for lookup in gathering.lookups.values():
            run_sync(lookup.read_first(gathering.start_s))
            if lookup.must_load:
                loading.append((lookup.backend.runtime, partial(complete, lookup)))
            else:
                run_sync(complete(lookup))
        if loading:
            run_together(loading)
        return gathering.results()

    def invalidate_tag(self, tag: str) -> None:
        """Invalidate the entries of all backends that carry a tag."""
        run_sync(self._invalidate_tag(tag))

    def close(self) -> None:
        """Send what is still to be sent, and release threads and connections. Using the cache again reopens them."""
        self._core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
