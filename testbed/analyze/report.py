"""Findings in the terminal, and as a page."""

from itertools import islice

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from testbed.analyze import wording
from testbed.analyze.findings import Findings, Summary
from testbed.reports import figures, page, terminal

_TERMINAL_BACKENDS, _TERMINAL_ENDPOINTS, _TERMINAL_DETAILS = 15, 15, 3
_PAGE_BACKENDS, _PAGE_DETAILS, _PLOTTED_BACKENDS = 50, 30, 12

_COLUMNS = {
    "RBC share": "Of the slow requests that waited for a backend, the share that waited longest for this one.",
    "Path share": "This backend's share of the time on the slow requests' critical paths.",
    "Called in": "The share of all requests that call it.",
    "Critical in": "Of those, the share in which any delay to it delays the request.",
    "Slack": "How much longer a call could take without delaying its request, in the median request.",
}


def print_findings(findings: Findings) -> None:
    out = terminal.console()
    out.print(wording.headline(findings))
    terminal.print_table(*wording.latency_table(findings, findings))
    terminal.print_table(*wording.backend_table(findings, _TERMINAL_BACKENDS))
    if len(findings.endpoints) > 1:
        head, rows = wording.endpoint_table(findings)
        terminal.print_table(head, rows[:_TERMINAL_ENDPOINTS])
        for name, summary in islice(findings.endpoints.items(), _TERMINAL_DETAILS):
            head, rows = wording.backend_table(summary, _TERMINAL_BACKENDS)
            terminal.print_table([name, *head[1:]], rows)
        if len(findings.endpoints) > _TERMINAL_DETAILS:
            out.print("The report and the JSON have the other endpoints' backends.")
    if findings.left_out or findings.repaired:
        terminal.print_table(*wording.span_table(findings))
    for note in findings.notes:
        out.print(note, style="yellow", soft_wrap=True)
    out.print(wording.verdict(findings), style="bold", soft_wrap=True)


def render(findings: Findings) -> str:
    parts = [page.verdict(wording.verdict(findings)), *map(page.warning, findings.notes)]
    if findings.backends:
        table = page.table(*wording.backend_table(findings, _PAGE_BACKENDS))
        parts.append(page.section("Backends", page.figure(blocking_plot(findings)), table, page.facts(_COLUMNS)))
    table = page.table(*wording.latency_table(findings, findings))
    parts.append(page.section("Latency", page.figure(distribution_plot(findings)), table))
    details = islice(findings.endpoints.items(), _PAGE_DETAILS if len(findings.endpoints) > 1 else 0)
    parts.append(page.section("Endpoints", page.table(*wording.endpoint_table(findings))))
    parts += [_endpoint(name, summary, findings) for name, summary in details]
    if findings.left_out or findings.repaired:
        parts.append(page.section("Spans left out or repaired", page.table(*wording.span_table(findings))))
    return page.page("What blocks the slow requests", wording.headline(findings), parts)


def _endpoint(name: str, summary: Summary, findings: Findings) -> page.Html:
    return page.section(
        name,
        page.paragraph(wording.verdict(summary)),
        page.table(*wording.backend_table(summary, _PAGE_BACKENDS)),
        page.table(*wording.latency_table(summary, findings)),
    )


def blocking_plot(summary: Summary) -> Figure:
    backends = dict(islice(summary.backends.items(), _PLOTTED_BACKENDS))
    shares = {
        "Slow requests that it blocks (RBC share)": [backend.rbc_share for backend in backends.values()],
        "Time on their critical paths": [backend.path_share for backend in backends.values()],
    }
    with figures.style():
        figure, panels = figures.new_figure(2, height_in=0.9 + 0.3 * len(backends))
        for axes, (title, values), colour in zip(panels, shares.items(), figures.PALETTE, strict=False):
            axes.barh(range(len(values)), values, height=0.6, color=colour)
            axes.set(title=title, xlim=(0, 1), ylim=(len(values) - 0.5, -0.5))
            axes.set_yticks(range(len(values)), [figures.short(name) for name in backends])
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            axes.grid(axis="y", visible=False)
    return figure


def distribution_plot(findings: Findings) -> Figure:
    distribution = findings.distribution
    share = np.array(distribution.percentiles) / 100
    curves = {"measured": distribution.latency_ms}
    if distribution.predicted_ms is not None:
        curves[f"if {wording.what_if(findings)}"] = distribution.predicted_ms
    with figures.style():
        figure, (body, tail) = figures.new_figure(2, share=False)
        lines = {}
        for (name, latency_ms), colour in zip(curves.items(), figures.PALETTE, strict=False):
            # The maximum alone would set the scale.
            (lines[name],) = body.plot(latency_ms[:-1], share[:-1], color=colour)
            tail.plot(latency_ms[:-1], 1 - share[:-1], color=colour)
        body.set(title="Requests at least this fast", xlabel="latency (ms)")
        body.yaxis.set_major_formatter(PercentFormatter(1))
        tail.set(title="The tail", xlabel="latency (ms)", yscale="log")
        tail.set_yticks([0.5, 0.1, 0.01, 0.001], ["P50", "P90", "P99", "P99.9"])
        tail.minorticks_off()
        figures.legend(figure, lines)
    return figure
