"""The curves and totals of a live run, built from readings of its deployment."""

from collections import Counter, deque
from collections.abc import Iterable, Mapping
from statistics import fmean

from robinhood._wire.status import Status
from testbed.live.deployment import Reading, Vitals
from testbed.live.validity import process_faults
from testbed.results import Run, Scoring, Trends

# Hit ratios are taken over this many readings, because those over one are too noisy to read.
_HIT_RATIO_READINGS = 4


class History:
    def __init__(self, scoring: Scoring) -> None:
        self._scoring = scoring
        self.trends = Trends()
        self._no_limits: dict[str, int] = {}
        # Every process's latest answer: now, at the end of the warm-up, and at the last few readings.
        self._latest = self._warm = (0.0, Reading())
        self._recent: deque[Reading] = deque(maxlen=_HIT_RATIO_READINGS)

    def add(self, time_s: float, reading: Reading) -> None:
        known = self._latest[1]
        merged = Reading({**known.controllers, **reading.controllers}, {**known.vitals, **reading.vitals})
        self._latest = (time_s, merged)
        if time_s <= self._scoring.warmup_s:
            self._warm = self._latest
        if statuses := reading.controllers.values():
            shares = _means({name: backend.rbc_share for name, backend in s.backends.items()} for s in statuses)
            self.trends.rbc_shares.add(time_s, shares)
            # A partition that has moved to another's server has no memory of its own.
            self._no_limits |= {name: 0 for status in statuses for name in status.partitions}
            limits = _means(self._no_limits | {n: p.limit_bytes for n, p in s.partitions.items()} for s in statuses)
            self.trends.limit_bytes.add(time_s, limits)
            self.trends.hit_ratios.add(time_s, _hit_ratios(self._recent[0] if self._recent else Reading(), merged))
        if reading.route_shares:
            self.trends.route_shares.add(time_s, reading.route_shares)
        self._recent.append(merged)

    def complete(self, run: Run) -> None:
        (warm_s, warm), (end_s, end) = self._warm, self._latest
        span_s = end_s - warm_s
        run.hit_ratios = {name: round(ratio, 4) for name, ratio in _hit_ratios(warm, end).items()}
        if end.controllers:
            run.moved_bytes = (_moved_bytes(end) - _moved_bytes(warm)) // len(end.controllers)
        if stale := _stale_hits(end) - _stale_hits(warm):
            run.figures["stale_hits"] = stale
        run.wrong_values = sum(vitals.wrong_values for vitals in end.vitals.values())
        run.invalid += process_faults(warm.vitals, end.vitals, span_s)
        if cpu_s := [vitals.cpu_s - warm.vitals.get(name, Vitals()).cpu_s for name, vitals in end.vitals.items()]:
            run.figures["busiest_process_cpu_pct"] = round(100 * max(cpu_s) / span_s, 1)


def _means(tables: Iterable[Mapping[str, float]]) -> dict[str, float]:
    values: dict[str, list[float]] = {}
    for table in tables:
        for name, value in table.items():
            values.setdefault(name, []).append(value)
    return {name: fmean(found) for name, found in values.items()}


def _hit_ratios(before: Reading, after: Reading) -> dict[str, float]:
    (old_hits, old_queries), (hits, queries) = _totals(before.controllers.values()), _totals(after.controllers.values())
    return {name: (hits[name] - old_hits[name]) / asked for name, asked in (queries - old_queries).items()}


def _totals(statuses: Iterable[Status]) -> tuple[Counter[str], Counter[str]]:
    hits: Counter[str] = Counter()
    queries: Counter[str] = Counter()
    for status in statuses:
        for name, backend in status.backends.items():
            hits[name] += backend.hits
            queries[name] += backend.hits + backend.misses
    return hits, queries


def _moved_bytes(reading: Reading) -> int:
    return sum(status.moved_bytes for status in reading.controllers.values())


def _stale_hits(reading: Reading) -> int:
    return sum(backend.stale for status in reading.controllers.values() for backend in status.backends.values())
