"""`robinhood analyze`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.commands import options


def analyze(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Jaeger, Zipkin v2 or OTLP JSON, or files of `robinhood record`; plain or compressed; or folders.",
        ),
    ],
    what_if: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BACKEND=CHANGE",
            help="Predict latency if every call changed so: catalog=-20ms, ads=+1s, db=0.5x. Repeat to combine.",
        ),
    ] = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Find which backends block your slow requests, from traces that you already have."""
    from testbed.analyze.analysis import Analysis
    from testbed.analyze.changes import parse_changes
    from testbed.analyze.readers import read_traces
    from testbed.analyze.report import print_findings, render
    from testbed.reports import output, terminal

    changes = parse_changes(what_if or ())
    with output.output_folder(out, "analyze") as folder:
        with terminal.progress("Reading") as update:
            traces = read_traces(files, lambda file, spans: update(file / len(files), f"{spans:,} spans"))
        with terminal.progress("Analysing") as update:
            findings = Analysis(traces, changes, lambda share_done: update(share_done, "")).findings()
        if not as_json:
            print_findings(findings)
        output.publish_document(findings, render(findings), folder / "analysis.json", as_json)
