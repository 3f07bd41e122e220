"""Findings as sentences and tables, the same in the terminal and in the report."""

from testbed.analyze.findings import MIN_TRACES_FOR_P99, PERCENTILES, Findings, Summary
from testbed.analyze.spans import LeftOut, Repair

Table = tuple[list[str], list[list[str]]]

_LEFT_OUT = {
    LeftOut.NO_ID: "no trace id or no span id",
    LeftOut.DUPLICATE: "copy of a span already read",
    LeftOut.REUSED_ID: "same id and name as a longer span",
    LeftOut.NO_DURATION: "no duration, or its request has none",
    LeftOut.MISSING_PARENT: "parent missing",
    LeftOut.SECOND_ROOT: "second root in one trace",
    LeftOut.CYCLE: "parents form a cycle",
    LeftOut.ASYNCHRONOUS: "marked as asynchronous",
    LeftOut.OUTLIVES_PARENT: "outlives its parent",
    LeftOut.NOT_SAMPLED: "kept in hindsight, so not part of the random sample",
}
_REPAIRED = {
    Repair.SHARED_ID: "shares its id with another span",
    Repair.CLOCK_SKEW: "moved for clock skew",
    Repair.CUT_SHORT: "cut at the moment when its caller stopped waiting",
    Repair.REATTACHED: "attached to an ancestor that waited for it",
    Repair.MISSING_ROOT: "stands in for a missing root",
    Repair.OWN_REQUEST: "a request of its own, since nobody waited for it",
    Repair.EXTENDED: "consumer span extended to the end of its handlers",
}


def precise_ms(value: float) -> str:
    """Three significant figures or more, since spans can be far shorter than a millisecond."""
    return f"{value:,.0f} ms" if value >= 100 else f"{value:.3g} ms"


def _unit(findings: Findings) -> str:
    return "request" if Repair.OWN_REQUEST in findings.repaired else "trace"


def headline(findings: Findings) -> str:
    counts = {_unit(findings): findings.traces, "span": findings.spans, "endpoint": len(findings.endpoints)}
    return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())


def verdict(summary: Summary) -> str:
    enough = summary.traces >= MIN_TRACES_FOR_P99
    tail = f"The P99 is {precise_ms(summary.latency_ms['p99'])}."
    text = tail if enough else f"The slowest request took {precise_ms(summary.latency_ms['max'])}."
    for name, backend in list(summary.backends.items())[:1]:
        if backend.rbc_share:
            text += f" {name} blocks {backend.rbc_share:.0%} of the {'requests around it' if enough else 'slowest'}."
    if summary.own_share > 0.5:
        text += f" Most of their time ({summary.own_share:.0%}) is the service's own, outside any backend."
    return text


def latency_table(summary: Summary, findings: Findings) -> Table:
    rows = [["measured", *map(precise_ms, summary.latency_ms.values())]]
    if summary.predicted_ms is not None:
        pairs = zip(summary.latency_ms.values(), summary.predicted_ms.values(), strict=True)
        rows.append([f"if {what_if(findings)}", *map(precise_ms, summary.predicted_ms.values())])
        rows.append(["change", *(f"{after / before - 1:+.1%}" for before, after in pairs)])
    return ["Latency", *(name.capitalize() for name in PERCENTILES)], rows


def what_if(findings: Findings) -> str:
    return ", ".join(f"{backend}={change}" for backend, change in findings.what_if.items())


def backend_table(summary: Summary, most: int) -> Table:
    rows = [
        [
            name,
            f"{backend.rbc_share:.0%}",
            f"{backend.path_share:.0%}",
            f"{backend.requests / summary.traces:.0%}",
            f"{backend.critical_share:.0%}",
            precise_ms(backend.slack_ms),
        ]
        for name, backend in list(summary.backends.items())[:most]
    ]
    if len(summary.backends) > most:
        rows.append([f"({len(summary.backends) - most:,} more in the JSON)", "", "", "", "", ""])
    rows.append(["(own time)", "", f"{summary.own_share:.0%}", "", "", ""])
    return ["Backend", "RBC share", "Path share", "Called in", "Critical in", "Slack"], rows


def endpoint_table(findings: Findings) -> Table:
    endpoints = findings.endpoints
    predicts = any(summary.predicted_ms for summary in endpoints.values())
    head = ["Endpoint", f"{_unit(findings).title()}s", "P50", "P99", *["P99 if changed"] * predicts, "Blocked most by"]
    return head, [[name, f"{summary.traces:,}", *_endpoint_cells(summary)] for name, summary in endpoints.items()]


def _endpoint_cells(summary: Summary) -> list[str]:
    tails = (summary.latency_ms, summary.predicted_ms)
    enough = summary.traces >= MIN_TRACES_FOR_P99
    blockers = (f"{name} {backend.rbc_share:.0%}" for name, backend in summary.backends.items() if backend.rbc_share)
    return [
        precise_ms(summary.latency_ms["p50"]),
        *(precise_ms(tail["p99"]) if enough else "too few" for tail in tails if tail),
        next(blockers, "nobody"),
    ]


def span_table(findings: Findings) -> Table:
    rows = [[f"left out: {_LEFT_OUT[cause]}", f"{spans:,}"] for cause, spans in findings.left_out.items()]
    rows += [[f"used: {_REPAIRED[repair]}", f"{spans:,}"] for repair, spans in findings.repaired.items()]
    return [f"Of {findings.spans_read:,} spans read", "Spans"], rows
