"""The backends' queues. Loads join them in the order of time, so a later stage waits until its turn has come."""

import heapq
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen import queueing
from loadgen.scenario import Scenario
from testbed.simulator import central
from testbed.simulator.compiled import allocating_kernel, step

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

_work_s, _serve = step(queueing.work_s), step(queueing.serve)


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
def run_queues(queues: Queues, records: NDArray[Any], until_s: float) -> None:
    """Fill in `load_s` for every stage that starts before `until_s`. Requests are in order of arrival."""
    # Later stages whose start is known, as (start_s, first record). The first item only keeps the heap from emptying.
    due = [(until_s, len(records))]
    row = 0
    while True:
        while row < len(records) and (records[row].load_s >= 0 or records[row].start_s > records[row].arrival_s):
            if records[row].load_s < 0 and records[row - 1].ends_stage and records[row - 1].load_s >= 0:
                heapq.heappush(due, (records[row].start_s, row))
            row += 1
        if row < len(records) and records[row].start_s <= due[0][0]:
            last, end_s = _run_stage(queues, records, row)
            row = last + 1
            if not records[last].ends_request:
                records[row].start_s = end_s
        elif due[0][0] < until_s:
            last, end_s = _run_stage(queues, records, heapq.heappop(due)[1])
            if not records[last].ends_request:
                records[last + 1].start_s = end_s
                heapq.heappush(due, (end_s, last + 1))
        else:
            return


@step
def _run_stage(queues: Queues, records: NDArray[Any], row: int) -> tuple[int, float]:
    """Queue the loads of the stage that begins at `row`. Returns its last record, and when it ends."""
    now_s = records[row].start_s + queues.hit_time_s
    if queues.central_s and _asks_central(records, row):
        now_s += queues.central_s
    end_s = now_s
    while True:
        batch = records[row]
        batch.load_s = 0
        keys = batch.queries - batch.hits
        if keys:
            backend = queues.backends[batch.backend]
            work_s = _work_s(backend.load_time_s, backend.key_time_s, keys, backend.variation, batch.exponential)
            workers: Any = queues.free_at_s[backend.first_worker : backend.first_worker + backend.workers]
            done_s = _serve(workers, now_s, work_s / batch.capacity, backend.max_wait_s)
            batch.load_s, end_s = done_s - now_s, max(end_s, done_s)
        if batch.ends_stage:
            return row, end_s
        row += 1


@step
def _asks_central(records: NDArray[Any], row: int) -> bool:
    while not (records[row].ends_stage or central.is_asked(records[row])):
        row += 1
    return central.is_asked(records[row])
