"""One app server's own request blocking counts, for when there is no RBC server to ask."""

import struct
from collections import deque
from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import replace

from robinhood._allocation import counting
from robinhood._config.names import MAX_BACKENDS
from robinhood._wire.reports import (
    BACKEND_MASK,
    BACKEND_SHIFT,
    LATENCY_SHIFT,
    NOBODY,
    REPORT_BYTES,
    Counts,
    WorkerReport,
)

_MAX_KEPT = 1_000_000
# Sorting holds the interpreter lock, which an embedded controller shares with requests. Beyond this many reports an
# even sample is counted, which still has 200 in the default band.
_MAX_COUNTED = 20_000


class _Batch(Struct, frozen=True):
    arrival_s: float
    # Our backend id for each of the report's own.
    ids: list[int]
    reports: bytes

    def __len__(self) -> int:
        return len(self.reports) // REPORT_BYTES


def unpack(reports: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(reports) // REPORT_BYTES}Q", reports)


class LocalCounts:
    """Reports are kept as they came, and only unpacked when they are needed."""

    def __init__(self, interval_s: float, band: tuple[float, float]) -> None:
        self._interval_s, self._band = interval_s, band
        self._batches: deque[_Batch] = deque()
        self._kept = 0
        self._ids: dict[str, int] = {}

    def add(self, report: WorkerReport, now_s: float) -> None:
        if not report.reports:
            return
        self._batches.append(_Batch(now_s, [NOBODY, *map(self._id, report.backends)], report.reports))
        self._kept += len(self._batches[-1])
        while self._is_spent(self._batches[0], now_s):
            self._kept -= len(self._batches.popleft())

    def counts(self, now_s: float) -> Counts:
        ages = ((now_s - batch.arrival_s, len(batch)) for batch in reversed(self._batches))
        requests, window_s = counting.window(ages, self._interval_s)
        words = sorted(self._newest(requests, stride=requests // _MAX_COUNTED + 1))
        return replace(counting.count(words, list(self._ids), self._band, window_s, {}), requests=requests)

    def _id(self, backend: str) -> int:
        if backend not in self._ids and len(self._ids) < MAX_BACKENDS:
            self._ids[backend] = len(self._ids) + 1
        return self._ids.get(backend, NOBODY)

    def _is_spent(self, oldest: _Batch, now_s: float) -> bool:
        age_s, others = now_s - oldest.arrival_s, self._kept - len(oldest)
        out_of_window = others >= counting.WANTED_REPORTS or age_s > counting.MAX_WINDOW_S
        return others >= _MAX_KEPT or (age_s > self._interval_s and out_of_window)

    def _newest(self, requests: int, stride: int) -> Iterator[int]:
        seen = 0
        for batch in reversed(self._batches):
            if seen >= requests:
                return
            ids = batch.ids
            for word in unpack(batch.reports)[-seen % stride :: stride]:
                own = word >> BACKEND_SHIFT & BACKEND_MASK
                yield word >> LATENCY_SHIFT << LATENCY_SHIFT | (ids[own] if own < len(ids) else NOBODY) << BACKEND_SHIFT
            seen += len(batch)
