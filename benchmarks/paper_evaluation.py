"""The tables and plots of docs/policies.md: nine scenarios, seven policies, five seeds.

python benchmarks/paper_evaluation.py [--keep DIR] [--policy A,B] [--scenario A,B]

It takes about 35 minutes of one core, spread over all of them. The figures do not depend on the machine's speed. With
--keep, finished runs are saved there and not repeated, so the work can be done in parts.
"""

import argparse
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import fmean

import msgspec

from loadgen.scaling import with_memory
from loadgen.workload import Generated
from robinhood._units import format_size
from testbed.reports import figures, plots
from testbed.reports.scores import markdown_table
from testbed.reports.terminal import progress
from testbed.results import Run
from testbed.scenarios import find_scenario
from testbed.simulator.experiment import outline
from testbed.simulator.parallel import Job, run_jobs

# No policy was tuned on these.
SEEDS = range(11, 16)
POLICIES = ("shared", "static", "cliffhanger", "fair", "lama", "robinhood", "adaptive")
# The paper's violations under its own policy, and under the next best.
PAPER = {
    "onerf": "0.3 / 30",
    "ramp-uncorrelated-slow": "0 / 3.3",
    "ramp-uncorrelated-quick": "<1.5 / 38",
    "ramp-correlated-slow": "0 / 8.2",
    "ramp-correlated-quick": "0 / 33",
    "random": "5 / 24",
    "fast-spikes": "",
    "uncacheable": "",
    "calm": "",
}
# `shared` also runs `onerf` with these multiples of the memory.
MEMORY_FACTORS = (1.5, 2, 2.5, 3)
IMAGES = Path(__file__).parents[1] / "docs" / "img"

# By case and policy, one for each seed.
Runs = Mapping[tuple[str, str], Sequence[Run]]


def workload_of(case: str) -> Generated:
    """A case is a scenario's name, perhaps followed by "@" and a multiple of its memory."""
    name, _, factor = case.partition("@")
    scenario = find_scenario(name)
    return Generated(with_memory(scenario, round(float(factor or 1) * scenario.memory_bytes)))


def gather(cases: Mapping[str, Sequence[str]], folder: Path) -> Runs:
    def file(case: str, policy: str, seed: int | None) -> Path:
        return folder / f"{case}.{policy}.{seed}.json"

    missing = [
        (case, Job(workload_of(case), todo, seed))
        for case, policies in cases.items()
        for seed in SEEDS
        if (todo := [policy for policy in policies if not file(case, policy, seed).exists()])
    ]
    with progress("Simulating") as update:
        finished = run_jobs([job for _, job in missing], lambda share: update(share, ""))
        for (case, _), (runs, _) in zip(missing, finished, strict=True):
            for run in runs:
                file(case, run.policy, run.seed).write_bytes(msgspec.json.encode(run))
    return {
        (case, policy): [msgspec.json.decode(file(case, policy, seed).read_bytes(), type=Run) for seed in SEEDS]
        for case, policies in cases.items()
        for policy in policies
    }


def cell(runs: Sequence[Run], value: Callable[[Run], float | None], digits: int) -> str:
    """The mean, and the range if there is one."""
    values = [value(run) or 0.0 for run in runs]
    mean, low, high = (f"{figure:.{digits}f}" for figure in (fmean(values), min(values), max(values)))
    return mean if low == high else f"{mean} ({low}-{high})"


def print_tables(runs: Runs, scenarios: Sequence[str], policies: Sequence[str]) -> None:
    def table(title: str, value: Callable[[Run], float | None], digits: int, paper: bool = False) -> None:
        rows = [
            [f"`{name}`", *(cell(runs[name, policy], value, digits) for policy in policies), *[PAPER[name]] * paper]
            for name in scenarios
        ]
        print(markdown_table([title, *(f"`{policy}`" for policy in policies), *["Paper"] * paper], rows), end="\n\n")

    table("SLO violations, %", lambda run: run.slo_violation_pct, 1, paper=True)
    table("P99 of all requests, ms", lambda run: run.p99_ms, 0)
    table("Memory moved, MB", lambda run: (run.moved_bytes or 0) / 2**20, 0)


def print_memory_table(runs: Runs) -> None:
    cases = [("onerf", "adaptive"), ("onerf", "shared"), *((f"onerf@{f}", "shared") for f in MEMORY_FACTORS)]
    rows = [
        [
            f"`{policy}` with {format_size(workload_of(case).scenario.memory_bytes)}",
            cell(runs[case, policy], lambda run: run.slo_violation_pct, 1),
            cell(runs[case, policy], lambda run: run.max_p99_ms, 0),
            cell(runs[case, policy], lambda run: run.p99_ms, 0),
        ]
        for case, policy in cases
    ]
    print(markdown_table(["`onerf`", "SLO violations, %", "Worst P99, ms", "P99 of all requests, ms"], rows))


def draw(runs: Runs) -> None:
    IMAGES.mkdir(exist_ok=True)
    result = outline(workload_of("fast-spikes"), SEEDS[0])
    result.runs = [runs["fast-spikes", policy][0] for policy in ("shared", "robinhood", "adaptive")]
    with figures.style():
        figures.save_figure(plots.p99_over_time(result), IMAGES / "fast-spikes-p99.png")
        result.runs = result.runs[1:]
        figures.save_figure(plots.allocation(result), IMAGES / "fast-spikes-allocation.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--policy", default=",".join(POLICIES))
    parser.add_argument("--scenario", default=",".join(PAPER))
    arguments = parser.parse_args()
    scenarios, policies = arguments.scenario.split(","), arguments.policy.split(",")
    whole = set(scenarios) == set(PAPER) and set(policies) == set(POLICIES)
    cases = dict.fromkeys(scenarios, policies) | {f"onerf@{factor}": ["shared"] for factor in MEMORY_FACTORS if whole}
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        runs = gather(cases, folder)
    print_tables(runs, scenarios, policies)
    if whole:
        print_memory_table(runs)
        draw(runs)


if __name__ == "__main__":
    main()
