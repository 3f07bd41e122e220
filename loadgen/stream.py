"""A stream of requests, in two forms: one at a time for live runs and files, and as arrays for the simulator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Scenario


class Op(IntEnum):
    """What a query does. The first two are the values of `C` in a trace file."""

    UNCACHED = 0
    READ = 1
    # Goes to the backend, and removes the key from every app server's cache.
    WRITE = 2


class Batch(NamedTuple):
    """The parallel queries of one request to one backend. A key may occur more than once."""

    keys: list[str]
    sizes_bytes: list[int]
    ops: list[int]


Stages = list[dict[str, Batch]]


class Request(NamedTuple):
    arrival_s: float
    app_server: int
    stages: Stages


class Chunk(NamedTuple):
    """Some thousands of requests in order of arrival."""

    # For each request. Its batches, at least one, are from `first_batch[i]` up to `first_batch[i + 1]`, by stage.
    arrival_s: NDArray[np.float64]
    app_server: NDArray[np.int64]
    first_batch: NDArray[np.int64]
    # For each batch. `backend` is a position in the scenario's backends.
    backend: NDArray[np.int64]
    stage: NDArray[np.int64]
    first_query: NDArray[np.int64]
    queries: NDArray[np.int64]
    # For each query. Keys are well-mixed hashes, which differ between backends.
    key: NDArray[np.uint64]
    size_bytes: NDArray[np.int32]
    op: NDArray[np.uint8]


class Workload(ABC):
    """The requests of a scenario. The same seed gives the same requests, and memory does not grow with their number."""

    scenario: Scenario

    @abstractmethod
    def chunks(self, seed: int) -> Iterator[Chunk]: ...

    def requests(self, seed: int) -> Iterator[Request]:
        names = list(self.scenario.backends)
        for chunk in self.chunks(seed):
            batches = np.column_stack([chunk.backend, chunk.stage, chunk.first_query, chunk.queries])
            for number, (first, last) in enumerate(pairwise(chunk.first_batch.tolist())):
                stages: dict[int, dict[str, Batch]] = {}
                for backend, stage, start, queries in batches[first:last].tolist():
                    span = slice(start, start + queries)
                    keys = [f"{key:016x}" for key in chunk.key[span].tolist()]
                    batch = Batch(keys, chunk.size_bytes[span].tolist(), chunk.op[span].tolist())
                    stages.setdefault(stage, {})[names[backend]] = batch
                yield Request(float(chunk.arrival_s[number]), int(chunk.app_server[number]), list(stages.values()))


def arrivals(scenario: Scenario, seed: int, at_once: int) -> Iterator[tuple[NDArray[np.float64], NDArray[np.int64]]]:
    """Poisson arrival times, and an app server for each, `at_once` at a time and without end."""
    time_rng, server_rng = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    starts_s, rates = np.array(scenario.rate_steps()).T
    # Arrivals are drawn at a rate of 1 on a clock that counts expected requests, and then mapped to seconds.
    expected = np.concatenate([[0], np.cumsum(np.diff(starts_s) * rates[:-1])])
    clock = np.zeros(1)
    while True:
        clock = clock[-1] + np.cumsum(time_rng.standard_exponential(at_once))
        piece = np.searchsorted(expected, clock, side="right") - 1
        times_s = starts_s[piece] + (clock - expected[piece]) / rates[piece]
        yield times_s, (server_rng.random(at_once) * scenario.app_servers).astype(np.int64)
