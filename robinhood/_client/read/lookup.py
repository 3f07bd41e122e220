"""A query that was not all plain hits: what it has so far, and what the store holds for the rest."""

from typing import Any

from msgspec.structs import replace

from robinhood._client.backend.discovered import Place
from robinhood._client.backend.flights import is_live
from robinhood._client.backend.hot_keys import reserve_for_others
from robinhood._client.backend.state import Query
from robinhood._client.backend.transactions import uncommitted
from robinhood._client.entries.codec import Entry, Payload
from robinhood._clock import now
from robinhood._stores.base import Found, fetch


class Lookup:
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
        backend = self.backend
        await self._read(first=True)
        if (self.due or self.must_load) and uncommitted():
            self.private, self.due = True, []
        backend.counters.misses += len(self.missing)
        backend.counters.errors += self.found is None
        backend.record_lookup(list(self.values), len(self.missing), self.found or {}, start_s)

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
        backend, now_s = self.backend, now()
        for name in names:
            entry = self.entries.get(name)
            usable = entry is not None and now_s < entry.fresh_until_s + backend.settings.stale_if_error_s
            if not (usable and entry and entry.payload and self.serve_payload(name, entry.payload)):
                self.error = error
                return
        backend.counters.stale += len(names)
        backend.counters.complain("serving stale values because the loader raised", error)

    def result(self) -> dict[Any, Any]:
        if self.error is not None:
            raise self.error
        query, values = self.query, self.values
        return {key: values[name] for key, name in zip(query._keys, query._names, strict=True) if name in values}

    async def _read(self, first: bool) -> None:
        backend = self.backend
        self.entries = await backend.valid_entries(self.missing, self.found) if self.found else {}
        can_refresh = self.query._load is not None and self.query._ttl_s > 0
        grace_s = backend.settings.stale_while_revalidate_s if can_refresh else 0.0
        now_s = now()
        for name, entry in self.entries.items():
            if entry.payload is None or not now_s < entry.fresh_until_s + grace_s:
                continue
            if not self.serve_payload(name, entry.payload):
                self.entries[name] = replace(entry, payload=None)
                continue
            self.sizes_bytes[name] = len((self.found or {})[name])
            backend.counters.stale += now_s >= entry.fresh_until_s
            if first and can_refresh and self._is_due(name, entry, now_s):
                self.due.append(name)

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
