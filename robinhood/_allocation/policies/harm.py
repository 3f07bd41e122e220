"""How much one backend's misses have been hurting lately, and whether its loads are slower than usual.

Blocking counts rest on a hundredth of the requests, and name a backend only once it is the slowest. These two measures
use every load, so they are steadier and give earlier warning.
"""

import math

from robinhood._wire.reports import BUCKETS_PER_DOUBLING, Traffic, bucket_ms

# A load twice as slow does nearly three times the harm, since the slow ones make the tail.
_LATENCY_POWER = 1.5
# A load of many keys counts for more than a load of one, because it takes more memory to avoid.
_BATCH_POWER = 0.75
# A load beyond this multiple of the P99 is an outlier, whose cure would not move the P99.
_OUTLIER = 1.5
# A rare backend that is usually slower than the P99 would become the P99 if it were starved. So its usual load takes
# the P99's place, up to this multiple of it.
_MAX_USUAL = 15
# With more loads for each request than this, a backend that stays out of the P99 is one that requests do not wait for.
_RARE = 0.02
# A backend that hardly misses does no harm, but would if it lost its memory or traffic surged. So at least this share
# of its hits counts as loads.
_AT_STAKE = 0.03
# Only a change beyond this many standard errors counts.
_SURE = 3.0
# Loads that share a queue are slow together, so their mean varies more than their own spread suggests.
_LEAST_SPREAD_DOUBLINGS = 0.7


class Harm:
    """Sums over the recent loads, in which older rounds fade."""

    def __init__(self) -> None:
        self.total = 0.0
        self._done = self._variance = self._hits = self._lookups = self._requests = 0.0
        # Of the loads' latencies, in doublings: how many, their sum, the sum of their squares, and their usual mean.
        self._loads = self._sum = self._squares = 0.0
        self._usual: float | None = None

    def observe(self, traffic: Traffic, kept: float, p99_ms: float = math.inf, requests: float = 0) -> None:
        """Add a round, and keep the share `kept` of the earlier ones."""
        usual_ms = 0.0 if self._usual is None else min(2**self._usual / 1000, _MAX_USUAL * p99_ms)
        rarity = min(1.0, _RARE * self._requests / max(self._loads, 1.0))
        cap_ms = _OUTLIER * max(p99_ms, usual_ms * rarity**2)
        total = variance = 0.0
        loads = buckets = squares = 0
        for bucket, count in traffic.loads.items():
            each = min(bucket_ms(bucket), cap_ms) ** _LATENCY_POWER
            total += count * each
            variance += count * each * each
            loads += count
            buckets += count * bucket
            squares += count * bucket * bucket
        batch = max(1.0, traffic.misses / loads) if loads else 1.0
        self._done = kept * self._done + total * batch**_BATCH_POWER
        self._variance = kept * kept * self._variance + variance * batch ** (2 * _BATCH_POWER)
        self._hits = kept * self._hits + traffic.hits
        self._lookups = kept * self._lookups + traffic.hits + traffic.misses
        self._requests = kept * self._requests + requests
        self._loads = kept * self._loads + loads
        self._sum = kept * self._sum + buckets / BUCKETS_PER_DOUBLING
        self._squares = kept * self._squares + squares / BUCKETS_PER_DOUBLING**2
        self.total = max(self._done, _AT_STAKE * self._hits * min(usual_ms, cap_ms) ** _LATENCY_POWER)

    def update_baseline(self, pace: float) -> None:
        """Move the idea of a usual load this share of the way toward the recent ones."""
        if self._loads >= 1:
            mean = self._sum / self._loads
            self._usual = mean if self._usual is None else self._usual + pace * (mean - self._usual)

    @property
    def at_least(self) -> float:
        """The part of `total` that chance cannot explain."""
        return max(0.0, self._done - _SURE * math.sqrt(self._variance))

    @property
    def slowdown(self) -> float:
        """The factor by which a typical load is surely slower than usual; at least 1."""
        if self._usual is None or self._loads < 1:
            return 1.0
        mean = self._sum / self._loads
        variance = max(self._squares / self._loads - mean * mean, _LEAST_SPREAD_DOUBLINGS**2)
        return math.pow(2, max(0.0, mean - self._usual - _SURE * math.sqrt(variance / self._loads)))

    @property
    def hit_ratio(self) -> float | None:
        """None for a backend whose recent queries did not use the cache."""
        return self._hits / self._lookups if self._lookups > 0 else None
