"""Traces from Jaeger's query API or its UI's download button, and spans from its storage."""

from typing import Any

from msgspec import Struct, field

from testbed.analyze.readers.attributes import FOLLOWS_FROM, WANTED, describe
from testbed.analyze.readers.microseconds import Microseconds, to_nanoseconds
from testbed.analyze.spans import UNKNOWN_SERVICE, SpanTable


class _Tag(Struct, gc=False):
    key: str = ""
    value: Any = None


class _Process(Struct, gc=False):
    service: str | None = field(default=None, name="serviceName")


class _Reference(Struct, gc=False):
    type: str | None = field(default=None, name="refType")
    trace_id: str | None = field(default=None, name="traceID")
    span_id: str | None = field(default=None, name="spanID")


class Span(Struct, gc=False):
    trace_id: str | None = field(default=None, name="traceID")
    span_id: str | None = field(default=None, name="spanID")
    parent_id: str | None = field(default=None, name="parentSpanID")
    name: str | None = field(default=None, name="operationName")
    start_us: Microseconds = field(default=None, name="startTime")
    duration_us: Microseconds = field(default=None, name="duration")
    process_id: str | None = field(default=None, name="processID")
    process: _Process | None = None
    references: list[_Reference] | None = None
    tags: list[_Tag] | None = None


class Trace(Struct, gc=False):
    trace_id: str | None = field(default=None, name="traceID")
    spans: list[Span] | None = None
    processes: dict[str, _Process] | None = None


class Reader:
    def __init__(self, table: SpanTable) -> None:
        self._table = table
        self._roots: dict[str, int] = {}

    def read(self, trace: Trace) -> None:
        spans, processes = trace.spans or [], trace.processes or {}
        suffix = self._suffix(trace.trace_id, spans)
        for span in spans:
            trace_id = span.trace_id or trace.trace_id
            process = span.process or processes.get(span.process_id or "")
            service = (process and process.service) or UNKNOWN_SERVICE
            found = [(tag.key, tag.value) for tag in span.tags if tag.key in WANTED] if span.tags else []
            parent_id, waits = _parent(span, trace_id)
            trace_id = trace_id and trace_id + suffix
            label = describe(self._table, trace_id, service, span.name or "", None if waits else FOLLOWS_FROM, found)
            start_ns, ns = to_nanoseconds(span.start_us, span.duration_us)
            self._table.add(trace_id, span.span_id, parent_id, start_ns, ns, label)

    def _suffix(self, trace_id: str | None, spans: list[Span]) -> str:
        """Made-up traces often all have the same id. Those whose roots differ are kept apart by this suffix."""
        root = next((span for span in spans if not span.references and not span.parent_id), None)
        if root is None or not trace_id:
            return ""
        times = hash((root.start_us or 0, root.duration_us or 0))
        return "" if self._roots.setdefault(f"{trace_id} {root.span_id} {root.name}", times) == times else f" {times}"


def _parent(span: Span, trace_id: str | None) -> tuple[str | None, bool]:
    """The parent's id, and whether it waits for the span. References to other traces are links, not parents."""
    follows = None
    for reference in span.references or ():
        other = reference.trace_id
        if other and trace_id and other != trace_id and other.lower().lstrip("0") != trace_id.lower().lstrip("0"):
            continue
        if (reference.type or "").upper() != "FOLLOWS_FROM":
            return reference.span_id, True
        follows = follows or reference.span_id
    if span.parent_id and span.parent_id != follows and span.parent_id.strip("0"):
        return span.parent_id, True
    return follows, follows is None
