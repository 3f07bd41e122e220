"""Time and memory of `robinhood analyze --what-if`, beside Python's `json` merely parsing the same traces.

python benchmarks/analyze_speed.py [--traces 30000] [--no-tenfold]
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from robinhood._units import format_size
from testbed.reports.scores import markdown_table

SPANS_PER_TRACE = 30
# Each is written many times under new trace ids, because making traces up takes longer than analysing them.
_DISTINCT_TRACES = 3000
_TRACE_ID = "T" * 32


class Span(NamedTuple):
    id: str
    parent: str
    service: str
    kind: str
    start_us: int
    duration_us: int
    tags: dict[str, str]


def make_trace(rng: random.Random) -> list[Span]:
    """A request with stages of parallel calls to services, some of which query a database."""
    began_us, root = 1_700_000_000_000_000, rng.randbytes(8).hex()
    spans: list[Span] = []
    now_us = began_us + 100
    while (left := SPANS_PER_TRACE - 1 - len(spans)) > 0:
        ends_us = []
        for _ in range(rng.randint(1, max(1, min(4, left // 3)))):
            service, took_us = f"service{rng.randrange(12)}", 500 + int(rng.lognormvariate(8, 0.8))
            client, server, query = (rng.randbytes(8).hex() for _ in range(3))
            start_us, http = now_us + rng.randrange(50), {"http.request.method": "GET", "server.address": service}
            spans += [
                Span(client, root, "web", "client", start_us, took_us, http),
                Span(server, client, service, "server", start_us + 100, took_us - 200, http),
                Span(query, server, service, "client", start_us + 200, took_us // 3, {"db.system.name": "postgresql"}),
            ][:left]
            ends_us.append(start_us + took_us)
        now_us = max(ends_us) + 100
    return [
        Span(root, "", "web", "server", began_us, now_us - began_us, {"http.route": f"/{rng.randrange(5)}"}),
        *spans,
    ]


def zipkin(spans: list[Span]) -> Any:
    return [
        {"traceId": _TRACE_ID, "id": s.id, "parentId": s.parent or None, "name": "GET", "kind": s.kind.upper()}
        | {"timestamp": s.start_us, "duration": s.duration_us}
        | {"localEndpoint": {"serviceName": s.service}, "tags": s.tags}
        for s in spans
    ]


def jaeger(spans: list[Span]) -> Any:
    written = [
        {"traceID": _TRACE_ID, "spanID": s.id, "operationName": "GET", "processID": s.service}
        | {"references": [{"refType": "CHILD_OF", "traceID": _TRACE_ID, "spanID": s.parent}] * bool(s.parent)}
        | {"startTime": s.start_us, "duration": s.duration_us}
        | {"tags": [{"key": k, "type": "string", "value": v} for k, v in (s.tags | {"span.kind": s.kind}).items()]}
        for s in spans
    ]
    return {"traceID": _TRACE_ID, "spans": written, "processes": {s.service: {"serviceName": s.service} for s in spans}}


def otlp(spans: list[Span]) -> Any:
    def attributes(tags: dict[str, str]) -> dict[str, Any]:
        return {"attributes": [{"key": key, "value": {"stringValue": value}} for key, value in tags.items()]}

    services: dict[str, list[Any]] = {}
    for s in spans:
        services.setdefault(s.service, []).append(
            {"traceId": _TRACE_ID, "spanId": s.id, "parentSpanId": s.parent, "name": "GET"}
            | {"kind": 2 if s.kind == "server" else 3, "startTimeUnixNano": f"{s.start_us}000"}
            | {"endTimeUnixNano": f"{s.start_us + s.duration_us}000", **attributes(s.tags)}
        )
    resources = [
        {"resource": attributes({"service.name": service}), "scopeSpans": [{"spans": members}]}
        for service, members in services.items()
    ]
    return {"resourceSpans": resources}


class Layout(NamedTuple):
    title: str
    convert: Callable[[list[Span]], Any]
    opening: str
    separator: str
    closing: str

    def traces(self, count: int) -> Iterator[str]:
        rng = random.Random(1)
        texts = [json.dumps(self.convert(make_trace(rng)), separators=(",", ":")) for _ in range(_DISTINCT_TRACES)]
        return (texts[number % len(texts)].replace(_TRACE_ID, rng.randbytes(16).hex()) for number in range(count))


LAYOUTS = (
    Layout("Zipkin, one document", zipkin, "[", ",", "]"),
    Layout("OTLP, a trace a line", otlp, "", "\n", "\n"),
    Layout("Jaeger, one document", jaeger, '{"data":[', ",", "]}"),
)


def measure(layout: Layout, count: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        path, parsing_s = Path(folder, "traces.json"), 0.0
        with path.open("w") as file:
            for number, text in enumerate(layout.traces(count)):
                file.write((layout.separator if number else layout.opening) + text)
                began_s = time.perf_counter()
                json.loads(text)
                parsing_s += time.perf_counter() - began_s
            file.write(layout.closing)
        command = [sys.executable, "-m", "robinhood", "analyze", str(path), "--json", "--what-if", "service3=0.5x"]
        began_s = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
            findings = json.loads(process.stdout.read() if process.stdout else "")
            usage = os.wait4(process.pid, 0)[2]
        took_s = time.perf_counter() - began_s
        if findings["spans"] != count * SPANS_PER_TRACE:
            sys.exit(f"{layout.title}: spans were left out: {findings['left_out']}")
        peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        sizes = format_size(path.stat().st_size), format_size(peak_bytes)
        return [layout.title, f"{count:,}", sizes[0], f"{took_s:.1f} s", f"{took_s / parsing_s:.1f}x", sizes[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=int, default=30_000)
    parser.add_argument("--tenfold", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    rows = [measure(layout, arguments.traces) for layout in LAYOUTS]
    if arguments.tenfold:
        rows.append(measure(LAYOUTS[-1], 10 * arguments.traces))
    print(markdown_table(["Input", "Traces", "File", "Time", "Against `json.loads`", "Peak memory"], rows))


if __name__ == "__main__":
    main()
