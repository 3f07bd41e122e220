"""Keeping local copies of what the central cache has.

The central cache is to a copy what a database is to a loaded value, and the rule is the same. Whatever stands in the
key's place is noted first, along with this app server's tokens. Then the central cache is read, and the copy is stored
only in exchange for what stood there. A writer changes the central cache first, and then has that removed everywhere.
"""

from typing import Self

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

    def __init__(self, backend: BackendState, present: Found, tokens: Found) -> None:
        self._backend, self._present, self._tokens = backend, present, tokens

    @classmethod
    async def prepare(cls, backend: BackendState, names: list[bytes], tags: TagKeys, found: Found | None) -> Self:
        """Before the central cache is read. `found` is the local partition's answer."""
        assert backend.tier is not None
        names = [name for name in names if name not in backend.tier.rewrites]
        if found is None or not names:
            return cls(backend, {}, {})
        if (tokens := await ensure_tokens(backend.partition, backend.token_keys(names, tags), found)) is None:
            return cls(backend, {}, {})
        present = {name: found[name][:_NOTED_BYTES] for name in names if name in found}
        # The `memory` store would keep a pinned one for ever.
        pinned = not isinstance(backend.store, MemoryStore)
        holds = [Write(name, placeholder(), PLACEHOLDER_KEPT_S, None, pinned) for name in names if name not in found]
        for hold, outcome in zip(holds, await backend.partition.swap(holds), strict=True):
            if outcome is Outcome.STORED and hold.data:
                present[hold.key] = hold.data
        return cls(backend, present, tokens)

    async def store(self, entries: dict[bytes, Entry]) -> None:
        backend, tokens, now_s, writes = self._backend, self._tokens, now(), []
        entries = {name: e for name, e in entries.items() if name in self._present and now_s < e.fresh_until_s}
        if any(not entry.tags.keys() <= tokens.keys() for entry in entries.values()):
            entries = await self._confirm(entries)
        for name, entry in entries.items():
            tags = {tag: tokens[tag] for tag in entry.tags}
            copy = Entry(tokens[backend.generation_key], tags, entry.payload, entry.fresh_until_s, entry.written_s)
            place = backend.discovered.place(entry.origin) if backend.discovered and entry.origin else None
            writes.append(backend.write(name, copy, self._present.pop(name), place))
        if writes:
            await backend.partition.swap(writes)

    async def _confirm(self, entries: dict[bytes, Entry]) -> dict[bytes, Entry]:
        """The local tokens of tags that the query did not name come too late, unless the central ones still hold."""
        assert self._backend.central is not None
        tags = {tag for entry in entries.values() for tag in entry.tags} - self._tokens.keys()
        tokens = await ensure_tokens(self._backend.partition, tags)
        central = await fetch(self._backend.central.partition, list(tags)) if tokens else None
        self._tokens |= tokens or {}
        return {
            name: entry
            for name, entry in entries.items()
            if all(central and central.get(tag) == entry.tags[tag] for tag in tags.intersection(entry.tags))
        }
