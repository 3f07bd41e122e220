"""The scenarios of one site, live. Prints the tables of docs/experiments.md and rewrites their plots.

python benchmarks/live_experiments.py [--runs N] [NAME | RESULT_FOLDER]...

The names are demo, demo-embedded, demo-shm, laptop, real-time, short-ttl and short-ttl-stale. With no argument it runs
each three times, in about 70 minutes. A folder is read, not run again.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from msgspec.structs import replace

from loadgen.scaling import changed
from loadgen.workload import Generated
from testbed.reports import plots, scores
from testbed.reports.figures import save_figure
from testbed.reports.scores import markdown_table
from testbed.results import Result, Run, load_result
from testbed.scenarios import find_scenario
from testbed.simulator import compare

IMAGES = Path(__file__).parents[1] / "docs" / "img"
COMMANDS = {
    "demo": "demo --store memcached",
    "demo-embedded": "demo --store memory",
    "demo-shm": "demo --store shm",
    "laptop": "experiment laptop --policy shared,static,adaptive",
    "real-time": "experiment real-time --policy shared,adaptive",
    "short-ttl": "experiment short-ttl --policy shared",
    "short-ttl-stale": "experiment short-ttl-stale --policy adaptive",
}


def run_command(name: str) -> Result:
    command = [sys.executable, "-m", "robinhood", *COMMANDS[name].split(), "--json"]
    printed = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return load_result(Path(printed["report"]).parent)


def show_runs(result: Result) -> None:
    """Every run, not their mean: each one has to hold up."""

    def row(policy: str, runs: list[Run]) -> list[str]:
        spike_p99 = ", ".join(f"{run.spike_p99_ms:,.0f}" for run in runs)
        violations = ", ".join(f"{run.slo_violation_pct:.0f}" for run in runs)
        return [f"`{policy}`", spike_p99, violations, str(sum(run.failed_requests + run.wrong_values for run in runs))]

    head = [f"`{result.scenario}`, `--store {result.store}`", "Spike P99 (ms)", "SLO violations (%)", "Failed or wrong"]
    print(markdown_table(head, (row(*group) for group in result.groups.items())), end="\n\n")
    for problem in scores.problems(result):
        print(problem, end="\n\n")


def show_beside_simulator(result: Result) -> None:
    live = result.groups
    scenario = changed(find_scenario(result.scenario), store=result.store)
    simulated, _ = compare(Generated(scenario), list(live), result.runs[0].seed or 0)
    pairs = list(zip(live.values(), simulated, strict=True))
    rows = [
        [column.title, *(f"{column.cell(runs)} / {column.cell([twin])}" for runs, twin in pairs)]
        for column in scores.columns(result)
        if column.title in ("Spike P99", "Median P99", "SLO violations")
    ]
    gaps = []
    for backend in simulated[0].hit_ratios:
        cells = []
        for runs, twin in pairs:
            ratios = [run.hit_ratios[backend] for run in runs]
            gaps += [abs(ratio - twin.hit_ratios[backend]) for ratio in ratios]
            cells.append(f"{sum(ratios) / len(ratios):.1%} / {twin.hit_ratios[backend]:.1%}")
        rows.append([f"Hit ratio of {backend}", *cells])
    print(markdown_table(["Live / simulated", *(f"`{policy}`" for policy in live)], rows), end="\n\n")
    print(f"The largest gap in a hit ratio, in any one run, is {100 * max(gaps):.1f} points.", end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="*", default=list(COMMANDS))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()

    merged: dict[tuple[str, str | None], Result] = {}
    for source in arguments.sources:
        found = (run_command(source) for _ in range(arguments.runs)) if source in COMMANDS else [load_result(source)]
        for result in found:
            merged.setdefault((result.scenario, result.store), replace(result, runs=[])).runs += result.runs

    IMAGES.mkdir(exist_ok=True)
    for (scenario, store), result in merged.items():
        show_runs(result)
        if store == "memcached":
            save_figure(plots.p99_over_time(result), IMAGES / f"{scenario}-p99.png")
        if (scenario, store) == ("laptop", "memcached"):
            save_figure(plots.allocation(result), IMAGES / "laptop-allocation.png")
        if store == "shm" or (scenario, store) == ("laptop", "memcached"):
            show_beside_simulator(result)


if __name__ == "__main__":
    main()
