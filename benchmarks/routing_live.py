"""The three two-site scenarios, live. Prints the tables of docs/routing.md and rewrites its plots, in about 11 minutes.

python benchmarks/routing_live.py [SCENARIO | RESULT_FOLDER]...

A folder that `robinhood experiment` wrote is read, not run again.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from testbed.reports import plots
from testbed.reports.figures import save_figure
from testbed.reports.scores import format_ms, markdown_table
from testbed.results import Result, Run, load_result

IMAGES = Path(__file__).parents[1] / "docs" / "img"

Columns = dict[str, Callable[[Run], str]]


def figure(name: str, form: str) -> Callable[[Run], str]:
    return lambda run: form.format(run.figures[name]) if name in run.figures else "-"


SPIKE: Columns = {
    "Spike P90": lambda run: format_ms(run.spike_p90_ms or 0),
    "Spike P99": lambda run: format_ms(run.spike_p99_ms or 0),
}
CALM: Columns = {
    "Calls that stay at their site": figure("calm_local_pct", "{:.1f}%"),
    "Largest swing": figure("calm_swing_pct", "{:.1f} points"),
    "Probes": figure("calm_probe_pct", "{:.1f}%"),
}


def show(result: Result, title: str, columns: Columns) -> None:
    several_policies = len({run.policy for run in result.runs}) > 1
    rows = [
        [f"`{run.policy}` + " * several_policies + f"`{run.router}`", *(cell(run) for cell in columns.values())]
        for run in result.runs
    ]
    print(markdown_table([title, *columns], rows), end="\n\n")


def slow_replica(result: Result) -> None:
    # Under `nearest` the other site's users are untouched, so that run shows what the same requests would have taken.
    untouched = next((run for run in result.runs if run.router == "nearest"), None)

    def other_site(run: Run) -> str:
        p90_ms = run.figures["other_site_spike_p90_ms"]
        change = p90_ms / untouched.figures["other_site_spike_p90_ms"] - 1 if untouched else 0
        return format_ms(p90_ms) + (f" ({round(100 * change):+}%)" if untouched and run is not untouched else "")

    show(result, "`slow-replica`", SPIKE | {"The other site's users, P90": other_site})
    show(result, "With no fault", CALM)
    save_figure(plots.route_shares(result), IMAGES / "slow-replica-routes.png")


def lost_replica(result: Result) -> None:
    failures: Columns = {
        "Failed requests": lambda run: f"{run.failed_requests:,}",
        "Last call to the dead replica": figure("time_to_leave_s", "after {:.2f} s"),
    }
    show(result, "`lost-replica`", SPIKE | failures)
    save_figure(plots.route_shares(result), IMAGES / "lost-replica-routes.png")


def two_sites(result: Result) -> None:
    show(result, "`two-sites`", SPIKE)


REPORTS = {"slow-replica": slow_replica, "lost-replica": lost_replica, "two-sites": two_sites}


def obtain(source: str) -> Result:
    if source not in REPORTS:
        return load_result(source)
    folder = tempfile.mkdtemp(prefix=f"{source}-")
    command = [sys.executable, "-m", "robinhood", "experiment", source, "--out", folder]
    subprocess.run(command, stdout=sys.stderr, check=True)
    return load_result(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="*", default=list(REPORTS))
    IMAGES.mkdir(exist_ok=True)
    for source in parser.parse_args().sources:
        result = obtain(source)
        REPORTS[result.scenario](result)
        if result.scenario != "lost-replica":
            save_figure(plots.p99_over_time(result), IMAGES / f"{result.scenario}.png")
        for run in result.runs:
            for reason in run.invalid:
                print(f"The run of {run.label} is invalid: {reason}.\n")


if __name__ == "__main__":
    main()
