"""What an analysis finds. `--json` prints these under the names of their fields."""

from msgspec import Struct

from testbed.analyze.changes import Change
from testbed.analyze.spans import LeftOut, Repair

VERSION = 1
PERCENTILES = {"p50": 50, "p90": 90, "p95": 95, "p99": 99, "max": 100}
# Fewer requests than this have no P99 but their maximum.
MIN_TRACES_FOR_P99 = 100


class Backend(Struct, frozen=True):
    # Of the slow requests that blame a backend, the share that blames this one.
    rbc_share: float
    # Of the time on the slow requests' critical paths, the share spent here.
    path_share: float
    # How many requests call it. The two figures below are over those.
    requests: int
    # The median of the delay that each request's least slack call could absorb.
    slack_ms: float
    # The share of requests in which some call has no slack.
    critical_share: float


class Summary(Struct, frozen=True, kw_only=True):
    """One endpoint, or all of them together."""

    # The number of requests: a trace with asynchronous branches holds several.
    traces: int
    # How many of the requests count as slow.
    slow_requests: int
    latency_ms: dict[str, float]
    predicted_ms: dict[str, float] | None
    # Of the time on the slow requests' critical paths, the share outside any backend.
    own_share: float
    backends: dict[str, Backend]


class Distribution(Struct, frozen=True):
    percentiles: list[float]
    latency_ms: list[float]
    predicted_ms: list[float] | None


class Findings(Summary, frozen=True, kw_only=True):
    version: int = VERSION
    # Spans that were used. With those left out, they add up to `spans_read`.
    spans: int
    spans_read: int
    left_out: dict[LeftOut, int]
    repaired: dict[Repair, int]
    notes: list[str]
    what_if: dict[str, Change]
    endpoints: dict[str, Summary]
    distribution: Distribution
