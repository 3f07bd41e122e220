"""Everything that changes entries without a loader."""

import random
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from msgspec.structs import replace

from robinhood._client.backend.context import Context
from robinhood._client.backend.discovered import Place
from robinhood._client.backend.partitions import Partitions
from robinhood._client.backend.state import BackendState, Query, Tags, Ttl
from robinhood._client.backend.transactions import uncommitted
from robinhood._client.entries.codec import HEADER_BYTES, Entry, Payload
from robinhood._client.entries.tokens import ensure_tokens
from robinhood._client.keys.store_keys import tag_key
from robinhood._client.runtime.choice import new_runtime
from robinhood._client.write.invalidation import Invalidation
from robinhood._clock import now
from robinhood._stores.base import Outcome, Write, fetch, run_sync
from robinhood._stores.shm.store import SharedStore

K = TypeVar("K")

_MAX_BACKOFF_S = 0.01
_backoff = random.SystemRandom().random


async def set_one(backend: BackendState, key: object, value: object, ttl: Ttl, tags: Tags) -> bool:
    return not await _set(backend.one(key, None, ttl, tags), [value])


async def fill(backend: BackendState, key: object, value: object, ttl: Ttl) -> None:
    """Store a page that the caller made after a miss. Nothing has changed, so other app servers keep theirs."""
    await _set(backend.one(key, None, ttl, ()), [value], is_fill=True)


async def set_many(backend: BackendState, values: Mapping[K, object], ttl: Ttl, tags: Tags) -> list[K]:
    query = backend.many(values, None, ttl, tags)
    failed = await _set(query, values.values()) if values else set()
    return [key for key, name in zip(values, query._names, strict=True) if name in failed]


async def delete_one(backend: BackendState, name: bytes) -> bool:
    """Whether there was a value. One that has expired or been invalidated may still be in the store, and is none."""
    async with Invalidation.of(backend, [name]) as invalidation:
        had_value = await _has_value(backend, name) or bool(backend.central and await _has_value(backend.central, name))
        await invalidation.delete()
    return had_value


async def delete(backend: BackendState, names: Sequence[bytes]) -> None:
    if names:
        async with Invalidation.of(backend, names) as invalidation:
            await invalidation.delete()


async def invalidate_tag(
    context: Context, partitions: Partitions, backends: Collection[BackendState], tag: str, on_loop: bool
) -> None:
    keys, local = [tag_key(context.config.app, tag)], dict(partitions.for_callers(on_loop))
    central = None if partitions.central is None else partitions.central.partition(on_loop)
    context.running()
    async with Invalidation(keys, backends, local, central, context.fleet, new_runtime(on_loop)) as invalidation:
        await invalidation.delete()


async def add(backend: BackendState, key: object, value: object, ttl: Ttl, tags: Tags) -> bool:
    query = backend.one(key, None, ttl, tags)
    backend.context.running()
    place, payload = backend.end_fill(query._names), backend.storable(backend.serialize(value))
    if payload is None:
        return False
    return await _atomically(backend, query._names[0], lambda at: _add(at, query, payload, place), always_changes=False)


async def touch(backend: BackendState, key: object, ttl: Ttl) -> bool:
    query = backend.one(key, None, ttl, ())

    def extend(entry: Entry) -> Entry | None:
        now_s = now()
        return replace(entry, fresh_until_s=now_s + query._ttl_s, written_s=now_s) if query._ttl_s else None

    (name,) = query._names
    return await _atomically(backend, name, lambda at: _change(at, name, extend))


async def incr(backend: BackendState, key: object, delta: int) -> int:
    total: int | None = None

    def increase(entry: Entry) -> Entry | None:
        nonlocal total
        assert entry.payload is not None
        readable, value = backend.deserialize(entry.payload)
        total = value + delta if readable else None
        payload = backend.storable(backend.serialize(total)) if readable else None
        return replace(entry, payload=payload, written_s=now()) if payload else None

    name = backend.namer.name(key)
    if not await _atomically(backend, name, lambda at: _change(at, name, increase)) or total is None:
        raise KeyError(key)
    return total


async def _atomically(
    backend: BackendState, name: bytes, change: Callable[[BackendState], Awaitable[bool]], always_changes: bool = True
) -> bool:
    """Make a change where it can be atomic. One that finds no central entry may still have copies to drop."""
    if backend.central is None:
        return await change(backend)
    async with Invalidation.of(backend, [name], only_copies=True) as invalidation:
        if (done := await change(backend.central)) or always_changes:
            await invalidation.delete()
        else:
            invalidation.fleet = None
    return done


