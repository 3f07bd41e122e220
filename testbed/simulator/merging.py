"""A pool's eviction, item by item, on the logs of `lru`.

Items stay in the order in which they were written, and a read only marks one, by the sign of its expiry. A hand goes
from the oldest towards the newest. It keeps the items that are marked and a few others, and makes holes of the rest.
"""

from typing import Any

from robinhood._stores.shm.merge import LEAST_KEPT
from robinhood._stores.shm.victims import YOUNG_SHARE
from testbed.simulator import lru
from testbed.simulator.compiled import step
from testbed.simulator.lru import Lru

_KEPT_ONE_IN = round(1 / LEAST_KEPT)


@step
def make_room(store: Lru, first: int, stop: int, lends: bool, segment_bytes: int, now_s: float) -> None:
    """Bring one app server's logs within their capacities, or with `lends` within the sum of them."""
    excess_bytes = 0
    for log in store.logs[first:stop]:
        excess_bytes += log.used_bytes - log.capacity_bytes
        if not lends and log.used_bytes > log.capacity_bytes:
            _evict(store, log, log.used_bytes - log.capacity_bytes, now_s)
    if not lends or excess_bytes <= 0:
        return
    for log in store.logs[first:stop]:
        excess_bytes -= _drop_expired(store, log, now_s)
    while excess_bytes > 0:
        payer, most = first, 0.0
        for number in range(first, stop):
            ratio = store.logs[number]["used_bytes"] / (store.logs[number]["capacity_bytes"] + 1)
            if ratio > most:
                payer, most = number, ratio
        excess_bytes -= _evict(store, store.logs[payer], segment_bytes, now_s)


@step
def _drop_expired(store: Lru, log: Any, now_s: float) -> int:
    before_bytes: int = log.used_bytes
    while log.oldest < log.next:
        entry = store.entries[log.oldest]
        if entry.size_bytes and abs(entry.expires_s) > now_s:
            break
        lru.remove(store, log, log.oldest)
        log.oldest += 1
    log.shadow = log.oldest
    freed_bytes: int = before_bytes - log.used_bytes
    return freed_bytes


@step
def _evict(store: Lru, log: Any, wanted_bytes: int, now_s: float) -> int:
    before_bytes: int = log.used_bytes
    _drop_expired(store, log, now_s)
    while log.used_bytes > max(before_bytes - wanted_bytes, 0):
        # The hand has not been among the newest items, so they have few holes between them.
        if not log.oldest <= log.hand < log.next - int(YOUNG_SHARE * min(log.items, log.next - log.oldest)):
            _drop_expired(store, log, now_s)
            log.hand = log.oldest
        entry = store.entries[log.hand]
        if entry.size_bytes:
            log.unread = 0 if entry.expires_s < 0 else log.unread + 1
            if (entry.expires_s < 0 or log.unread % _KEPT_ONE_IN == 0) and abs(entry.expires_s) > now_s:
                entry.expires_s = abs(entry.expires_s)
            else:
                lru.remove(store, log, log.hand)
        log.hand += 1
    freed_bytes: int = before_bytes - log.used_bytes
    return freed_bytes
