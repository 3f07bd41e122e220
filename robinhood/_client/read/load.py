"""One call of a loader, from taking leases to storing its values.

A lease is an entry that stands in the key's place. The value is stored only if the lease is still there, and since a
`set` or `delete` from any process removes it, a value that was loaded before one of those is never stored after it.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import nullcontext
from time import perf_counter
from typing import Any

from msgspec.structs import replace

from robinhood._client.backend.flights import Flight, leading
from robinhood._client.backend.state import ONE
from robinhood._client.backend.transactions import uncommitted
from robinhood._client.entries.codec import Entry, Lease
from robinhood._client.entries.tokens import ensure_tokens
from robinhood._client.read.lookup import Lookup
from robinhood._client.reporting.fills import CPU
from robinhood._clock import now
from robinhood._stores.base import Found, Outcome, Write

# A load can still store its value this long after others have stopped waiting for it.
LEASE_KEPT_S = 3600.0


class Load:
    def __init__(self, lookup: Lookup) -> None:
        self._lookup, self._query, self._backend = lookup, lookup.query, lookup.backend
        self.flight = Flight(self._backend.runtime.loop(), self._backend.context.lease_s)
        self._tokens: Found = {}
        # The leases that may be in the store, each with the entry that carries it.
        self._held: dict[bytes, tuple[Lease, Entry]] = {}
        self._unleased: list[bytes] = []

    async def __aenter__(self) -> "Load":
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            # A coroutine that is being closed cannot await. Others will see that its flight is gone.
            if self._held and kind is not GeneratorExit:
                await self._release()
        finally:
            for slot in self._unleased:
                if self._backend.unleased.get(slot) is self.flight:
                    self._backend.unleased.pop(slot, None)
            self.flight.land()

    async def claim(self, names: list[bytes]) -> list[bytes]:
        """Take the leases of those of `names` that nobody else takes first. Returns those that the store refused."""
        backend, found = self._backend, self._lookup.found or {}
        tokens = await ensure_tokens(backend.partition, backend.token_keys(names, self._query._tags), found)
        if tokens is None:
            backend.counters.errors += 1
            return names
        self._tokens = tokens
        writes = [self._lease(name, found.get(name)) for name in names]
        refused = []
        for name, outcome in zip(names, await backend.partition.swap(writes), strict=True):
            if outcome is Outcome.STORED:
                self.flight.names.append(name)
                continue
            del self._held[name]
            if outcome is Outcome.FAILED:
                refused.append(name)
                self.flight.disowned.add(name)
        backend.counters.errors += bool(refused)
        return refused

    def share(self, name: bytes, slot: bytes) -> Flight:
        """Load `name` without a lease, unless this process is doing so already under `slot`. Returns who loads it."""
        unleased = self._backend.unleased if self._backend.shares_unleased or slot != name else {}
        if (late := unleased.get(slot)) is not None and late.until_s <= now():
            unleased.pop(slot, None)
        flight = unleased.setdefault(slot, self.flight)
        if flight is self.flight:
            self._unleased.append(slot)
            flight.names.append(name)
        return flight

    async def run(self, in_background: bool = False) -> Exception | None:
        """Call the loader for the flight's names, serve and store what it returns, or return what it raises."""
        lookup, flight = self._lookup, self.flight
        start_s = perf_counter()
        values, error = await self._call({name: lookup.missing[name] for name in flight.names})
        # The loader may have been the first to write.
        lookup.private = lookup.private or bool(uncommitted(start_s))
        if error is not None:
            return error
        if in_background and self._query._keys_have_changed():
            return RuntimeError("the caller changed the key or an argument meanwhile, so the value was not stored")
        serialize = self._backend.serialize
        flight.results = dict.fromkeys(flight.names) if lookup.private else {n: serialize(v) for n, v in values.items()}
        for name in flight.names:
            if name in values:
                lookup.serve(name, values[name])
            else:
                del lookup.missing[name]
        if self._held or (flight.disowned and lookup.copies):
            await self._store()
        return None

    def _lease(self, name: bytes, present: bytes | None) -> Write:
        backend, old = self._backend, self._lookup.entries.get(name)
        entry = backend.new_entry(self._tokens, self._query._tags.get(name, ()), None, 0.0)
        if old is not None and old.payload is not None and now() < old.fresh_until_s + backend.stale_s:
            # Others go on reading the old value meanwhile.
            entry = replace(old, tags=entry.tags | old.tags, lease=None)
        lease = self.flight.lease(old.lease.token if old and old.lease else None)
        self._held[name] = lease, entry
        data = backend.codec.encode(name, replace(entry, lease=lease))
        owner = 0 if entry.payload is None else backend.present_owner(name)
        return Write(name, data, LEASE_KEPT_S + backend.stale_s, present, entry.payload is None, owner=owner)

    async def _call(self, keys: dict[bytes, Any]) -> tuple[dict[bytes, Any], Exception | None]:
        backend, query, tracer = self._backend, self._query, self._backend.recorder.tracer
        assert query._load is not None
        argument = query._argument if query._keys is ONE else list(keys.values())
        outer = leading.get()
        leading.set((*outer, self.flight))
        start_s, trail, is_loaded = perf_counter(), None, False
        try:
            with (
                nullcontext(None) if tracer is None else tracer.load(backend.name, len(keys)) as note_error,
                nullcontext(None) if backend.discovered is None else backend.recorder.fills.loading() as trail,
            ):
                loaded, error = await backend.runtime.call(query._load, argument)
                is_loaded = error is None
                if error is not None and note_error is not None:
                    note_error(error)
        finally:
            leading.set(outer)
            duration_s, counters = perf_counter() - start_s, backend.counters
            if backend.discovered is not None and trail is not None:
                find = backend.discovered.place if is_loaded and self._held else backend.discovered.nowhere
                self._lookup.place = place = find(trail.backend() or CPU)
                counters.last_load_s = duration_s
                counters = place.counters
            counters.count_load(duration_s)
            counters.further_keys += len(keys) - 1
        if error is not None or query._keys is ONE:
            return dict.fromkeys(keys, loaded), error
        if not isinstance(loaded, Mapping):
            return {}, TypeError(f"load_many must return a dict of keys and values, not {type(loaded).__name__}")
        return {name: loaded[key] for name, key in keys.items() if key in loaded}, None

    async def _store(self) -> None:
        backend, query, lookup, results = self._backend, self._query, self._lookup, self.flight.results or {}
        entries: dict[bytes, Entry] = {}
        # What the central cache did not take is still worth a local copy, which has tokens of its own.
        for name in (*self._held, *(self.flight.disowned if lookup.copies else ())):
            if payload := backend.storable(results.get(name)):
                tokens = self._tokens or defaultdict(bytes)
                entries[name] = backend.new_entry(tokens, query._tags.get(name, ()), payload, query._ttl_s)
        writes = [
            backend.write(name, entries[name], lease.shared_prefix, lookup.place)
            for name, (lease, _) in self._held.items()
            if name in entries
        ]
        for write, outcome in zip(writes, await backend.partition.swap(writes), strict=True):
            lookup.sizes_bytes[write.key] = len(write.data or b"")
            if outcome is Outcome.FAILED:
                backend.counters.errors += 1
                continue
            del self._held[write.key]
            if outcome is Outcome.CONFLICT:
                del entries[write.key]
        if lookup.copies is not None:
            origin = lookup.place.backend if lookup.place else ""
            await lookup.copies.store({name: replace(entry, origin=origin) for name, entry in entries.items()})

    async def _release(self) -> None:
        """Give up the leases that no value replaced. An old value stays only if the loader had no answer."""
        backend, answered = self._backend, self.flight.results is not None
        writes = [
            Write(name, None, 0.0, lease.own_prefix)
            if answered or entry.payload is None
            else backend.write(name, entry, lease.own_prefix)
            for name, (lease, entry) in self._held.items()
        ]
        await backend.partition.swap(writes)
