"""Everything that changes entries without a loader."""

import random
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from msgspec.structs import replace

from robinhood._client.backend.context import Announcer, Context
from robinhood._client.backend.state import BackendState, Query, Tags, Ttl
from robinhood._client.backend.transactions import uncommitted
from robinhood._client.entries.codec import HEADER_BYTES, Entry
from robinhood._client.entries.tokens import ensure_tokens
from robinhood._client.keys.store_keys import tag_key
from robinhood._client.runtime.base import Runtime
from robinhood._clock import now
from robinhood._stores.base import Outcome, Partition, Write, fetch, run_sync
from robinhood._stores.shm.store import SharedStore

K = TypeVar("K")

_MAX_BACKOFF_S = 0.01
_backoff = random.SystemRandom().random


async def set_one(backend: BackendState, key: object, value: object, ttl: Ttl, tags: Tags) -> bool:
    return not await _set(backend.one(key, None, ttl, tags), [value])


async def fill(backend: BackendState, key: object, value: object, ttl: Ttl) -> None:
    """Store a page that the caller made after a miss. Nothing has changed, so other app servers keep theirs."""
    await _set(backend.one(key, None, ttl, ()), [value], local=True)


async def set_many(backend: BackendState, values: Mapping[K, object], ttl: Ttl, tags: Tags) -> list[K]:
    query = backend.many(values, None, ttl, tags)
    failed = await _set(query, values.values()) if values else set()
    return [key for key, name in zip(values, query._names, strict=True) if name in failed]


async def delete_one(backend: BackendState, name: bytes) -> bool:
    """Whether there was a value. One that has expired or been invalidated may still be in the store, and is none."""
    backend.context.running()
    async with _Invalidation(backend.context.fleet, backend.runtime, [backend], [name]) as invalidation:
        found = await fetch(backend.partition, [name, backend.generation_key])
        entry = await _fresh_entry(backend, name, found or {})
        await invalidation.delete(backend, [name])
    return entry is not None


async def delete(backend: BackendState, names: Sequence[bytes]) -> None:
    if names:
        backend.context.running()
        async with _Invalidation(backend.context.fleet, backend.runtime, [backend], names) as invalidation:
            await invalidation.delete(backend, names)


async def invalidate_tag(
    context: Context,
    runtime: Runtime,
    partitions: Mapping[str, Partition],
    backends: Collection[BackendState],
    tag: str,
) -> None:
    keys, partitions = [tag_key(context.config.app, tag)], dict(partitions)
    context.running()
    async with _Invalidation(context.fleet, runtime, backends, keys, partitions) as invalidation:
        for name, partition in partitions.items():
            if await partition.delete(keys):
                invalidation.applied[name] = partition
            elif backend := next((each for each in backends if each.partition_name == name), None):
                backend.counters.errors += 1


async def add(backend: BackendState, key: object, value: object, ttl: Ttl, tags: Tags) -> bool:
    query = backend.one(key, None, ttl, tags)
    (name,) = query._names
    backend.context.running()
    owner, payload = backend.end_fill([name]), backend.storable(backend.serialize(value))
    while payload and (found := await fetch(backend.partition, query._wanted)) is not None:
        if await _fresh_entry(backend, name, found):
            return False
        if not query._ttl_s:
            return True
        if (tokens := await ensure_tokens(backend.partition, query._wanted[1:], found)) is None:
            break
        entry = backend.new_entry(tokens, query._tags.get(name, ()), payload, query._ttl_s)
        writes = [backend.write(name, entry, found.get(name), owner)]
        # The key may be a lock, which somebody else holds by the time of a rollback.
        _remove_on_rollback(backend, writes, only_if_unchanged=True)
        (outcome,) = await backend.partition.swap(writes)
        if outcome is Outcome.STORED:
            return True
        if outcome is Outcome.FAILED:
            break
    backend.counters.errors += payload is not None
    return False


async def touch(backend: BackendState, key: object, ttl: Ttl) -> bool:
    query = backend.one(key, None, ttl, ())

    def extend(entry: Entry) -> Entry | None:
        now_s = now()
        return replace(entry, fresh_until_s=now_s + query._ttl_s, written_s=now_s) if query._ttl_s else None

    return await _change(backend, query._names[0], extend)


async def incr(backend: BackendState, key: object, delta: int) -> int:
    total: int | None = None

    def increase(entry: Entry) -> Entry | None:
        nonlocal total
        assert entry.payload is not None
        readable, value = backend.deserialize(entry.payload)
        total = value + delta if readable else None
        payload = backend.storable(backend.serialize(total)) if readable else None
        return replace(entry, payload=payload, written_s=now()) if payload else None

    if not await _change(backend, backend.namer.name(key), increase) or total is None:
        raise KeyError(key)
    return total


