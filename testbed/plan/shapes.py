"""What a recorded service's requests ask for, and how long its backends take, read off its timelines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from robinhood._allocation.blame import critical_path
from robinhood._wire.reports import QuerySpan, Timeline, Traffic
from testbed.arrays import Array

# With fewer sampled loads than this, a backend's histogram says more than its timelines.
_MIN_LOADS = 30


class Call(NamedTuple):
    stage: int
    backend: str
    keys: int
    cached: bool


@dataclass(frozen=True)
class Shapes:
    """Requests as calls in stages, whatever hit or missed at the time."""

    requests: list[list[Call]]
    weights: Array
    # What a stage takes besides its loads.
    own_time_s: float

    @classmethod
    def of_timelines(cls, timelines: Sequence[Timeline]) -> "Shapes":
        requests = [_calls(timeline.queries) for timeline in timelines]
        stages = [calls[-1].stage + 1 if calls else 1 for calls in requests]
        own_us = np.array([_own_time_us(timeline) for timeline in timelines]) / stages
        return cls(requests, np.full(len(requests), 1 / len(requests)), max(float(own_us.mean()), 1) / 1e6)

    @classmethod
    def of_single_lookups(cls, lookups: Mapping[str, int]) -> "Shapes":
        weights = np.array(list(lookups.values())) / sum(lookups.values())
        return cls([[Call(0, backend, 1, True)] for backend in lookups], weights, 1e-4)

    @property
    def backends(self) -> list[str]:
        return list(dict.fromkeys(call.backend for calls in self.requests for call in calls))

    @property
    def mean_queries(self) -> float:
        return float(self.weights @ [sum(call.keys for call in calls) for calls in self.requests])


def load_model(backend: str, timelines: Sequence[Timeline], traffic: Traffic) -> dict[str, float]:
    """The keys of a scenario's `[backends.NAME]` table that say how long a load takes."""
    loads = [q for timeline in timelines for q in timeline.queries if q.backend == backend and _is_load(q)]
    if len(loads) < _MIN_LOADS and (traffic.loads or not loads):
        # The simulator's loads take a constant time plus an exponential one, which two percentiles determine.
        median_ms, p99_ms = traffic.load_ms(50), traffic.load_ms(99)
        random_ms = (p99_ms - median_ms) / np.log(50)
        mean_ms = max(median_ms - random_ms * np.log(2), 0) + random_ms
        return {"load_time": float(mean_ms) / 1000, "variation": float(random_ms / mean_ms) if mean_ms else 0.0}
    keys = np.array([max(load.misses, 1) for load in loads])
    took_s = np.array([max(load.duration_us, 1) for load in loads]) / 1e6
    slope = np.mean((keys - keys.mean()) * took_s) / keys.var() if keys.var() else 0.0
    key_s = float(np.clip(slope, 0, took_s.mean() / keys.mean()))
    load_s = max(float(took_s.mean() - key_s * keys.mean()), 0.0)
    return {
        "load_time": load_s,
        "key_time": key_s,
        "variation": min(float(np.std(took_s / (load_s + key_s * keys))), 1),
    }


def _is_load(query: QuerySpan) -> bool:
    return query.misses > 0 or not query.hits


def _own_time_us(timeline: Timeline) -> float:
    waits = [(q.backend, q.start_us, q.start_us + q.duration_us) for q in timeline.queries if _is_load(q)]
    return timeline.duration_us - sum(end - start for _, start, end in critical_path(waits))


def _calls(queries: Sequence[QuerySpan]) -> list[Call]:
    """Queries that overlap make a stage. Loads stay in the stage of the lookups that they were missing from."""
    stages: list[list[QuerySpan]] = []
    end_us = 0
    for query in sorted(queries, key=attrgetter("start_us")):
        if not stages or query.start_us >= end_us:
            stages.append([])
        stages[-1].append(query)
        end_us = max(end_us, query.start_us + max(query.duration_us, 1))
    keys: dict[tuple[int, str, bool], int] = {}
    number, looked_up = -1, set[str]()
    for stage in stages:
        loaded = {query.backend for query in stage if _is_load(query)}
        number += not loaded & looked_up
        looked_up = set() if loaded else {query.backend for query in stage}
        for query in stage:
            call = (number, query.backend, query.hits + query.misses > 0)
            keys[call] = keys.get(call, 0) + max(query.hits + query.misses, 1)
    return [Call(stage, backend, count, cached) for (stage, backend, cached), count in keys.items()]
