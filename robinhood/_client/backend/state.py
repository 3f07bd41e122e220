"""One backend inside the client: its partition and settings, its queries, and the hit path."""

import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from functools import partial
from time import perf_counter
from typing import Any, Generic, TypeVar

from msgspec.structs import replace

from robinhood import _clock
from robinhood._client.backend.context import Context
from robinhood._client.backend.discovered import Discovered, Place
from robinhood._client.backend.flights import Flight
from robinhood._client.backend.hot_keys import HotKeys
from robinhood._client.backend.partitions import Partitions
from robinhood._client.entries.codec import HEADER_BYTES, TOKEN_BYTES, Entry, Payload
from robinhood._client.entries.fast_hits import Skimmer
from robinhood._client.keys.store_keys import TAG_MARK, Namer, tag_key
from robinhood._client.reporting.requests import MAX_QUERIES, Wait, record_fill
from robinhood._client.runtime.choice import new_runtime
from robinhood._clock import now
from robinhood._config.names import CENTRAL, DEFAULT_BACKEND
from robinhood._errors import ConfigError
from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import PLACEHOLDER_MARK, Found, Partition, Write, fetch
from robinhood._stores.shm.store import SharedStore
from robinhood._units import format_size, parse_duration

K = TypeVar("K")
V = TypeVar("V")

Ttl = float | timedelta | str | None
Tags = str | Iterable[str] | Callable[..., str | Iterable[str]]
# Each name's tag keys.
TagKeys = Mapping[bytes, Sequence[bytes]]

MAX_TAGS = 1000

# The `keys` of a query for a single value, whose own key need not be hashable.
ONE = (None,)

_NO_TAGS: TagKeys = {}
_jitter = random.SystemRandom().random


class Query(Generic[K, V]):
    """Keys of one backend with their loader, for `gather`. Making one does no I/O, and it can be used again."""

    __slots__ = ("_argument", "_backend", "_keys", "_load", "_names", "_rename", "_tags", "_ttl_s", "_wanted")

    def __init__(
        self,
        backend: "BackendState",
        keys: Iterable[Any],
        names: list[bytes],
        load: Callable[[Any], Any] | None,
        ttl: Ttl,
        tags: TagKeys,
        argument: object = None,
        rename: Callable[[Any], bytes] | None = None,
    ) -> None:
        """`rename` works out the name from the argument again, where that is not the key."""
        if load is not None and not callable(load):
            raise TypeError(f"the loader must be callable, not {type(load).__name__}; a default goes in default=")
        self._backend, self._keys, self._names, self._load, self._argument = backend, keys, names, load, argument
        self._ttl_s = backend.default_ttl_s if ttl is None else parse_ttl(ttl)
        self._tags, self._rename = tags, rename
        # Tokens come last: a server may read keys one by one, and no token may be older than an entry.
        self._wanted = names + (backend.token_keys(names, tags) if tags else backend.generation_keys)

    def _for(self, backend: "BackendState") -> "Query[K, V]":
        """The same query for the backend's other tier."""
        other: Query[K, V] = Query.__new__(Query)
        other._backend, other._keys, other._names, other._load = backend, self._keys, self._names, self._load
        other._argument, other._ttl_s, other._tags = self._argument, self._ttl_s, self._tags
        other._rename, other._wanted = self._rename, self._wanted
        return other

    def _keys_have_changed(self) -> bool:
        """A loader that runs after its caller has moved on may find that the caller has changed a list or a dict."""
        keys = [self._argument] if self._keys is ONE else list(self._keys)
        try:
            return self._names != ([self._rename(self._argument)] if self._rename else self._backend.namer.names(keys))
        except Exception:
            return True


def parse_ttl(ttl: Ttl) -> float:
    """Seconds. One that has run out already is zero."""
    if (type(ttl) is float or type(ttl) is int) and ttl >= 0:
        return float(ttl)
    seconds = ttl.total_seconds() if isinstance(ttl, timedelta) else ttl
    if isinstance(seconds, (int, float)) and not isinstance(seconds, bool) and not math.isnan(seconds):
        return max(float(seconds), 0.0)
    try:
        return parse_duration(seconds)
    except ValueError as error:
        raise ConfigError(f"ttl: {error}") from None


def batch(keys: Iterable[K]) -> Iterable[K]:
    if isinstance(keys, (str, bytes)):
        raise TypeError(f"expected a collection of keys, not one {type(keys).__name__}; put it in a list")
    return keys


