"""The fleet's hits, misses and load latencies over the last interval, as a table with a row for each backend."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbc_server.checks import MalformedError, check_names
from robinhood._rpc import rbc_pb2 as pb
from robinhood._wire.reports import MAX_LATENCY_US, Traffic, latency_bucket

_Table = NDArray[np.int64]

# A row holds hits, misses, shadow hits and errors, and then the loads in each latency bucket.
_TOTALS = 4
_BUCKETS = latency_bucket(MAX_LATENCY_US) + 1
_COLUMNS = _TOTALS + _BUCKETS
# Far above a real batch, and low enough that no sum overflows.
_MAX_AMOUNT = 2**32
_PAIR_BYTES = 8
_SLICES_PER_INTERVAL = 20


class Figures(NamedTuple):
    """A batch's traffic, checked. Each backend has a row of `totals`, and the next `buckets[i]` rows of `loads`."""

    backends: list[str]
    totals: _Table
    buckets: list[int]
    loads: NDArray[np.uint32]


def read_traffic(messages: Sequence[pb.Traffic]) -> Figures:
    backends, totals, histograms = [], [], []
    for traffic in messages:
        backends.append(traffic.backend)
        totals += [traffic.hits, traffic.misses, traffic.shadow_hits, traffic.errors]
        histograms.append(traffic.loads)
    check_names("backend", backends)
    if max(totals, default=0) > _MAX_AMOUNT or len(set(backends)) < len(backends):
        raise MalformedError(f"traffic: expected each backend once, with figures of at most {_MAX_AMOUNT:,}")
    if any(size % _PAIR_BYTES or size > _BUCKETS * _PAIR_BYTES for size in map(len, histograms)):
        raise MalformedError(f"traffic: expected loads as up to {_BUCKETS} pairs of 32-bit words")
    buckets = [len(histogram) // _PAIR_BYTES for histogram in histograms]
    loads = np.frombuffer(b"".join(histograms), "<u4").reshape(-1, 2)
    return Figures(backends, np.array(totals, np.int64).reshape(-1, _TOTALS), buckets, loads)


class TrafficWindow:
    """Batches are added into slices of time, so memory does not depend on how many of them there are."""

    def __init__(self) -> None:
        self._slices: deque[tuple[float, _Table]] = deque(maxlen=_SLICES_PER_INTERVAL + 1)

    def add(self, figures: Figures, rows: Sequence[int], interval_s: float, now_s: float) -> None:
        if not rows:
            return
        if not self._slices or now_s - self._slices[-1][0] >= interval_s / _SLICES_PER_INTERVAL:
            self._slices.append((now_s, np.zeros(0, np.int64)))
        started_s, table = self._slices[-1]
        if missing := max(0, (max(rows) + 1) * _COLUMNS - len(table)):
            table = np.concatenate([table, np.zeros(missing, np.int64)])
            self._slices[-1] = started_s, table
        indexes = np.array(rows)
        table.reshape(-1, _COLUMNS)[indexes, :_TOTALS] += figures.totals
        cells = (indexes * _COLUMNS + _TOTALS).repeat(figures.buckets) + np.minimum(figures.loads[:, 0], _BUCKETS - 1)
        np.add.at(table, cells, figures.loads[:, 1].astype(np.int64))

    def total(self, backends: Sequence[str], interval_s: float, now_s: float) -> dict[str, Traffic]:
        total = np.zeros(len(backends) * _COLUMNS, np.int64)
        for started_s, table in self._slices:
            if now_s - started_s <= interval_s:
                total[: len(table)] += table
        rows = total.reshape(-1, _COLUMNS)
        return {backends[row]: _traffic(rows[row]) for row in np.flatnonzero(rows.any(axis=1)).tolist()}


def _traffic(row: _Table) -> Traffic:
    hits, misses, shadow_hits, errors = row[:_TOTALS].tolist()
    buckets = np.flatnonzero(row[_TOTALS:])
    loads = dict(zip(buckets.tolist(), row[_TOTALS + buckets].tolist(), strict=True))
    return Traffic(hits, misses, shadow_hits, errors, loads)
