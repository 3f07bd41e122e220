"""Traces written by hand, in milliseconds, and saved in each format."""

import json
from typing import NamedTuple

from testbed.analyze.analysis import Analysis
from testbed.analyze.changes import parse_changes
from testbed.analyze.readers import read_traces

EPOCH_US = 1_700_000_000_000_000


class Span(NamedTuple):
    id: int
    parent: int | None
    service: str
    start_ms: float
    ms: float | None
    kind: str = ""
    name: str = "op"
    tags: tuple = ()
    trace: int = 1

    @property
    def start_us(self):
        return EPOCH_US + round(self.start_ms * 1000)

    @property
    def us(self):
        return None if self.ms is None else round(self.ms * 1000)


def request(ms, *calls, trace=1, name="GET /"):
    """A request to the service "web", with a span for each (backend, start_ms, ms)."""
    children = (Span(number, 1, *call, trace=trace) for number, call in enumerate(calls, 2))
    return [Span(1, None, "web", 0, ms, "server", name, trace=trace), *children]


def _present(**values):
    return {key: value for key, value in values.items() if value is not None}


def zipkin(spans):
    return [
        _present(
            traceId=f"{span.trace:032x}",
            id=f"{span.id:016x}",
            parentId=span.parent and f"{span.parent:016x}",
            name=span.name,
            kind=span.kind.upper() or None,
            timestamp=span.start_us,
            duration=span.us,
            localEndpoint={"serviceName": span.service},
            tags=dict(span.tags),
        )
        for span in spans
    ]


def jaeger(spans):
    traces = {}
    for span in spans:
        trace_id = f"{span.trace:x}"
        trace = traces.setdefault(trace_id, {"traceID": trace_id, "spans": [], "processes": {}})
        trace["processes"][f"p-{span.service}"] = {"serviceName": span.service}
        parents = [{"refType": "CHILD_OF", "traceID": trace_id, "spanID": f"{span.parent:x}"}] if span.parent else []
        trace["spans"].append(
            _present(
                traceID=trace_id,
                spanID=f"{span.id:x}",
                operationName=span.name,
                references=parents,
                startTime=span.start_us,
                duration=span.us,
                processID=f"p-{span.service}",
                tags=[{"key": key, "value": value} for key, value in (*span.tags, ("span.kind", span.kind))],
            )
        )
    return {"data": list(traces.values()), "errors": None}


def otlp(spans):
    services = {}
    for span in spans:
        services.setdefault(span.service, []).append(
            _present(
                traceId=f"{span.trace:032x}",
                spanId=f"{span.id:016x}",
                parentSpanId=f"{span.parent:016x}" if span.parent else "",
                name=span.name,
                kind=["", "internal", "server", "client", "producer", "consumer"].index(span.kind),
                startTimeUnixNano=str(span.start_us * 1000),
                endTimeUnixNano=None if span.us is None else str((span.start_us + span.us) * 1000),
                attributes=[{"key": key, "value": {"stringValue": value}} for key, value in span.tags],
            )
        )
    return {
        "resourceSpans": [
            {
                "resource": {"attributes": [{"key": "service.name", "value": {"stringValue": service}}]},
                "scopeSpans": [{"spans": members}],
            }
            for service, members in services.items()
        ]
    }


def save(path, *documents, **options):
    path.write_text("".join(json.dumps(document, **options) + "\n" for document in documents))
    return path


def analysis_of(*paths, what_if=()):
    return Analysis(read_traces(paths), parse_changes(what_if))
