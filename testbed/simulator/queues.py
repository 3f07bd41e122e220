"""Stages in the order of time, through the caches and the backends' queues."""

import heapq
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen import queueing
from loadgen.scenario import Scenario
from testbed.simulator import central, lookups
from testbed.simulator.compiled import allocating_kernel, step
from testbed.simulator.lookups import Rules
from testbed.simulator.stores.any_store import Store
from testbed.simulator.stores.lru import Lru

_BACKEND = np.dtype(
    [
        ("first_worker", np.int64),
        ("workers", np.int64),
        ("load_time_s", np.float64),
        ("key_time_s", np.float64),
        ("variation", np.float64),
        ("max_wait_s", np.float64),
    ]
)

_work_s, _is_shed, _serve = step(queueing.work_s), step(queueing.is_shed), step(queueing.serve)


class Queues(NamedTuple):
    backends: NDArray[Any]
    free_at_s: NDArray[np.float64]
    hit_time_s: float
    central_s: float


def new_queues(scenario: Scenario) -> Queues:
    rows = [(0, b.workers, b.load_time_s, b.key_time_s, b.variation, b.max_wait_s) for b in scenario.backends.values()]
    backends = np.array(rows, _BACKEND)
    backends["first_worker"] = np.cumsum(backends["workers"]) - backends["workers"]
    return Queues(
        backends, np.zeros(backends["workers"].sum()), float(scenario.hit_time_s), central.round_trip_s(scenario)
    )


@allocating_kernel
def run_stages(
    queues: Queues,
    store: Store,
    shared: Lru | None,
    rules: Rules,
    records: NDArray[Any],
    queries: NDArray[Any],
    until_s: float,
) -> None:
    """Run every stage that starts before `until_s`. Requests are in order of arrival."""
    # Later stages whose start is known, as (start_s, first record). The first item only keeps the heap from emptying.
    due = [(until_s, len(records))]
    row = 0
    while True:
        while row < len(records) and (records[row].wait_s >= 0 or records[row].start_s > records[row].arrival_s):
            if records[row].wait_s < 0 and records[row - 1].ends_stage and records[row - 1].wait_s >= 0:
                heapq.heappush(due, (records[row].start_s, row))
            row += 1
        is_first = row < len(records) and records[row].start_s <= due[0][0]
        if not is_first and due[0][0] >= until_s:
            return
        first = row if is_first else heapq.heappop(due)[1]
        last, end_s = _run_stage(queues, store, shared, rules, records, queries, first)
        row = last + 1 if is_first else row
        if not records[last].ends_request:
            records[last + 1].start_s = end_s
            if not is_first:
                heapq.heappush(due, (end_s, last + 1))


@step
def _run_stage(
    queues: Queues,
    store: Store,
    shared: Lru | None,
    rules: Rules,
    records: NDArray[Any],
    queries: NDArray[Any],
    first: int,
) -> tuple[int, float]:
    """Returns the stage's last record, and when it ends. All keys are looked up before any is stored."""
    asked_s = now_s = records[first].start_s + queues.hit_time_s
    last, need = first - 1, 0
    while last < first or not records[last].ends_stage:
        last += 1
        need = lookups.look_up(store, shared, rules, records[last], queries, asked_s, need)
        if central.is_asked(records[last]):
            now_s = asked_s + queues.central_s
    longest_s, need = 0.0, 0
    for batch in records[first : last + 1]:
        loaded_s = refreshed_s = -1.0
        if batch.refreshed:
            refreshed_s = _refresh(queues, rules.refreshes_s[batch.app_server, batch.backend], batch, now_s)
        if batch.loaded:
            batch.load_s, loaded_s = _load(queues, batch, batch.loaded, now_s)
        batch.wait_s = max(batch.load_s, batch.joined_s - (now_s - asked_s))
        lookups.fill(store, shared, rules, batch, queries, now_s, need, (loaded_s, refreshed_s))
        longest_s, need = max(longest_s, batch.wait_s), need + batch.needs
    return last, now_s + longest_s


@step
def _load(queues: Queues, batch: Any, keys: int, now_s: float) -> tuple[float, float]:
    """How long the load takes, and when its values are stored: never, which is negative, if it is shed."""
    backend = queues.backends[batch.backend]
    work_s = _work_s(backend.load_time_s, backend.key_time_s, keys, backend.variation, batch.exponential)
    workers: Any = queues.free_at_s[backend.first_worker : backend.first_worker + backend.workers]
    if _is_shed(workers, now_s, backend.max_wait_s):
        return backend.max_wait_s, -1.0
    done_s = _serve(workers, now_s, work_s / batch.capacity, backend.max_wait_s)
    return done_s - now_s, done_s


@step
def _refresh(queues: Queues, ends_s: NDArray[np.float64], batch: Any, now_s: float) -> float:
    """When the values of a background load are stored. It is left out while the app server has too many under way."""
    for slot in range(len(ends_s)):
        if ends_s[slot] <= now_s:
            batch.refresh_s, stored_s = _load(queues, batch, batch.refreshed, now_s)
            ends_s[slot] = now_s + batch.refresh_s
            return stored_s
    batch.refreshed = 0
    return -1.0
