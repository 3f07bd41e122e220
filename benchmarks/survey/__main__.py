"""Simulates generated services with and without RobinHood, and prints the tables of docs/survey.md.

    python -m benchmarks.survey [--first N] [--services N] [--seeds N] [--setups A,B] [--keep DIR] [SCENARIO]...

Scenario files take the place of the generated services. The figures do not depend on the machine's speed. A run takes
about a second of one core. With --keep, finished runs are saved there and not repeated, so empty it after a change.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, geometric_mean

from benchmarks.survey.runs import SETUPS, Outcome, survey
from benchmarks.survey.services import service
from loadgen.scenario import Scenario
from testbed.reports.scores import markdown_table
from testbed.scenarios import find_scenario

# Nothing was tuned on the services from this number on.
FIRST_PUBLISHED = 1000
# A service loses with this many more points of violations than under `shared`, or with a P99 so many times as high.
LOSS_POINTS, LOSS_FACTOR = 2.0, 1.15


def _loses(outcome: Outcome, setup: str) -> bool:
    ours, shared = outcome[setup], outcome["shared"]
    return ours.violations_pct > shared.violations_pct + LOSS_POINTS or ours.p99_ms > LOSS_FACTOR * shared.p99_ms


def _row(outcomes: Sequence[Outcome], setup: str) -> list[str]:
    def ratio(field: str) -> str:
        return (
            f"{geometric_mean(getattr(each[setup], field) / getattr(each['shared'], field) for each in outcomes):.2f}"
        )

    return [
        f"{fmean(each[setup].violations_pct for each in outcomes):.1f}%",
        *map(ratio, ("p99_ms", "p50_ms", "loaded_keys")),
        f"{fmean(each[setup].stale_pct for each in outcomes):.2f}%",
        f"{sum(_loses(each, setup) for each in outcomes)} of {len(outcomes)}",
    ]


def print_tables(scenarios: Sequence[Scenario], outcomes: Sequence[Outcome], setups: Sequence[str]) -> None:
    head = ["Set-up", "Violations", "P99", "P50", "Backend load", "Stale answers", "Losses"]
    print(markdown_table(head, ([f"`{setup}`", *_row(outcomes, setup)] for setup in setups)), end="\n\n")
    groups: dict[str, list[Outcome]] = {}
    for names in ([each.name.rstrip("-0123456789") for each in scenarios], [f"`{each.store}`" for each in scenarios]):
        for name, outcome in zip(names, outcomes, strict=True):
            groups.setdefault(name, []).append(outcome)
    rows = ([name, *(" / ".join(_row(group, setup)[:2]) for setup in setups)] for name, group in groups.items())
    print(markdown_table(["Violations / P99", *(f"`{setup}`" for setup in setups)], rows), end="\n\n")
    losses = (
        [
            f"`{scenario.name}`",
            f"`{scenario.store}`",
            *(f"{f.violations_pct:.1f}% / {f.p99_ms:.0f}" for f in each.values()),
        ]
        for scenario, each in zip(scenarios, outcomes, strict=True)
        if any(_loses(each, setup) for setup in setups)
    )
    print(markdown_table(["Losses: violations / P99 in ms", "Store", *(f"`{setup}`" for setup in setups)], losses))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--first", type=int, default=FIRST_PUBLISHED)
    parser.add_argument("--services", type=int, default=120)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--setups", default=",".join(SETUPS), help=f"Any of {', '.join(SETUPS)}.")
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    setups = list(dict.fromkeys(["shared", *arguments.setups.split(",")]))
    if unknown := set(setups) - SETUPS.keys():
        parser.error(f"no such set-up: {unknown.pop()}")
    numbers = range(arguments.first, arguments.first + arguments.services)
    scenarios = [*map(find_scenario, arguments.files)] or [*map(service, numbers)]
    if len({scenario.name for scenario in scenarios}) < len(scenarios):
        parser.error("two of the scenarios have the same name")
    with tempfile.TemporaryDirectory() as scratch:
        (folder := arguments.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        print_tables(scenarios, survey(scenarios, setups, arguments.seeds, folder), setups)


if __name__ == "__main__":
    main()