class BackendState:
    """With a central cache, a backend that is kept locally has a second one of these, `central`."""

    def __init__(
        self, context: Context, name: str, partitions: Partitions, on_loop: bool, in_central: bool = False
    ) -> None:
        self.context, self.name, self.on_loop, self.runtime = context, name, on_loop, new_runtime(on_loop)
        self.tier, is_local = partitions.central, context.config.is_local(name)
        self.is_central = in_central or not is_local
        self.partition: Partition
        self.blocking_partition: Partition
        if self.tier is not None and self.is_central:
            self.partition_name, self.partition = CENTRAL, self.tier.partition(on_loop)
            self.blocking_partition = self.tier.blocking
        else:
            self.partition_name, self.partition = partitions.name_for(name), partitions.open(name, on_loop)
            self.blocking_partition = partitions.blocking[self.partition_name]
        self.codec, self.recorder, self.counters = context.codec, context.recorder, context.recorder.add_backend(name)
        self.settings = settings = context.config.backend(name)
        self.default_ttl_s = math.inf if settings.ttl_s is None else settings.ttl_s
        # How long past its TTL an entry is of any use.
        self.stale_s = max(settings.stale_while_revalidate_s, settings.stale_if_error_s, settings.stale_if_slow_s)
        self.namer = Namer(context.config.app, name)
        self.generation_key = self.namer.generation_key
        self.generation_keys = [self.generation_key]
        self._watches_hits = settings.refresh_ahead
        self.has_plain_hits = not (context.config.client.secret or settings.refresh_ahead)
        self._can_skim = context.config.store == "memcached" and self.has_plain_hits and not self.is_central
        self.store = store = None if self.is_central else partitions.store
        self.plain_pool = store if isinstance(store, SharedStore) and self.has_plain_hits else None
        # A pool takes deletes while it takes no leases, and a load that has none would not notice them. Nor would it
        # notice those of other app servers.
        self.shares_unleased = context.config.store != "shm" and not self.is_central
        self._skimmer: Skimmer | None = None
        self._discovers = context.config.discovers
        is_unnamed = name == DEFAULT_BACKEND and self._discovers
        self.discovered = Discovered(context, partitions.directory() if is_local else None) if is_unnamed else None
        # Loads that hold no lease, by name.
        self.unleased: dict[bytes, Flight] = {}
        self.central: BackendState | None = None
        if self.tier is not None and not self.is_central:
            self.central = BackendState(context, name, partitions, on_loop, in_central=True)
            self.central.runtime = self.runtime
        elif self.tier is not None:
            self.tier.generation_keys.append(self.generation_key)
        self.after_fork()

    def twin(self, partitions: Partitions, on_loop: bool) -> "BackendState":
        """The same backend for the other kind of caller."""
        twin = BackendState(self.context, self.name, partitions, on_loop)
        twin.unleased = self.unleased
        return twin

    def after_fork(self) -> None:
        self.unleased.clear()
        # The names that each background refresh is loading, and when its leases run out.
        self.refreshes: dict[frozenset[bytes], float] = {}
        self.hot_keys = HotKeys()
        self.runtime.after_fork()
        if self.central is not None:
            self.central.after_fork()

    def one(self, key: object, load: Callable[[Any], Any] | None, ttl: Ttl, tags: Tags) -> Query[Any, Any]:
        names = [self.namer.name(key)]
        return Query(self, ONE, names, load, ttl, self.tag_keys((key,), names, tags) if tags else _NO_TAGS, key)

    def many(self, keys: Iterable[K], load: Callable[[Any], Any] | None, ttl: Ttl, tags: Tags) -> Query[K, Any]:
        keys = dict.fromkeys(keys if type(keys) is list else batch(keys))
        names = self.namer.names(keys)
        return Query(self, keys, names, load, ttl, self.tag_keys(keys, names, tags) if tags else _NO_TAGS)

    def tag_keys(self, keys: Iterable[object], names: Sequence[bytes], tags: Tags) -> TagKeys:
        if callable(tags):
            return {name: self._own_tag_keys(tags(key)) for key, name in zip(keys, names, strict=True)}
        return dict.fromkeys(names, self._own_tag_keys(tags))

    def token_keys(self, names: Iterable[bytes], tags: TagKeys) -> list[bytes]:
        return [self.generation_key, *{key: None for name in names for key in tags.get(name, ())}]

    def receive(self, query: Query[K, Any], ticket: object, start_s: float) -> tuple[dict[K, Any], Found | None]:
        """For the blocking client: wait for the answer to a lookup of this query alone, and `take_hits`."""
        if (skimmer := self._skimmer) is None or query._tags or self.recorder.key_rate:
            found = self.partition.answer(ticket)
        else:
            hits: dict[K, Any] = {}
            found = self.partition.answer(ticket, partial(skimmer.take, query._keys, query._wanted, hits))
            if hits:
                self.record_lookup(query._names, 0, None, start_s)
                return hits, found
        if self._can_skim and found:
            generation = found.get(self.generation_key, b"")
            if len(generation) == TOKEN_BYTES and (skimmer is None or skimmer.generation != generation):
                self._skimmer = Skimmer(self.codec, self.generation_key, generation)
        return self.take_hits(query, found, start_s), found

    def all_at_once(self, query: Query[K, Any], start_s: float) -> dict[K, Any] | None:
        """The query's values, if the accelerator finds them all in `plain_pool` as plain hits. They are recorded."""
        if self.plain_pool is None or query._tags or self.recorder.key_rate:
            return None
        codec, names = self.codec, query._names
        if (payloads := self.plain_pool.payloads(names, self.generation_key, codec.plain_mark, _clock.state)) is None:
            return None
        try:
            values = dict(zip(query._keys, map(codec.loads, payloads)))  # noqa: B905 - `strict` is slow.
        except Exception as error:
            raise_if_interruption(error)
            return None
        self.record_lookup(names, 0, None, start_s)
        return values

    def take_hits(self, query: Query[K, Any], found: Found | None, start_s: float) -> dict[K, Any]:
        """The values of the entries that are fresh, and need no checks beyond their header.

        If that is all of them the query is over, and is recorded. Otherwise a `Lookup` has to take it from here.
        """
        if not found or self._watches_hits:
            return {}
        get, loads = found.get, self.codec.loads
        low, high = self.codec.plain_range(get(self.generation_key, b""), now())
        values = {}
        try:
            # A comprehension would cost a tenth of a single hit.
            for key, name in zip(query._keys, query._names):  # noqa: B905 - `strict` is slow.
                if low < (data := get(name, b"")) < high:
                    values[key] = loads(data[HEADER_BYTES:])
        except Exception as error:
            raise_if_interruption(error)
            return {}  # The `Lookup` meets the unreadable value again, and counts it.
        if len(values) == len(query._names):
            self.record_lookup(query._names, 0, found, start_s)
        return values

    def record_lookup(self, hits: Sequence[bytes], misses: int, found: Found | None, start_s: float) -> None:
        recorder = self.recorder
        if self.discovered is None:
            self.counters.hits += len(hits)
        else:
            self.discovered.count_hits(hits)
        if self.is_central:
            self.count_central(len(hits), misses)
        if hits and (scope := recorder.scope.get()) is not None and len(scope._hits) < MAX_QUERIES:
            scope._hits.append((self.name, start_s, perf_counter(), hits))
        if recorder.key_rate and found:
            recorder.note_accesses(self.name, hits, [len(found[name]) for name in hits], hit=True)
        if recorder.tracer is not None:
            recorder.tracer.lookup(self.name, perf_counter() - start_s, len(hits), misses)

    def count_central(self, hits: int, misses: int) -> None:
        assert self.tier is not None
        self.tier.blocking.counters.hits += hits
        self.tier.blocking.counters.misses += misses

    def end_fill(self, names: list[bytes], sees_calls: bool = False) -> Place | None:
        """If the caller has missed these keys and now sets them, record that as a load. Returns their place, if new."""
        recorder, discovered = self.recorder, self.discovered
        if (fill := recorder.fills.end(names)) is None:
            return None
        name, counters, place = self.name, self.counters, None
        if discovered is not None:
            place = discovered.place(fill.backend)
            name, counters = place.backend, place.counters
            discovered.move_misses(fill.keys, counters)
            sees_calls = name != self.name
        elif not sees_calls:
            self.note_wait(fill.start_s)
        counters.further_keys += fill.keys - fill.is_load
        if fill.is_load:
            counters.count_load(fill.end_s - fill.start_s)
        record_fill(Wait(recorder.scope, name, names), fill.start_s, fill.end_s, sees_calls)
        return place

    def note_wait(self, start_s: float) -> None:
        """For a named backend, whose wait has just ended: it may be inside a fill of the default one."""
        if self._discovers:
            self.recorder.fills.note_wait(self.name, start_s, perf_counter())

    def counted_as(self, name: bytes, entry: Entry) -> str:
        """The backend that an entry's hits and loads count for."""
        return self.name if self.discovered is None else self.discovered.counted_as(name, entry.origin)

    def present_owner(self, name: bytes) -> int:
        return 0 if self.discovered is None else self.discovered.owner_of(name)

    async def valid_entries(self, names: Iterable[bytes], found: Found) -> dict[bytes, Entry]:
        """The entries in `found` that are readable and have not been invalidated. They may have expired."""
        entries = {}
        for name in names:
            if (data := found.get(name)) is None or data.startswith(PLACEHOLDER_MARK):
                continue
            if (entry := self.codec.decode(name, data)) is None:
                self.counters.errors += 1
            elif self.is_central or entry.generation == found.get(self.generation_key):
                entries[name] = entry
        # Several servers are read in no order, so a token that differs may only be older than the entry.
        tokens = {(self.generation_key, entry.generation) for entry in entries.values()} if self.is_central else set()
        tokens.update(*(entry.tags.items() for entry in entries.values() if entry.tags))
        if doubts := {
            key for key, token in tokens if (found.get(key) != token if self.is_central else key not in found)
        }:
            again = await fetch(self.partition, list(doubts)) or {}
            found = found | {key: again.get(key, b"") for key in doubts}
        generation = found.get(self.generation_key)
        return {n: e for n, e in entries.items() if e.generation == generation and e.tags.items() <= found.items()}

    def forget_loads(self, keys: Iterable[bytes]) -> None:
        """Keep later callers from sharing a load without a lease that the deletion of `keys` overtakes."""
        for key in keys if self.unleased else ():
            if key == self.generation_key or key.startswith(TAG_MARK):
                self.unleased.clear()
            self.unleased.pop(key, None)

    def serialize(self, value: object) -> Payload | None:
        try:
            return self.codec.serialize(value)
        except Exception as error:
            raise_if_interruption(error)
            self.counters.errors += 1
            self.counters.complain("a value cannot be cached", error)
            return None

    def storable(self, payload: Payload | None) -> Payload | None:
        limit_bytes = self.context.config.client.max_value_bytes
        if payload is None or len(payload.data) <= limit_bytes:
            return payload
        self.counters.errors += 1
        problem = ValueError(f"it is larger than client.max_value, {format_size(limit_bytes)}")
        self.counters.complain("a value cannot be cached", problem)
        return None

    def deserialize(self, payload: Payload) -> tuple[bool, Any]:
        try:
            return True, self.codec.deserialize(payload)
        except Exception as error:
            raise_if_interruption(error)
            self.counters.errors += 1
            self.counters.complain("a cached value cannot be read", error)
            return False, None

    def jittered(self, ttl_s: float) -> float:
        return ttl_s * (1 - self.settings.jitter * _jitter()) if self.settings.jitter and ttl_s < math.inf else ttl_s

    def new_entry(self, tokens: Found, tags: Iterable[bytes], payload: Payload | None, ttl_s: float) -> Entry:
        now_s, ttl_s = now(), self.jittered(ttl_s)
        return Entry(tokens[self.generation_key], {key: tokens[key] for key in tags}, payload, now_s + ttl_s, now_s)

    def write(self, name: bytes, entry: Entry, expected: bytes | None = None, place: Place | None = None) -> Write:
        if self.is_central and place is not None and place.backend != self.name:
            entry = replace(entry, origin=place.backend)
        ttl_s = max(entry.fresh_until_s + self.stale_s - now(), 0.0)
        owner = (place and place.owner) or self.present_owner(name)
        return Write(name, self.codec.encode(name, entry), ttl_s, expected, fenced=True, owner=owner)

    def _own_tag_keys(self, tags: str | Iterable[str] | None) -> list[bytes]:
        own = [tag_key(self.context.config.app, tag) for tag in ([tags] if isinstance(tags, str) else tags or ())]
        if len(own) > MAX_TAGS:
            raise ConfigError(f"tags: {len(own):,} on one entry is over the limit of {MAX_TAGS:,}")
        return own
