"""What workers, controllers and the RBC server tell each other. Values only: no I/O and no clocks.

Between a worker and its controller these structs travel as MessagePack. A new field needs a default, and readers skip
fields that they do not know, so that neighbouring releases work together. Any other change raises `VERSION`.
"""

import math
from collections.abc import Iterable, Mapping

from msgspec import Struct, field

VERSION = 1

# A request's report is one little-endian 64-bit word, so that words sort by latency:
#   bits 32-63  latency in microseconds
#   bits 16-31  the blocking backend: 0 for nobody, else 1 + its index in the batch's `backends`
#   bits  0-15  zero on the wire; whoever stores the word may keep a note here
REPORT_BYTES = 8
LATENCY_SHIFT, BACKEND_SHIFT, BACKEND_MASK = 32, 16, 0xFFFF
MAX_LATENCY_US = 2**32 - 1
NOBODY = 0

# Load latencies are counted in buckets that are each 9% wider than the one before.
BUCKETS_PER_DOUBLING = 8


def pack_report(latency_us: int, backend_id: int) -> int:
    return min(latency_us, MAX_LATENCY_US) << LATENCY_SHIFT | backend_id << BACKEND_SHIFT


def latency_bucket(latency_us: float) -> int:
    return int(math.log2(max(latency_us, 1)) * BUCKETS_PER_DOUBLING)


def bucket_ms(bucket: int) -> float:
    """The latency in the middle of a bucket."""
    return math.pow(2, (bucket + 0.5) / BUCKETS_PER_DOUBLING) / 1000


class Traffic(Struct, omit_defaults=True):
    """What happened to one backend's queries over some span of time. Hits and misses count keys; loads count calls."""

    hits: int = 0
    misses: int = 0
    # Misses that a slightly larger partition would have served. Controllers fill this in, for policies that want it.
    shadow_hits: int = 0
    # Failures of the cache itself, which the caller never saw.
    errors: int = 0
    # `latency_bucket` -> the number of loads that took so long.
    loads: dict[int, int] = field(default_factory=dict)
    # Keys that were served past their TTL, and the sum of how far past it they were. The RBC server is not told.
    stale: int = 0
    stale_ms: int = 0
    # The keys in those loads, beyond the first of each. The RBC server is not told either.
    further_keys: int = 0

    def add(self, other: "Traffic") -> None:
        self.hits += other.hits
        self.misses += other.misses
        self.shadow_hits += other.shadow_hits
        self.errors += other.errors
        self.stale += other.stale
        self.stale_ms += other.stale_ms
        self.further_keys += other.further_keys
        for bucket, loads in other.loads.items():
            self.loads[bucket] = self.loads.get(bucket, 0) + loads

    @property
    def hit_ratio(self) -> float | None:
        queries = self.hits + self.misses
        return self.hits / queries if queries else None

    def load_ms(self, percentile: float) -> float:
        """A percentile of the loads' latency, within 5%; zero when there was no load."""
        remaining = sum(self.loads.values()) * percentile / 100
        for bucket in sorted(self.loads):
            remaining -= self.loads[bucket]
            if remaining <= 0:
                return bucket_ms(bucket)
        return 0.0


def sum_traffic(parts: Iterable[Traffic | None]) -> Traffic:
    total = Traffic()
    for part in filter(None, parts):
        total.add(part)
    return total


def merge_traffic(parts: Iterable[Mapping[str, Traffic]]) -> dict[str, Traffic]:
    total: dict[str, Traffic] = {}
    for part in parts:
        for backend, traffic in part.items():
            total.setdefault(backend, Traffic()).add(traffic)
    return total


class Counts(Struct, frozen=True):
    """The state of an application's tail, as the RBC server sees it, or a controller on its own."""

    requests: int = 0
    window_s: float = 0.0
    p50_ms: float = 0.0
    p99_ms: float = 0.0
    # Each backend's request blocking count (RBC). Empty when there were too few requests to tell.
    blocking: dict[str, int] = field(default_factory=dict)
    # Over the last interval, on every app server.
    traffic: dict[str, Traffic] = field(default_factory=dict)

    @property
    def shares(self) -> dict[str, float]:
        total = sum(self.blocking.values())
        return {backend: count / total for backend, count in self.blocking.items() if count}


class QuerySpan(Struct, frozen=True, array_like=True):
    """One backend's part in a request. Times count from the start of the request."""

    backend: str
    start_us: int
    duration_us: int
    hits: int = 0
    misses: int = 0
    key_hashes: tuple[int, ...] = ()


class Timeline(Struct, frozen=True):
    """One request, query by query."""

    # Why it was kept: "slow", "failed", "before" (it came just before one of those) or "sampled".
    reason: str
    endpoint: str
    start_unix_us: int
    duration_us: int
    blamed: str | None
    queries: tuple[QuerySpan, ...]


class Access(Struct, frozen=True, array_like=True):
    """One lookup of a sampled key. A key is sampled when its 64-bit hash is below `key_rate` times 2**64."""

    backend: str
    key_hash: int
    size_bytes: int
    hit: bool
    unix_us: int


class WorkerReport(Struct, omit_defaults=True):
    """All that a worker process has seen since its last report."""

    backends: list[str] = field(default_factory=list)
    reports: bytes = b""
    traffic: dict[str, Traffic] = field(default_factory=dict)
    timelines: list[Timeline] = field(default_factory=list)
    key_rate: float = 0.0
    accesses: list[Access] = field(default_factory=list)
    # A router's measurements, which only `robinhood.routing` reads.
    routing: bytes = b""
    # Requests whose reports were thrown away while the controller was out of reach.
    dropped: int = 0
    # Those of `backends` that have only been seen to be called, and so need no memory.
    uncached: list[str] = field(default_factory=list)


class Advice(Struct, frozen=True, omit_defaults=True):
    """What a controller tells its workers, when they connect and whenever it changes."""

    rbc_shares: dict[str, float] = field(default_factory=dict)
    # A request slower than this has its timeline exported. Zero until it is known.
    slow_ms: float = 0.0
    # The share of keys whose accesses, and of all requests whose timelines, the controller wants.
    key_rate: float = 0.0
    timeline_rate: float = 0.0
    # The fleet's split ratios, which only `robinhood.routing` reads.
    routing: bytes = b""
    # How far the host's clock has been set back since the controller started.
    clock_lead_s: float = 0.0
    # The backends whose `stale_if_slow` is on, each with the share of the reads of an expired entry that reload it.
    reload_shares: dict[str, float] = field(default_factory=dict)
