"""What finished requests add up to: the reports and traffic that controllers see, and the latencies that are scored."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Scenario
from robinhood._wire import reports as wire
from testbed.results import Histograms
from testbed.simulator import central
from testbed.simulator.compiled import allocating_kernel, step

# The last axis of `Tally.lookups`.
HITS, MISSES, SHADOW_HITS, STALE, LOADED, COLUMNS = range(6)

# Scored latencies are within 1.1% between 30 microseconds and half an hour.
_BUCKETS_PER_DOUBLING = 32
_FASTEST_S = 30e-6
_BUCKETS = 26 * _BUCKETS_PER_DOUBLING
_LOAD_BUCKETS = wire.latency_bucket(wire.MAX_LATENCY_US) + 1

_pack_report, _latency_bucket = step(wire.pack_report), step(wire.latency_bucket)


class Tally(NamedTuple):
    # Since the last round: by app server and backend, and by backend and `latency_bucket`.
    # With a central cache, that is the last backend.
    lookups: NDArray[np.int64]
    loads: NDArray[np.int64]
    # By interval of arrival, and by bucket of latency. The first bucket starts at `origin_s`.
    latencies: NDArray[np.uint32]
    origin_s: float
    interval_s: float
    hit_time_s: float
    has_central: bool
    central_s: float


def new_tally(scenario: Scenario) -> Tally:
    names = scenario.counted_names()
    return Tally(
        np.zeros((scenario.app_servers, len(names), COLUMNS), np.int64),
        np.zeros((len(names), _LOAD_BUCKETS), np.int64),
        np.zeros((math.ceil(scenario.duration_s / scenario.interval_s), _BUCKETS), np.uint32),
        # The SLO is an edge between buckets, so that violations are exact.
        scenario.slo_s / 2 ** round(math.log2(scenario.slo_s / _FASTEST_S)),
        float(scenario.interval_s),
        float(scenario.hit_time_s),
        scenario.central is not None,
        central.round_trip_s(scenario),
    )


def traffic_of(lookups: list[int]) -> wire.Traffic:
    return wire.Traffic(lookups[HITS], lookups[MISSES], lookups[SHADOW_HITS], stale=lookups[STALE])


def histograms(tally: Tally) -> Histograms:
    middles_ms = 1000 * tally.origin_s * 2 ** ((np.arange(_BUCKETS) + 0.5) / _BUCKETS_PER_DOUBLING)
    return Histograms(tally.latencies, tally.interval_s, middles_ms)


@allocating_kernel
def settle(tally: Tally, records: NDArray[Any], until_s: float) -> tuple[NDArray[np.uint64], NDArray[Any]]:
    """Count the requests that have ended by `until_s`. Returns their packed reports, and the others' records."""
    reports = np.empty(len(records), np.uint64)
    on_path_s = np.zeros(len(tally.loads))
    first = reported = kept = 0
    for last in range(len(records)):
        if not records[last].ends_request:
            continue
        latency_s, blamed = _follow(tally, records, first, last, on_path_s)
        if records[last].wait_s >= 0 and records[last].arrival_s + latency_s <= until_s:
            _count(tally, records, first, last, latency_s)
            reports[reported] = _pack_report(int(latency_s * 1e6), blamed + 1)
            reported += 1
        else:
            for row in range(first, last + 1):
                records[kept] = records[row]
                kept += 1
        first = last + 1
    return reports[:reported].copy(), records[:kept]


@step
def _follow(
    tally: Tally, records: NDArray[Any], first: int, last: int, on_path_s: NDArray[np.float64]
) -> tuple[float, int]:
    """A request's latency and its blocking backend, or -1: `control.blame`, for loads that start stage by stage."""
    latency_s = slowest_s = most_s = 0.0
    slowest = blamed = -1
    central_s = stage_central_s = 0.0
    for row in range(first, last + 1):
        batch = records[row]
        if batch.wait_s > slowest_s:
            slowest_s, slowest = batch.wait_s, batch.backend
        if tally.has_central and central.is_asked(batch):
            stage_central_s = tally.central_s
        if batch.ends_stage:
            latency_s += tally.hit_time_s + slowest_s
            central_s, stage_central_s = central_s + stage_central_s, 0.0
            if slowest_s:
                on_path_s[slowest] += slowest_s
                if on_path_s[slowest] > most_s:
                    most_s, blamed = on_path_s[slowest], slowest
            slowest_s = 0.0
    for row in range(first, last + 1):
        on_path_s[records[row].backend] = 0
    return latency_s + central_s, len(on_path_s) - 1 if central_s > most_s else blamed


@step
def _count(tally: Tally, records: NDArray[Any], first: int, last: int, latency_s: float) -> None:
    interval = min(int(records[first].arrival_s / tally.interval_s), len(tally.latencies) - 1)
    bucket = int(math.log2(max(latency_s / tally.origin_s, 1)) * _BUCKETS_PER_DOUBLING)
    tally.latencies[interval, min(bucket, _BUCKETS - 1)] += 1
    for row in range(first, last + 1):
        batch = records[row]
        tally.lookups[batch.app_server, batch.backend, HITS] += batch.hits
        tally.lookups[batch.app_server, batch.backend, MISSES] += batch.misses
        tally.lookups[batch.app_server, batch.backend, SHADOW_HITS] += batch.shadow_hits
        tally.lookups[batch.app_server, batch.backend, STALE] += batch.stale
        tally.lookups[batch.app_server, batch.backend, LOADED] += batch.loaded + batch.refreshed
        if tally.has_central:
            tally.lookups[batch.app_server, -1, HITS] += batch.central_hits
            tally.lookups[batch.app_server, -1, MISSES] += batch.misses
        for keys, load_s in ((batch.loaded, batch.load_s), (batch.refreshed, batch.refresh_s)):
            if keys:
                tally.loads[batch.backend, min(_latency_bucket(load_s * 1e6), _LOAD_BUCKETS - 1)] += 1
