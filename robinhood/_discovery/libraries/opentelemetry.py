"""Any other client, through the spans of its OpenTelemetry instrumentation."""

from collections.abc import Mapping
from time import perf_counter, time_ns

from opentelemetry import trace
from opentelemetry.sdk.trace import ReadableSpan, SpanProcessor

from robinhood._discovery.names import backend_name, server_name
from robinhood._discovery.observers import report
from robinhood._discovery.sql import table_of

# Our own spans, and those of calls that another hook sees.
_SEEN = {"robinhood"} | {
    f"opentelemetry.instrumentation.{library}"
    for library in ("aiohttp_client", "httpx", "redis", "requests", "sqlalchemy")
}


class DiscoveryProcessor(SpanProcessor):
    """Counts each client or producer span as a call to a backend, in every cache that has `discover` on."""

    def on_end(self, span: ReadableSpan) -> None:
        if span.kind in (trace.SpanKind.CLIENT, trace.SpanKind.PRODUCER) and span.start_time:
            report(perf_counter() - (time_ns() - span.start_time) / 1e9, _name, span)


def install() -> bool:
    add = getattr(trace.get_tracer_provider(), "add_span_processor", None)
    if add is not None:
        add(DiscoveryProcessor())
    return add is not None


def _name(span: ReadableSpan) -> str | None:
    """Only from attributes that name a service. A span's own name may hold anything."""
    scope, attributes = span.instrumentation_scope.name if span.instrumentation_scope else "", span.attributes or {}
    if scope in _SEEN:
        return None
    if system := _first(attributes, "db.system.name", "db.system"):
        database = _first(attributes, "db.namespace", "db.name") or system
        table = _first(attributes, "db.collection.name", "db.mongodb.collection", "db.sql.table")
        if table is None and ("sql" in system or system in ("mariadb", "oracle")):
            table = table_of(_first(attributes, "db.query.text", "db.statement"))
        return backend_name("db", database.rpartition("/")[2], table)
    if service := _first(attributes, "rpc.service"):
        return backend_name("rpc", service)
    if system := _first(attributes, "messaging.system"):
        return backend_name("queue", system)
    if host := _first(attributes, "server.address", "net.peer.name"):
        port = attributes.get("server.port", attributes.get("net.peer.port"))
        kind = "http" if _first(attributes, "http.request.method", "http.method") else "service"
        return server_name(kind, host, port if isinstance(port, int) else None, (80, 443))
    return backend_name("service", _first(attributes, "peer.service") or scope.rpartition(".")[2] or "other")


def _first(attributes: Mapping[str, object], *keys: str) -> str | None:
    return next((value for key in keys if isinstance(value := attributes.get(key), str) and value), None)
