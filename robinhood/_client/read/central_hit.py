"""The commonest hit in the central cache, in a straight line: one key, no tags, and nothing in its local place.

It takes the steps that `LocalCopies` would take for such a key, on a local store that needs no server.
"""

from typing import Any

from robinhood._client.backend.state import BackendState, Query
from robinhood._client.entries.codec import TOKEN_BYTES
from robinhood._client.read.local_copies import PLACEHOLDER_KEPT_S, LocalCopies
from robinhood._client.read.lookup import Lookup
from robinhood._client.read.plain_miss import swap_now
from robinhood._clock import now
from robinhood._stores.base import Found, placeholder


def may_be_plain(query: Query[None, Any], found: Found) -> bool:
    backend, name = query._backend, query._names[0]
    if query._tags or not backend.has_plain_hits or backend.recorder.key_rate:
        return False
    is_copied = backend.tier is not None and name not in backend.tier.rewrites
    return is_copied and len(found.get(backend.generation_key, b"")) == TOKEN_BYTES


def read_plainly(query: Query[None, Any], central: BackendState, found: Found, start_s: float) -> tuple[Any] | Lookup:
    """The value, or else a lookup that goes on from the central cache's answer."""
    backend, name, hold = query._backend, query._names[0], placeholder()
    generation = found[backend.generation_key]
    is_held = swap_now(backend, name, hold, PLACEHOLDER_KEPT_S, None, backend.plain_pool is not None)
    answer = central.partition.answer(query._wanted)
    if (
        answer
        and name in answer
        and (entry := backend.codec.decode(name, answer[name]))
        and entry.generation == answer.get(backend.generation_key)
        and not entry.tags
        and entry.payload
        and (left_s := entry.fresh_until_s - now()) > 0
        and (read := backend.deserialize(entry.payload))[0]
    ):
        if is_held:
            owner = backend.discovered.place(entry.origin).owner if backend.discovered and entry.origin else 0
            copy = backend.codec.encode_plain(generation, entry.fresh_until_s, entry.written_s, entry.payload)
            swap_now(backend, name, copy, left_s + backend.stale_s, hold, False, owner)
        backend.count_central(1, 0)
        backend.record_lookup(query._names, 0, None, start_s)
        return (read[1],)
    lookup, tokens = Lookup(query, found, {}), {backend.generation_key: generation}
    lookup.ahead = LocalCopies(backend, {name: hold} if is_held else {}, tokens), answer
    return lookup
