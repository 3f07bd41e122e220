"""What the client does with a batch: look its keys up, and once their loads are queued, store them.

An item takes its space when its load is queued, and is a hit only once that has ended. Until then its readers wait for
the same load. A load that is shed stores nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Scenario
from loadgen.stream import Op
from robinhood._client.read.refresh import MAX_REFRESHES
from testbed.simulator import central
from testbed.simulator.batches import SERVER_SALT
from testbed.simulator.compiled import step
from testbed.simulator.stores import any_store, items
from testbed.simulator.stores.any_store import Store
from testbed.simulator.stores.items import NOWHERE
from testbed.simulator.stores.lru import Lru

_READ, _WRITE = Op.READ.value, Op.WRITE.value
_LOOK_AHEAD = 8
# Times are kept in 32 bits. This keeps a load's end from being rounded up.
_ROUND_DOWN = 1 - 2**-23

# What a key of the stage that is being run still needs: a load, a load in the background, or a local copy.
_LOAD, _REFRESH, _COPY, _NOTHING = range(4)
_NEED = np.dtype([("query", np.uint32), ("kind", np.uint32), ("ready_s", np.float32), ("expires_s", np.float32)])
_FRESHNESS = np.dtype(
    [
        ("ttl_s", np.float64),
        # How long past its TTL an entry is kept, and how long it is served for at present.
        ("kept_s", np.float64),
        ("served_s", np.float64),
        # Until so long past its TTL every read reloads it, and after that this share of the reads.
        ("revalidate_s", np.float64),
        ("reload_share", np.float64),
    ]
)


class Rules(NamedTuple):
    app_servers: int
    overhead_bytes: int
    # By app server and backend: its partition, numbered across all app servers.
    homes: NDArray[np.int64]
    # By backend.
    freshness: NDArray[Any]
    # By app server and backend: when the background loads end.
    refreshes_s: NDArray[np.float64]
    needs: NDArray[Any]


def new_rules(scenario: Scenario, partitions: int, overhead_bytes: int) -> Rules:
    rows = [
        (b.ttl_s or np.inf, max(b.stale_if_slow_s, always_s), always_s, always_s, 0)
        for b in scenario.backends.values()
        for always_s in [b.stale_while_revalidate_s]
    ]
    refreshes_s = np.zeros((scenario.app_servers, len(rows), MAX_REFRESHES))
    homes = partitions * np.arange(scenario.app_servers)[:, None] + np.arange(len(rows)) % partitions
    return Rules(
        scenario.app_servers, overhead_bytes, homes, np.array(rows, _FRESHNESS), refreshes_s, np.empty(0, _NEED)
    )


def with_room(rules: Rules, queries: int) -> Rules:
    return rules if len(rules.needs) >= queries else rules._replace(needs=np.empty(2 * queries, _NEED))


def serve_stale(rules: Rules, backend: int, reload_share: float | None) -> None:
    """Turn a backend's `stale_if_slow` on, or with None off."""
    freshness = rules.freshness[backend]
    freshness["served_s"] = freshness["revalidate_s" if reload_share is None else "kept_s"]
    freshness["reload_share"] = reload_share or 0.0


@step
def partition_of(rules: Rules, app_server: int, backend: int) -> int:
    partition: int = rules.homes[app_server, backend]
    return partition


@step
def look_up(
    store: Store, shared: Lru | None, rules: Rules, batch: Any, queries: NDArray[Any], now_s: float, need: int
) -> int:
    """Count the batch's keys, and list their needs from position `need` on. Returns the position after them.

    With no central cache, `shared`, Numba leaves its branches out.
    """
    first_need, batch.joined_s = need, 0
    for position in range(batch.first_query, batch.first_query + batch.queries):
        if position + 2 * _LOOK_AHEAD < len(queries):
            items.expect(store.table, queries[position + _LOOK_AHEAD].key, queries[position + 2 * _LOOK_AHEAD].key)
        query = queries[position]
        if query.op == _READ:
            kind = _read(store, rules.freshness[batch.backend], batch, query.key, now_s)
            rules.needs[need].query, rules.needs[need].kind = position, kind
            need += kind != _NOTHING
        else:
            batch.loaded += 1
            batch.has_writes |= query.op == _WRITE
    if shared is not None:
        for each in rules.needs[first_need:need]:
            _ask_central(shared, each, queries[each.query].key, batch, now_s)
    batch.needs = need - first_need
    return need


