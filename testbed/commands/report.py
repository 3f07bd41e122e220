"""`robinhood report`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.commands import options


def report(
    results: Annotated[
        list[Path],
        typer.Argument(metavar="RESULT...", help="Folders of demo, experiment or simulate, or their result.json."),
    ],
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Draw saved results again. Runs of the same scenario go into the same plots, live and simulated alike."""
    from testbed.reports import output, terminal
    from testbed.reports.comparison import combine
    from testbed.reports.document import render
    from testbed.results import load_result

    combined = combine([(str(path), load_result(path)) for path in results])
    with output.output_folder(out, "report") as folder:
        if not as_json:
            for result in combined:
                terminal.print_result(result)
        summary = {"results": [result.summary() for result in combined]}
        output.publish_document(summary, render(combined), folder / "summary.json", as_json)
