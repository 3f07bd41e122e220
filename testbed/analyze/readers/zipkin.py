"""Zipkin v2 spans."""

from collections.abc import Iterable
from typing import Any

from msgspec import Struct

from testbed.analyze.readers.attributes import ADDRESS, WANTED, describe
from testbed.analyze.readers.microseconds import Microseconds, to_nanoseconds
from testbed.analyze.spans import UNKNOWN_SERVICE, SpanTable


class _Endpoint(Struct, rename="camel", gc=False):
    service_name: str | None = None
    ipv4: str | None = None
    ipv6: str | None = None


class Span(Struct, rename="camel", gc=False):
    trace_id: str | None = None
    id: str | None = None
    parent_id: str | None = None
    name: str | None = None
    kind: str | None = None
    timestamp: Microseconds = None
    duration: Microseconds = None
    shared: bool | None = None
    local_endpoint: _Endpoint | None = None
    remote_endpoint: _Endpoint | None = None
    tags: dict[str, Any] | None = None


def read(spans: Iterable[Span], table: SpanTable) -> None:
    for span in spans:
        found = [tag for tag in span.tags.items() if tag[0] in WANTED] if span.tags else []
        if remote := span.remote_endpoint:
            found.append(
                ("peer.service", remote.service_name) if remote.service_name else (ADDRESS, remote.ipv4 or remote.ipv6)
            )
        service = (span.local_endpoint and span.local_endpoint.service_name) or UNKNOWN_SERVICE
        kind = span.kind or ("server" if span.shared else None)
        label = describe(table, span.trace_id, service, span.name or "", kind, found)
        start_ns, ns = to_nanoseconds(span.timestamp, span.duration)
        table.add(span.trace_id, span.id, span.parent_id, start_ns, ns, label)