@step
def fill(
    store: Store,
    shared: Lru | None,
    rules: Rules,
    batch: Any,
    queries: NDArray[Any],
    now_s: float,
    need: int,
    ends_s: tuple[float, float],
) -> None:
    """Store, and then delete what was written. `ends_s` is for the load and the background one; negative if shed."""
    table, freshness = store.table, rules.freshness[batch.backend]
    partition = partition_of(rules, batch.app_server, batch.backend)
    for each in rules.needs[need : need + batch.needs]:
        query = queries[each.query]
        if each.kind != _COPY:
            end_s = ends_s[each.kind]
            if end_s < 0:
                continue
            each.ready_s, each.expires_s = end_s * _ROUND_DOWN, end_s + freshness.ttl_s + freshness.kept_s
            if shared is not None:
                central.store(shared, query, batch, each.ready_s, each.expires_s)
        old, old_expires_s = items.find(table, query.key), 0.0
        if table.items[old].is_held:
            old_expires_s = table.items[old].expires_s if freshness.kept_s else 0.0
            items.remove(table, old)
        at = any_store.insert(store, partition, query.key, query.size_bytes + rules.overhead_bytes, now_s)
        if at != NOWHERE:
            item = table.items[at]
            item.ready_s, item.expires_s, item.old_expires_s = each.ready_s, each.expires_s, old_expires_s
    for query in queries[batch.first_query : batch.first_query + batch.queries * batch.has_writes]:
        if query.op == _WRITE:
            _delete_everywhere(store, query.key, batch, rules.app_servers)
            if shared is not None:
                central.delete(shared, query.key, batch)


@step
def _read(store: Store, freshness: Any, batch: Any, key: np.uint64, now_s: float) -> int:
    """Count the key, and return what it needs."""
    at = items.find(store.table, key)
    item = store.table.items[at]
    if item.is_held and item.expires_s <= now_s:
        items.remove(store.table, at)
    if item.is_held and item.ready_s > now_s:
        if now_s - (item.old_expires_s - freshness.kept_s) < freshness.served_s:
            batch.hits, batch.stale = batch.hits + 1, batch.stale + 1
        else:
            batch.misses, batch.joined_s = batch.misses + 1, max(batch.joined_s, item.ready_s - now_s)
        return _NOTHING
    if item.is_held:
        any_store.hit(store, at, now_s)
        stale_s = now_s - (item.expires_s - freshness.kept_s)
        if stale_s < freshness.served_s:
            is_due = stale_s >= 0 and _is_due(freshness, stale_s, batch)
            batch.hits, batch.stale = batch.hits + 1, batch.stale + (stale_s >= 0)
            batch.refreshed += is_due
            return _REFRESH if is_due else _NOTHING
    batch.misses, batch.loaded = batch.misses + 1, batch.loaded + 1
    return _LOAD


@step
def _is_due(freshness: Any, stale_s: float, batch: Any) -> bool:
    draw = (np.uint64(batch.arrival_s * 1e6) + batch.backend) * SERVER_SALT >> np.uint64(40)
    is_due: bool = stale_s < freshness.revalidate_s or draw < freshness.reload_share * 2**24
    return is_due


@step
def _ask_central(shared: Lru, need: Any, key: np.uint64, batch: Any, now_s: float) -> None:
    at = central.fetch(shared, key, batch, now_s)
    if at == NOWHERE:
        return
    item = shared.table.items[at]
    need.kind, need.ready_s, need.expires_s = _COPY, item.ready_s, item.expires_s
    batch.loaded -= 1
    if item.ready_s > now_s:
        batch.joined_s = max(batch.joined_s, item.ready_s - now_s)
    else:
        batch.hits, batch.misses, batch.central_hits = batch.hits + 1, batch.misses - 1, batch.central_hits + 1


@step
def _delete_everywhere(store: Store, key: np.uint64, batch: Any, app_servers: int) -> None:
    for server in range(app_servers):
        at = items.find(store.table, key + SERVER_SALT * np.uint64(server - batch.app_server))
        if store.table.items[at].is_held:
            items.remove(store.table, at)
