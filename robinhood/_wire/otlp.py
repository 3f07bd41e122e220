"""Timelines as OTLP JSON, which Jaeger, Tempo, an OpenTelemetry collector and `robinhood analyze` all read."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from robinhood._wire.reports import QuerySpan, Timeline

SCOPE = "robinhood"
# Saved files outlive releases, so these names never change.
REASON, BLAMED = "robinhood.reason", "robinhood.blamed"
HITS, MISSES, KEY_HASHES = "robinhood.hits", "robinhood.misses", "robinhood.key_hashes"

_SERVER, _CLIENT = 2, 3
_STATUS_ERROR = 2

_Attribute = str | int | list[str] | None


def to_otlp(timelines: Iterable[Timeline], app: str) -> dict[str, Any]:
    """An export request with a trace for each timeline: the request, and under it a client span for each query."""
    spans = [span for timeline in timelines for span in _spans(timeline, app)]
    return {
        "resourceSpans": [
            {
                "resource": {"attributes": _attributes({"service.name": app})},
                "scopeSpans": [{"scope": {"name": SCOPE}, "spans": spans}],
            }
        ]
    }


def trace_id(timeline: Timeline, app: str) -> str:
    """Derived from the content, so that a request that is saved twice is still one trace."""
    return hashlib.blake2b(msgspec.msgpack.encode((app, timeline)), digest_size=16).hexdigest()


def _spans(timeline: Timeline, app: str) -> list[dict[str, Any]]:
    trace = trace_id(timeline, app)
    request = {
        "traceId": trace,
        "spanId": _span_id(0),
        "name": timeline.endpoint or "request",
        "kind": _SERVER,
        **_times(timeline.start_unix_us, timeline.duration_us),
        "attributes": _attributes({REASON: timeline.reason, BLAMED: timeline.blamed}),
        "status": {"code": _STATUS_ERROR} if timeline.reason == "failed" else {},
    }
    queries = [
        {"traceId": trace, "spanId": _span_id(number), "parentSpanId": _span_id(0), **_query(query, timeline)}
        for number, query in enumerate(timeline.queries, 1)
    ]
    return [request, *queries]


def _query(query: QuerySpan, timeline: Timeline) -> dict[str, Any]:
    hashes = [f"{key_hash:016x}" for key_hash in query.key_hashes]
    attributes: dict[str, _Attribute] = {"peer.service": query.backend, HITS: query.hits, MISSES: query.misses}
    return {
        "name": query.backend,
        "kind": _CLIENT,
        **_times(timeline.start_unix_us + query.start_us, query.duration_us),
        "attributes": _attributes(attributes | {KEY_HASHES: hashes or None}),
    }


def _span_id(number: int) -> str:
    # An id of all zeros is invalid.
    return f"{number + 1:016x}"


def _times(start_unix_us: int, duration_us: int) -> dict[str, str]:
    # OTLP JSON writes 64-bit integers as strings.
    return {
        "startTimeUnixNano": f"{start_unix_us * 1000}",
        "endTimeUnixNano": f"{(start_unix_us + duration_us) * 1000}",
    }


def _attributes(values: Mapping[str, _Attribute]) -> list[dict[str, Any]]:
    return [{"key": key, "value": _any_value(value)} for key, value in values.items() if value is not None]


def _any_value(value: str | int | list[str]) -> dict[str, Any]:
    if isinstance(value, list):
        return {"arrayValue": {"values": [_any_value(item) for item in value]}}
    return {"stringValue": value} if isinstance(value, str) else {"intValue": str(value)}
