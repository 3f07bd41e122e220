"""A controller's HTTP side: Prometheus metrics, and probes for an orchestrator."""

import socket
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from robinhood._config.names import bindable_host, split_host_port
from robinhood._errors import ServiceError
from robinhood._wire.status import BackendStatus, PartitionStatus, Status

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"

_OF_CONTROLLER: dict[str, tuple[str, Callable[[Status], float]]] = {
    "memory_budget_bytes": ("Memory for all partitions together.", lambda s: s.memory_bytes),
    "p99_seconds": ("Request P99 in the last round's counts.", lambda s: s.p99_ms / 1000),
    "requests_total": ("Requests that this app server's workers reported.", lambda s: s.requests),
    "dropped_reports_total": ("Requests that workers could not report.", lambda s: s.dropped_reports),
    "rounds_total": ("Decisions made.", lambda s: s.rounds),
    "moved_bytes_total": ("Memory that the policy moved between partitions.", lambda s: s.moved_bytes),
}
_OF_PARTITION: dict[str, tuple[str, Callable[[PartitionStatus], float]]] = {
    "partition_up": ("1 if the server can be measured and resized.", lambda p: not p.problem),
    "partition_restarts_total": ("Times that the server was started again.", lambda p: p.restarts),
    "partition_limit_bytes": ("The server's memory limit.", lambda p: p.limit_bytes),
    "partition_used_bytes": ("The part of the limit in use, overhead included.", lambda p: p.used_bytes),
    "partition_target_bytes": ("The limit that the policy last asked for.", lambda p: p.target_bytes),
}
_OF_BACKEND: dict[str, tuple[str, Callable[[BackendStatus], float]]] = {
    "rbc_share": ("The share of the slow requests that the backend blocks.", lambda b: b.rbc_share),
    "memory_futile": ("1 if the backend blocks slow requests but memory does not help it.", lambda b: b.futile),
    "cache_hits_total": ("Keys found in the cache.", lambda b: b.hits),
    "cache_misses_total": ("Keys not found in the cache.", lambda b: b.misses),
    "cache_errors_total": ("Failures of the cache, which callers never saw.", lambda b: b.errors),
    "cache_stale_total": ("Keys served past their TTL.", lambda b: b.stale),
    "cache_stale_seconds_total": ("The sum of how far past their TTL they were.", lambda b: b.stale_s),
    "stale_if_slow": (
        "1 while expired entries are served because the backend is slow.",
        lambda b: bool(b.stale_if_slow),
    ),
}


class StatusMetrics(Collector):
    """`started_s` is the Unix time at which the process began, if its end can take the partitions with it."""

    def __init__(self, status: Status, has_rbc_server: bool, started_s: float | None = None) -> None:
        self._status, self._has_rbc_server, self._started_s = status, has_rbc_server, started_s

    def collect(self) -> Iterator[Metric]:
        status = self._status
        for name, (meaning, of_status) in _OF_CONTROLLER.items():
            yield self._family(name, meaning, [], {(): of_status(status)})
        if self._started_s is not None:
            yield self._family("process_start_time_seconds", "When the controller started.", [], {(): self._started_s})
        if self._has_rbc_server:
            connected = status.counts_from == "rbc-server"
            yield self._family("rbc_server_connected", "1 if the last round used its counts.", [], {(): connected})
        for name, (meaning, of_partition) in _OF_PARTITION.items():
            values = status.partitions.items()
            yield self._family(name, meaning, ["partition"], {(key,): of_partition(p) for key, p in values})
        for name, (meaning, of_backend) in _OF_BACKEND.items():
            rows = status.backends.items()
            yield self._family(name, meaning, ["backend"], {(key,): of_backend(b) for key, b in rows})

    def _family(self, name: str, meaning: str, labels: list[str], values: dict[tuple[str, ...], float]) -> Metric:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"robinhood_{name}", meaning, labels=["app", *labels])
        for label_values, value in values.items():
            family.add_metric([self._status.app, *label_values], value)
        return family


class MetricsServer(ThreadingHTTPServer):
    """`metrics` returns None until the controller is ready."""

    def __init__(self, listen: str, metrics: Callable[[], Collector | None], is_alive: Callable[[], bool]) -> None:
        self.metrics, self.is_alive, self._is_abandoned = metrics, is_alive, False
        host, port = split_host_port(listen)
        host = bindable_host(host)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise ServiceError(f"controller.listen: cannot listen on {listen}: {error.strerror}") from None
        self._thread = threading.Thread(target=self._serve, name="robinhood-metrics", daemon=True)
        self._thread.start()

    def server_bind(self) -> None:
        if self.address_family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        TCPServer.server_bind(self)  # HTTPServer would also look its own name up, which can take many seconds.

    def handle_error(self, request: object, client_address: object) -> None:
        """A scraper that hangs up is no news."""

    def _serve(self) -> None:
        try:
            self.serve_forever()
        except Exception:
            if not self._is_abandoned:
                raise

    def abandon(self) -> None:
        """In a forked child. Under gevent the serving loop is still there, and ends at its next turn."""
        self._is_abandoned = True
        self.socket.close()

    def service_actions(self) -> None:
        if self._is_abandoned:
            raise ServiceError("the metrics server belongs to the parent process")

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: MetricsServer
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path not in ("/healthz", "/readyz", "/metrics"):
            self._answer(HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n")
        elif path != "/metrics" and not self.server.is_alive():
            self._answer(HTTPStatus.SERVICE_UNAVAILABLE, b"stuck\n")
        elif path == "/healthz":
            self._answer(HTTPStatus.OK, b"ok\n")
        elif (metrics := self.server.metrics()) is None:
            self._answer(HTTPStatus.SERVICE_UNAVAILABLE, b"starting\n")
        elif path == "/readyz":
            self._answer(HTTPStatus.OK, b"ok\n")
        else:
            self._answer(HTTPStatus.OK, generate_latest(metrics), _PROMETHEUS_TEXT)

    def log_message(self, format: str, *args: object) -> None:
        """Probes and scrapes would drown the decisions."""

    def _answer(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
