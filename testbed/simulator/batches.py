"""Turn a chunk of requests into what the simulator follows through caches and queues: one record for each batch.

Nothing here depends on the policy, so all policies share the work, and face the very same luck.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.capacity import Capacity
from loadgen.stream import Chunk, Op, Workload
from testbed.simulator.compiled import kernel

BATCH = np.dtype(
    [
        ("arrival_s", np.float64),
        # When its stage starts: infinity until the stage before has been through the queues.
        ("start_s", np.float64),
        # How long it waited for loads: 0 if for none, and negative until its stage has been run.
        ("wait_s", np.float32),
        # How long its own load and its background load took, and how long it waited for others' loads.
        ("load_s", np.float32),
        ("refresh_s", np.float32),
        ("joined_s", np.float32),
        # The load's luck, a random draw with mean 1, and the share of its capacity that the backend has.
        ("exponential", np.float32),
        ("capacity", np.float32),
        ("first_query", np.uint32),
        ("queries", np.uint32),
        ("hits", np.uint32),
        ("misses", np.uint32),
        ("shadow_hits", np.uint32),
        # Those of the hits that the central cache answered.
        ("central_hits", np.uint32),
        # Those of the hits that had expired.
        ("stale", np.uint32),
        # The keys in its load and in its background load, and those that are to be stored.
        ("loaded", np.uint32),
        ("refreshed", np.uint32),
        ("needs", np.uint32),
        ("backend", np.uint16),
        ("app_server", np.uint16),
        ("has_writes", np.bool_),
        ("ends_stage", np.bool_),
        ("ends_request", np.bool_),
    ],
    align=True,
)
QUERY = np.dtype([("key", np.uint64), ("size_bytes", np.int32), ("op", np.uint8)], align=True)

# A key is given this much for each app server before its own, so that all app servers can share one hash table.
SERVER_SALT = np.uint64(0xD1B54A32D192ED03)

_READ = Op.READ.value


class Batches(NamedTuple):
    records: NDArray[Any]
    # In the order of the records. A key that a batch reads more than once is here once, as the client looks it up.
    queries: NDArray[Any]
    # For each request: when it arrives, its first record, and one more at the end.
    arrival_s: NDArray[np.float64]
    first_record: NDArray[np.int64]
    queries_with_repeats: int


def batches_of(workload: Workload, seed: int) -> Iterator[Batches]:
    scenario = workload.scenario
    capacity, rng = Capacity(scenario, seed), np.random.default_rng([seed, 3])
    troubled = {spike.backend for spike in scenario.spikes} | {walk.backend for walk in scenario.walks}
    for chunk in workload.chunks(seed):
        records, queries = np.zeros(len(chunk.backend), BATCH), np.empty(len(chunk.key), QUERY)
        seen = np.zeros(8 << int(chunk.queries.max()).bit_length(), np.uint32)
        _fill(chunk, rng.standard_exponential(len(records), np.float32), seen, records, queries)
        for position, name in enumerate(scenario.backends):
            if name in troubled:
                rows = np.flatnonzero(chunk.backend == position)
                records["capacity"][rows] = capacity.over(name, records["arrival_s"][rows])
        yield Batches(records, queries, chunk.arrival_s, chunk.first_batch, len(chunk.key))


def carry_over(unfinished: NDArray[Any], earlier: NDArray[Any], queries: NDArray[Any]) -> NDArray[Any]:
    """A chunk's queries, and after them those of the earlier batches that have yet to run, which are renumbered."""
    waiting = np.flatnonzero(unfinished["wait_s"] < 0)
    if not len(waiting):
        return queries
    counts = unfinished["queries"][waiting].astype(np.int64)
    starts = np.cumsum(counts) - counts
    kept = earlier[np.arange(counts.sum()) + np.repeat(unfinished["first_query"][waiting] - starts, counts)]
    unfinished["first_query"][waiting] = len(queries) + starts
    # NumPy joins bytes many times faster than records.
    return np.concatenate([queries.view(np.uint8), kept.view(np.uint8)]).view(QUERY)


@kernel
def _fill(
    chunk: Chunk,
    exponential: NDArray[np.float32],
    seen: NDArray[np.uint32],
    records: NDArray[Any],
    queries: NDArray[Any],
) -> None:
    """`seen` is a hash table of positions in `queries`, plus 1. Those of earlier batches count as empty slots."""
    kept, mask = 0, len(seen) - 1
    for request, arrival_s in enumerate(chunk.arrival_s):
        first, last = chunk.first_batch[request], chunk.first_batch[request + 1] - 1
        for row in range(first, last + 1):
            record = records[row]
            record.arrival_s, record.app_server = arrival_s, chunk.app_server[request]
            record.start_s = arrival_s if chunk.stage[row] == chunk.stage[first] else np.inf
            record.backend, record.exponential, record.capacity = chunk.backend[row], exponential[row], 1
            record.wait_s = -1
            record.ends_request = row == last
            record.ends_stage = row == last or chunk.stage[row + 1] != chunk.stage[row]
            record.first_query = start = kept
            for query in range(chunk.first_query[row], chunk.first_query[row] + chunk.queries[row]):
                key, op = chunk.key[query] + SERVER_SALT * record.app_server, chunk.op[query]
                if op == _READ:
                    slot = np.int64(key >> np.uint64(20)) & mask
                    while seen[slot] > start and queries[seen[slot] - 1].key != key:
                        slot = (slot + 1) & mask
                    if seen[slot] > start:
                        continue
                    seen[slot] = kept + 1
                queries[kept].key, queries[kept].size_bytes, queries[kept].op = key, chunk.size_bytes[query], op
                kept += 1
            record.queries = kept - start
