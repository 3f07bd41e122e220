"""Prometheus metrics. `robinhood_fleet_*` describe an application; `robinhood_rbc_server_*`, this server."""

import time
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from rbc_server.application import Application
from rbc_server.registry import Registry
from rbc_server.snapshot import BackendRow, Summary, summarize

# A value of None leaves the series out: a latency of zero would read as good news.
_APP_GAUGES: dict[str, tuple[str, Callable[[Summary], float | None]]] = {
    "p50_seconds": ("Median request latency.", lambda s: s.p50_ms / 1000 if s.requests else None),
    "p99_seconds": ("99th percentile of request latency.", lambda s: s.p99_ms / 1000 if s.requests else None),
    "slo_seconds": ("The configured SLO.", lambda s: s.slo_ms / 1000 if s.slo_ms else None),
    "requests_per_second": ("Requests over the counted window.", lambda s: s.requests / s.window_s),
    "controllers": ("Controllers heard from lately.", lambda s: s.controllers),
    "sample_ratio": ("The share of requests that is counted.", lambda s: 1 / s.sampled_one_in),
}
_BACKEND_GAUGES: dict[str, tuple[str, Callable[[BackendRow], float | None]]] = {
    "rbc_share": ("The backend's share of the request blocking count.", lambda b: b.rbc_share),
    "hit_ratio": ("Hits over queries, in the last interval.", lambda b: b.hit_ratio),
    "load_p99_seconds": ("99th percentile of the latency of loads.", lambda b: b.load_p99_ms / 1000 or None),
    "memory_futile": ("The share of controllers that find that memory does not help it.", lambda b: b.futile_share),
    "stale_if_slow": ("App servers that serve its expired entries because it is slow.", lambda b: b.stale_servers),
    "stale_per_second": ("Expired entries that they serve.", lambda b: b.stale_per_s),
    "stale_seconds": ("How far past their TTL those are on average.", lambda b: b.past_ttl_s or None),
}
_APP_COUNTERS: dict[str, tuple[str, Callable[[Application], float]]] = {
    "reports": ("Request reports received.", lambda app: app.reports_received),
    "worker_dropped_reports": ("Reports that workers say they threw away.", lambda app: app.reports_dropped),
    "discarded_route_measurements": ("Malformed or excess measurements.", lambda app: app.routes.discarded),
}


def metrics_registry(registry: Registry) -> CollectorRegistry:
    collectors = CollectorRegistry()
    collectors.register(_Collector(registry))
    ProcessCollector(registry=collectors)
    return collectors


class _Collector(Collector):
    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def collect(self) -> Iterator[Metric]:
        apps, now_s = list(self._registry.apps.values()), time.monotonic()
        summaries = [summarize(app, now_s) for app in apps]
        yield from _fleet_gauges(summaries)
        yield _set_apart(summaries)
        yield _route_shares(apps)
        for name, (text, read) in _APP_COUNTERS.items():
            counter = CounterMetricFamily(f"robinhood_rbc_server_{name}", text, labels=["app"])
            for app in apps:
                counter.add_metric([app.name], read(app))
            yield counter
        refused = CounterMetricFamily("robinhood_rbc_server_refusals", "Messages turned down.", labels=["cause"])
        for cause, calls in self._registry.refused.items():
            refused.add_metric([cause], calls)
        yield refused


def _fleet_gauges(summaries: list[Summary]) -> Iterator[Metric]:
    for name, (text, read) in _APP_GAUGES.items():
        gauge = GaugeMetricFamily(f"robinhood_fleet_{name}", text, labels=["app"])
        for summary in summaries:
            if (value := read(summary)) is not None:
                gauge.add_metric([summary.app], value)
        yield gauge
    for name, (text, read_row) in _BACKEND_GAUGES.items():
        gauge = GaugeMetricFamily(f"robinhood_fleet_{name}", text, labels=["app", "backend"])
        for summary in summaries:
            for row in summary.backends:
                if (value := read_row(row)) is not None:
                    gauge.add_metric([summary.app, row.name], value)
        yield gauge


def _set_apart(summaries: list[Summary]) -> Metric:
    text = "1 for a controller that is left out of the counts that the others get."
    gauge = GaugeMetricFamily("robinhood_fleet_set_apart", text, labels=["app", "server"])
    for summary in summaries:
        if summary.set_apart is not None:
            gauge.add_metric([summary.app, summary.set_apart], 1)
    return gauge


def _route_shares(apps: list[Application]) -> Metric:
    text = "The share of a caller's calls to a component that goes to a replica."
    labels = ["app", "caller", "site", "component", "replica"]
    gauge = GaugeMetricFamily("robinhood_fleet_route_share", text, labels=labels)
    for app in apps:
        for split in app.routes.splits:
            gauge.add_metric([app.name, split.caller, split.site, split.component, split.replica], split.share)
    return gauge
