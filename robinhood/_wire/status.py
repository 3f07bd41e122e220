"""What a controller says about itself. `robinhood status --json` prints a `Status`, so fields are only ever added."""

from msgspec import Struct, field


class StaleServing(Struct, frozen=True):
    """A backend's `stale_if_slow`, while it is on."""

    # The share of the reads of an expired entry that reload it.
    reload_share: float
    # Over the last interval: the expired entries that were served, and how far past their TTL they were on average.
    served_per_s: float
    past_ttl_s: float


class BackendStatus(Struct, frozen=True):
    # None for a backend that is timed but not cached. Backends that share a partition all show its two sizes.
    partition: str | None
    limit_bytes: int
    used_bytes: int
    rbc_share: float
    # On this app server: over the last interval that had any query, and since the controller started.
    hit_ratio: float | None
    hits: int
    misses: int
    errors: int
    # It blocks slow requests, but more memory does not help it.
    futile: bool
    # Since the controller started: keys served past their TTL under any setting, and the sum of how far past it.
    stale: int = 0
    stale_s: float = 0.0
    stale_if_slow: StaleServing | None = None


class PartitionStatus(Struct, frozen=True):
    limit_bytes: int
    used_bytes: int
    # The policy's last answer. The limit follows it in whole pages, except in observe mode.
    target_bytes: int
    address: str = ""
    # Of a server that the controller started.
    pid: int | None = None
    restarts: int = 0
    # Why the server cannot be measured or resized at the moment; empty when all is well.
    problem: str = ""


class Status(Struct, frozen=True):
    app: str
    store: str
    policy: str
    mode: str
    pid: int
    memory_bytes: int
    backends: dict[str, BackendStatus] = field(default_factory=dict)
    partitions: dict[str, PartitionStatus] = field(default_factory=dict)
    # The last round: whose counts it used ("rbc-server" or "local"), what they said, and what was decided.
    counts_from: str = "local"
    window_requests: int = 0
    p50_ms: float = 0.0
    p99_ms: float = 0.0
    slo_ms: float | None = None
    reason: str = ""
    # Since the controller started.
    rounds: int = 0
    requests: int = 0
    dropped_reports: int = 0
    moved_bytes: int = 0
    # None from release 0.1.0.
    interval_s: float | None = None
