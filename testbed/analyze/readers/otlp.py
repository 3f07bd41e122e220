"""OTLP JSON, with what generic protobuf printers make of it: base64 ids, named enums and the original field names."""

import math
import re
from collections.abc import Iterable

from msgspec import Struct

from testbed.analyze.readers.attributes import WANTED, describe
from testbed.analyze.spans import UNKNOWN_SERVICE, UNTIMED, SpanTable

_SNAKE_KEY = re.compile(rb'"([a-z]{1,32}(?:_[a-z]{1,32}){1,8})"(?=\s*:)')


class _Value(Struct, rename="camel", gc=False):
    string_value: str | None = None
    int_value: int | float | str | None = None


class _Attribute(Struct, gc=False):
    key: str = ""
    value: _Value | None = None


class _Span(Struct, rename="camel", gc=False):
    trace_id: str | None = None
    span_id: str | None = None
    parent_span_id: str | None = None
    name: str | None = None
    kind: int | str | None = None
    start_time_unix_nano: int | float | None = None
    end_time_unix_nano: int | float | None = None
    attributes: list[_Attribute] | None = None


class _ScopeSpans(Struct, gc=False):
    spans: list[_Span] | None = None


class _Resource(Struct, gc=False):
    attributes: list[_Attribute] | None = None


class ResourceSpans(Struct, rename="camel", gc=False):
    resource: _Resource | None = None
    scope_spans: list[_ScopeSpans] | None = None
    # The name that `scope_spans` had before OTLP 0.15, which Tempo still used long after.
    instrumentation_library_spans: list[_ScopeSpans] | None = None


def camel_cased(json: bytes) -> bytes:
    """With keys such as `trace_id` turned into `traceId`."""
    return _SNAKE_KEY.sub(lambda key: b'"%s%s"' % (key[1][:1], key[1].title().replace(b"_", b"")[1:]), json)


def read(resources: Iterable[ResourceSpans], table: SpanTable) -> None:
    for resource in resources:
        service = _service(resource.resource)
        for scope in resource.scope_spans or resource.instrumentation_library_spans or ():
            for span in scope.spans or ():
                _add(span, service, table)


def _service(resource: _Resource | None) -> str:
    for item in (resource and resource.attributes) or ():
        if item.key == "service.name" and item.value and item.value.string_value:
            return item.value.string_value
    return UNKNOWN_SERVICE


def _add(span: _Span, service: str, table: SpanTable) -> None:
    found: list[tuple[str, object]] = [
        (item.key, item.value.string_value or item.value.int_value or 0)
        for item in span.attributes or ()
        if item.key in WANTED and item.value
    ]
    label = describe(table, span.trace_id, service, span.name or "", span.kind, found)
    # Protobuf leaves out a field that is zero.
    start, end = span.start_time_unix_nano or 0, span.end_time_unix_nano
    start_ns, ns = (int(start), int(end) - int(start)) if end and math.isfinite(start + end) else (0, UNTIMED)
    table.add(span.trace_id, span.span_id, span.parent_span_id, start_ns, ns, label)
