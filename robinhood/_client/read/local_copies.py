"""Keeping local copies of what the central cache has.

The central cache is to a copy what a database is to a loaded value, and the rule is the same. Whatever stands in the
key's place is noted first, along with this app server's tokens. Then the central cache is read, and the copy is stored
only in exchange for what stood there. A writer changes the central cache first, and then has that removed everywhere.
"""

from collections.abc import Iterable, Mapping

from robinhood._client.backend.state import BackendState, TagKeys
from robinhood._client.entries.codec import Entry
from robinhood._client.entries.tokens import ensure_tokens
from robinhood._clock import now
from robinhood._stores.base import Found, Outcome, Write, fetch, placeholder
from robinhood._stores.memory import MemoryStore

# A value whose load takes longer is copied by its next reader.
PLACEHOLDER_KEPT_S = 60.0
# An entry's header and lease, which tell it from any other.
_NOTED_BYTES = 128


class LocalCopies:
    __slots__ = ("_backend", "_present", "_tokens")

    def __init__(self, backend: BackendState) -> None:
        self._backend = backend
        self._present: Found = {}
        self._tokens: Found = {}

    async def prepare(self, names: Iterable[bytes], tags: TagKeys, found: Found) -> None:
        """Before the central cache is read. `found` is the local partition's answer."""
        backend = self._backend
        assert backend.tier is not None
        names = [name for name in names if name not in backend.tier.rewrites]
        if not names or not (tokens := await ensure_tokens(backend.partition, backend.token_keys(names, tags), found)):
            return
        self._tokens, self._present = tokens, {name: found[name][:_NOTED_BYTES] for name in names if name in found}
        # The `memory` store would keep a pinned one for ever.
        pinned = not isinstance(backend.store, MemoryStore)
        holds = [Write(name, placeholder(), PLACEHOLDER_KEPT_S, None, pinned) for name in names if name not in found]
        for hold, outcome in zip(holds, await backend.partition.swap(holds), strict=True):
            if outcome is Outcome.STORED and hold.data:
                self._present[hold.key] = hold.data

    async def store(self, entries: Mapping[bytes, Entry]) -> None:
        backend, now_s, discovered = self._backend, now(), self._backend.discovered
        entries = {name: e for name, e in entries.items() if name in self._present and now_s < e.fresh_until_s}
        if unknown := {tag for entry in entries.values() for tag in entry.tags if tag not in self._tokens}:
            entries = await self._confirm(entries, unknown)
        writes = []
        for name, entry in entries.items():
            tags = {tag: self._tokens[tag] for tag in entry.tags}
            copy = Entry(
                self._tokens[backend.generation_key], tags, entry.payload, entry.fresh_until_s, entry.written_s
            )
            place = discovered.place(entry.origin) if discovered is not None and entry.origin else None
            writes.append(backend.write(name, copy, self._present.pop(name), place))
        if writes:
            await backend.partition.swap(writes)

    async def _confirm(self, entries: dict[bytes, Entry], tags: set[bytes]) -> dict[bytes, Entry]:
        """The local tokens of tags that the query did not name come too late, unless the central ones still hold."""
        assert self._backend.central is not None
        tokens = await ensure_tokens(self._backend.partition, tags)
        central = await fetch(self._backend.central.partition, list(tags)) if tokens else None
        self._tokens |= tokens or {}
        return {
            name: entry
            for name, entry in entries.items()
            if all(central and central.get(tag) == entry.tags[tag] for tag in tags.intersection(entry.tags))
        }