class _Invalidation:
    """Surrounds a change to `keys`: sees that it happens even if its caller is interrupted, and tells the fleet."""

    def __init__(
        self,
        fleet: Announcer | None,
        runtime: Runtime,
        backends: Collection[BackendState],
        keys: Sequence[bytes],
        everywhere: Mapping[str, Partition] | None = None,
    ) -> None:
        """`everywhere` has all partitions, for a change that is not one backend's."""
        self._fleet, self._backends, self._keys, self._everywhere = fleet, backends, keys, everywhere
        self._runtime = runtime
        self.applied: dict[str, Partition] = {}
        self.values: dict[bytes, tuple[bytes, float]] = {}

    async def __aenter__(self) -> "_Invalidation":
        for backend in self._backends:
            backend.forget_loads(self._keys)
        return self

    async def delete(self, backend: BackendState, keys: Sequence[bytes]) -> None:
        if await backend.partition.delete(keys):
            self.applied[backend.partition_name] = backend.partition
        else:
            backend.counters.errors += 1

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        fleet, scope = self._fleet, None if self._everywhere is not None else next(iter(self._backends)).name
        if kind is not None:
            for partition in (self._everywhere or {b.name: b.partition for b in self._backends}).values():
                partition.discard(self._keys)
            if fleet is not None:
                fleet.publish(scope, self._keys)
        elif fleet is not None:
            await fleet.announce(scope, self._keys, self.applied, self.values, self._runtime)


async def _set(query: Query[Any, Any], values: Iterable[object], local: bool = False) -> set[bytes]:
    """Returns the names that could not be stored. Their old values are gone all the same."""
    backend, names = query._backend, query._names
    backend.context.running()
    fleet, owner = None if local else backend.context.fleet, backend.end_fill(names, sees_calls=local)
    async with _Invalidation(fleet, backend.runtime, [backend], names) as invalidation:
        writes: list[Write] = []
        if query._ttl_s and (tokens := await ensure_tokens(backend.partition, query._wanted[len(names) :])):
            for name, value in zip(names, values, strict=True):
                if payload := backend.storable(backend.serialize(value)):
                    entry = backend.new_entry(tokens, query._tags.get(name, ()), payload, query._ttl_s)
                    writes.append(backend.write(name, entry, owner=owner))
                    if fleet is not None:
                        invalidation.values[name] = backend.codec.fingerprint(name, entry), query._ttl_s
        elif query._ttl_s:
            backend.counters.errors += 1
        _remove_on_rollback(backend, writes, only_if_unchanged=False)
        failed = set(names)
        for write, outcome in zip(writes, await backend.partition.set(writes), strict=True):
            if outcome is Outcome.STORED:
                failed.discard(write.key)
            else:
                backend.counters.errors += 1
        if not failed or await backend.partition.delete(list(failed)):
            invalidation.applied[backend.partition_name] = backend.partition
    return failed if query._ttl_s else set()


def _remove_on_rollback(backend: BackendState, writes: Sequence[Write], only_if_unchanged: bool) -> None:
    """The values may come from rows that a transaction has changed. Other app servers never got them."""
    if not (transactions := uncommitted()):
        return
    removals = [Write(write.key, None, 0.0, (write.data or b"")[:HEADER_BYTES]) for write in writes]
    names, partition = [write.key for write in writes], backend.blocking_partition
    for transaction in transactions:
        transaction.on_rollback(
            lambda: run_sync(partition.swap(removals) if only_if_unchanged else partition.delete(names))
        )


async def _fresh_entry(backend: BackendState, name: bytes, found: dict[bytes, bytes]) -> Entry | None:
    entry = (await backend.valid_entries([name], found)).get(name)
    return entry if entry and entry.payload and now() < entry.fresh_until_s else None


async def _change(backend: BackendState, name: bytes, change: Callable[[Entry], Entry | None]) -> bool:
    """Atomically replace a fresh entry with what `change` makes of it, or remove it if that is None."""
    backend.context.running()
    conflicts, pool_id, has_settled = 0, _pool_state(backend)[1], False
    while (found := await fetch(backend.partition, [name, backend.generation_key])) is not None:
        if (entry := await _fresh_entry(backend, name, found)) is None:
            before, (is_moving, pool_id) = pool_id, _pool_state(backend)
            if pool_id == before and (has_settled or not is_moving):
                return False
            await _settle_miss(backend, name, found)
            has_settled = True
            continue
        changed = change(replace(entry, lease=None))
        write = backend.write(name, changed, found[name]) if changed else Write(name, None, 0.0, found[name])
        (outcome,) = await backend.partition.swap([write])
        if outcome is Outcome.STORED:
            return True
        if outcome is Outcome.FAILED:
            break
        conflicts += 1
        await backend.runtime.sleep(_backoff() * min(conflicts * 0.0005, _MAX_BACKOFF_S))
    backend.counters.errors += 1
    await backend.partition.delete([name])
    return False


def _pool_state(backend: BackendState) -> tuple[bool, int]:
    """Whether the backend's pool is being resized, and its id."""
    return backend.store.state() if isinstance(backend.store, SharedStore) else (False, 0)


async def _settle_miss(backend: BackendState, name: bytes, found: dict[bytes, bytes]) -> None:
    """A pool that is being resized may have evicted the entry, or a token of it, while the new one keeps that.

    The entry would come back without the change. Removing what is absent removes it from the new pool too.
    """
    entry = backend.codec.decode(name, found[name]) if name in found else None
    keys = name, backend.generation_key, *(entry.tags if entry else ())
    await backend.partition.swap([Write(key, None, 0.0) for key in keys])