async def _add(backend: BackendState, query: Query[Any, Any], payload: Payload, place: Place | None) -> bool:
    (name,) = query._names
    while (found := await fetch(backend.partition, query._wanted)) is not None:
        if await _fresh_entry(backend, name, found):
            return False
        if not query._ttl_s:
            return True
        if (tokens := await ensure_tokens(backend.partition, query._wanted[1:], found)) is None:
            break
        entry = backend.new_entry(tokens, query._tags.get(name, ()), payload, query._ttl_s)
        writes = [backend.write(name, entry, found.get(name), place)]
        # The key may be a lock, which somebody else holds by the time of a rollback.
        _remove_on_rollback(backend, writes, only_if_unchanged=True)
        (outcome,) = await backend.partition.swap(writes)
        if outcome is Outcome.STORED:
            return True
        if outcome is Outcome.FAILED:
            break
    backend.counters.errors += 1
    return False


async def _set(query: Query[Any, Any], values: Iterable[object], is_fill: bool = False) -> set[bytes]:
    """Returns the names that could not be stored. Their old values are gone all the same.

    What the central cache takes is not stored locally, where it could overwrite another app server's later value.
    """
    backend, names = query._backend, query._names
    invalidation, place = Invalidation.of(backend, names), backend.end_fill(names, sees_calls=is_fill)
    if is_fill:
        invalidation.fleet = None
    async with invalidation:
        pairs = zip(names, values, strict=True) if query._ttl_s else ()
        payloads = {name: payload for name, value in pairs if (payload := backend.storable(backend.serialize(value)))}
        in_central = {} if backend.central is None else (await _replace(backend.central, query, payloads, place))[0]
        rest = {name: payload for name, payload in payloads.items() if name not in in_central}
        stored, is_applied = await _replace(backend, query, rest, place)
        if stored and backend.central is not None:
            # Another app server's value may have got there meanwhile, and its notice here before our own value.
            await backend.central.partition.delete(list(stored))
        if is_applied:
            invalidation.applied[backend.partition_name] = backend.partition
        if invalidation.fleet is not None:
            invalidation.values = {n: (backend.codec.fingerprint(n, e), query._ttl_s) for n, e in stored.items()}
    return set(names).difference(in_central, stored) if query._ttl_s else set()


async def _replace(
    backend: BackendState, query: Query[Any, Any], payloads: Mapping[bytes, Payload], place: Place | None
) -> tuple[dict[bytes, Entry], bool]:
    """Store `payloads`, and delete the query's other keys. Returns what was stored, and whether all that is done."""
    entries: dict[bytes, Entry] = {}
    if payloads and (tokens := await ensure_tokens(backend.partition, query._wanted[len(query._names) :])):
        entries = {n: backend.new_entry(tokens, query._tags.get(n, ()), p, query._ttl_s) for n, p in payloads.items()}
        writes = [backend.write(name, entry, place=place) for name, entry in entries.items()]
        _remove_on_rollback(backend, writes, only_if_unchanged=False)
        for write, outcome in zip(writes, await backend.partition.set(writes), strict=True):
            if outcome is not Outcome.STORED:
                backend.counters.errors += 1
                del entries[write.key]
    elif payloads:
        backend.counters.errors += 1
    failed = [name for name in query._names if name not in entries]
    return entries, not failed or await backend.partition.delete(failed)


def _remove_on_rollback(backend: BackendState, writes: Sequence[Write], only_if_unchanged: bool) -> None:
    """The values may come from rows that a transaction has changed."""
    if not (transactions := uncommitted()):
        return
    removals = [Write(write.key, None, 0.0, (write.data or b"")[:HEADER_BYTES]) for write in writes]
    names, partition = [write.key for write in writes], backend.blocking_partition

    def undo() -> None:
        run_sync(partition.swap(removals) if only_if_unchanged else partition.delete(names))
        # Other app servers can have got them only from the central cache.
        if backend.is_central and backend.tier is not None:
            backend.tier.drop_copies(names)

    for transaction in transactions:
        transaction.on_rollback(undo)


async def _has_value(backend: BackendState, name: bytes) -> bool:
    found = await fetch(backend.partition, [name, backend.generation_key])
    return await _fresh_entry(backend, name, found or {}) is not None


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
