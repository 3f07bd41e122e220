"""Generations and tags.

Each is a random token under a key of its own, in the same partition as the entries. An entry carries the tokens that
were there before its value was loaded, and counts only while they still are. Invalidating is deleting a token. A token
that is evicted, or lost in a restart, can therefore cost hits, but can never bring an old entry back.
"""

import math
import os
from collections.abc import Iterable

from robinhood._client.entries.codec import TOKEN_BYTES
from robinhood._client.keys.store_keys import TAG_MARK
from robinhood._stores.base import Found, Outcome, Partition, Write, fetch

_ATTEMPTS = 3


async def ensure_tokens(partition: Partition, keys: Iterable[bytes], found: Found | None = None) -> Found | None:
    """The tokens under `keys`, created where there are none. `found` is a lookup of them that was made already."""
    tokens: Found = {}
    missing = list(dict.fromkeys(keys))
    for _ in range(_ATTEMPTS):
        if found is None and (found := await fetch(partition, missing)) is None:
            return None
        tokens |= {key: found[key] for key in missing if len(found.get(key, b"")) == TOKEN_BYTES}
        new = {key: os.urandom(TOKEN_BYTES) for key in missing if key not in tokens}
        writes = [Write(key, new[key], math.inf, found.get(key), pinned=not key.startswith(TAG_MARK)) for key in new]
        outcomes = await partition.swap(writes) if writes else []
        if Outcome.FAILED in outcomes:
            return None
        tokens |= {key: new[key] for key, outcome in zip(new, outcomes, strict=True) if outcome is Outcome.STORED}
        missing, found = [key for key in new if key not in tokens], None
        if not missing:
            return tokens
    return None
