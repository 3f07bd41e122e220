"""A query that was not all plain hits: what it has so far, and what the store holds for the rest.

If there is a central cache, a lookup that the local partition cannot finish turns to it, and goes on there.
"""

import random
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from robinhood._client.backend.discovered import Place
from robinhood._client.backend.flights import is_live
from robinhood._client.backend.hot_keys import reserve_for_others
from robinhood._client.backend.state import BackendState, Query
from robinhood._client.backend.transactions import uncommitted
from robinhood._client.entries.codec import Entry, Payload
from robinhood._client.read.local_copies import LocalCopies
from robinhood._clock import now
from robinhood._stores.base import Found, fetch

_draw = random.SystemRandom().random


class Lookup:
    # For a lookup that has read the central cache already: what makes the local copies, and the answer.
    ahead: tuple[LocalCopies, Found | None] | None = None
    # Once it has turned to the central cache: what makes the local copies, and the entries that were found locally.
    copies: LocalCopies | None = None
    _local_entries: Mapping[bytes, Entry] = {}

    def __init__(self, query: Query[Any, Any], found: Found | None, hits: dict[Any, Any]) -> None:
        self.query, self.backend = query, query._backend
        self.values: dict[bytes, Any] = {}
        # name -> the caller's key
        self.missing: dict[bytes, Any] = {}
        for key, name in zip(query._keys, query._names, strict=True):
            if key in hits:
                self.values[name] = hits[key]
            else:
                self.missing[name] = key
        # The store's last answer, None if it gave none, and the valid entries in it for the keys then missing.
        self.found = found
        self.entries: dict[bytes, Entry] = {}
        # Names that were served, and should be loaded again in the background.
        self.due: list[bytes] = []
        self.sizes_bytes: dict[bytes, int] = {}
        self.error: Exception | None = None
        # That of the backend that its loader was discovered to wait for.
        self.place: Place | None = None
        # Whether what the loader returns is for this caller alone, and is neither stored nor shared.
        self.private = not query._ttl_s

    @property
    def must_load(self) -> bool:
        return bool(self.missing) and self.query._load is not None

    async def read_first(self, start_s: float) -> None:
        backend, found = self.backend, self.found or {}
        await self._read(first=True)
        backend.counters.errors += self.found is None
        if backend.central is not None and (self.missing or self.due):
            await self._turn_to(backend.central)
            if backend.recorder.key_rate:
                found = found | (self.found or {})
        if (self.due or self.must_load) and uncommitted():
            self.private, self.due = True, []
        backend.counters.misses += len(self.missing)
        backend.record_lookup(list(self.values), len(self.missing), found, start_s)

    async def read_again(self) -> None:
        names = list(self.missing)
        self.found = await fetch(self.backend.partition, names + self.backend.token_keys(names, self.query._tags))
        await self._read(first=False)

    def serve(self, name: bytes, value: object) -> None:
        self.values[name] = value
        del self.missing[name]

    def serve_payload(self, name: bytes, payload: Payload) -> bool:
        readable, value = self.backend.deserialize(payload)
        if readable:
            self.serve(name, value)
        return readable

    def fail(self, names: list[bytes], error: Exception) -> None:
        """The load of `names` raised. The caller sees that, unless all of them may be served stale."""
        backend, now_s, served = self.backend, now(), {}
        for name in names:
            entry = self.entries.get(name)
            if entry is None or entry.payload is None:
                entry = self._local_entries.get(name)
            usable = entry is not None and now_s < entry.fresh_until_s + backend.settings.stale_if_error_s
            if not (usable and entry and entry.payload and self.serve_payload(name, entry.payload)):
                self.error = error
                return
            served[name] = entry
        for name, entry in served.items():
            self._count_stale(name, entry, now_s)
        backend.counters.complain("serving stale values because the loader raised", error)

    def result(self) -> dict[Any, Any]:
        if self.error is not None:
            raise self.error
        query, values = self.query, self.values
        return {key: values[name] for key, name in zip(query._keys, query._names, strict=True) if name in values}

    async def _turn_to(self, central: BackendState) -> None:
        """If the central cache does not answer, the lookup goes on locally."""
        local, query, names, due = self.backend, self.query, [*self.missing, *self.due], self.due.copy()
        assert central.tier is not None
        copies, found = self.ahead or (
            await LocalCopies.prepare(local, names, query._tags, self.found),
            await central.tier.partition(local.on_loop).read_if_prompt(names + local.token_keys(names, query._tags)),
        )
        if found is None:
            local.counters.errors += 1
            return
        self.query, self.backend, self.found = query._for(central), central, found
        self.copies, self._local_entries, missed = copies, self.entries, len(self.missing)
        await self._read(first=True)
        central.count_central(missed - len(self.missing), len(self.missing))
        if due:
            await self._review(due, copies)

    async def _review(self, due: list[bytes], copies: LocalCopies) -> None:
        """Another app server may have refreshed these already, or be doing so."""
        entries = await self.backend.valid_entries(due, self.found or {})
        self.entries |= entries
        newer = {
            name: entry
            for name, entry in entries.items()
            if entry.payload and entry.fresh_until_s > max(self._local_entries[name].fresh_until_s, now())
        }
        await copies.store(newer)
        busy = {name for name, e in entries.items() if e.lease and is_live(e.lease, self.backend.context.lease_s)}
        self.due = [name for name in self.due if name not in newer and name not in busy]

    async def _read(self, first: bool) -> None:
        backend = self.backend
        self.entries = await backend.valid_entries(self.missing, self.found) if self.found else {}
        can_refresh = self.query._load is not None and self.query._ttl_s > 0
        grace_s = backend.settings.stale_while_revalidate_s if can_refresh else 0.0
        # One draw for all keys, or a large batch would nearly always wait for a reload.
        now_s, draw = now(), _draw() if backend.recorder.reload_shares else 0.0
        for name, entry in self.entries.items():
            if entry.payload is None:
                continue
            may_reload = first
            if not now_s < entry.fresh_until_s + grace_s:
                if (share := self._reload_share(name, entry, now_s)) is None:
                    continue
                may_reload = first and draw < share
                if may_reload and not can_refresh:
                    # The caller reloads it, after a miss.
                    continue
            if not self.serve_payload(name, entry.payload):
                self.entries[name] = replace(entry, payload=None)
                continue
            self.sizes_bytes[name] = len((self.found or {})[name])
            if now_s >= entry.fresh_until_s:
                self._count_stale(name, entry, now_s)
            if may_reload and can_refresh and self._is_due(name, entry, now_s):
                self.due.append(name)
        if self.copies is not None and self.values and self.entries:
            await self.copies.store({name: entry for name, entry in self.entries.items() if name in self.values})

    def _reload_share(self, name: bytes, entry: Entry, now_s: float) -> float | None:
        """None unless `stale_if_slow` serves this expired entry. A local copy gives way to the central cache."""
        backend, shares = self.backend, self.backend.recorder.reload_shares
        if not shares or backend.central is not None or not self.query._ttl_s:
            return None
        is_allowed = now_s < entry.fresh_until_s + backend.settings.stale_if_slow_s
        return shares.get(backend.counted_as(name, entry)) if is_allowed else None

    def _count_stale(self, name: bytes, entry: Entry, now_s: float) -> None:
        counters = self.backend.recorder.add_backend(self.backend.counted_as(name, entry))
        counters.count_stale(now_s - entry.fresh_until_s)

    def _is_due(self, name: bytes, entry: Entry, now_s: float) -> bool:
        backend = self.backend
        if entry.lease and is_live(entry.lease, backend.context.lease_s):
            return False
        if now_s >= entry.fresh_until_s:
            return True
        return (
            backend.settings.refresh_ahead
            and backend.hot_keys.is_due(name, entry.written_s, entry.fresh_until_s, now_s, backend.counters.last_load_s)
            and backend.context.refresh_budget.spend(
                now_s, reserve_for_others(backend.name, backend.recorder.rbc_shares)
            )
        )
