"""The controllers' shadow queues, which model an LRU cache whatever the store does."""

from typing import Any

from numpy.typing import NDArray

from loadgen.stream import Op
from testbed.simulator.compiled import kernel
from testbed.simulator.lookups import Rules, partition_of
from testbed.simulator.stores import items, lru
from testbed.simulator.stores.items import NOWHERE

_READ = Op.READ.value


@kernel
def count_hits(shadows: lru.Lru, rules: Rules, records: NDArray[Any], queries: NDArray[Any]) -> None:
    for batch in records:
        partition = partition_of(rules, batch.app_server, batch.backend)
        for query in queries[batch.first_query : batch.first_query + batch.queries]:
            if query.op != _READ:
                continue
            at = items.find(shadows.table, query.key)
            if shadows.table.items[at].is_held:
                lru.hit(shadows, at, batch.arrival_s)
            else:
                batch.shadow_hits += at != NOWHERE
                lru.insert(shadows, partition, query.key, query.size_bytes + rules.overhead_bytes, batch.arrival_s)
