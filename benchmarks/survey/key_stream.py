"""Simulates a trace on each store at several sizes, and prints that table of docs/survey.md.

python -m benchmarks.survey.key_stream SCENARIO TRACE
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import fmean

from benchmarks.survey.services import STORES
from loadgen.replay import Replay
from loadgen.scaling import changed
from robinhood._errors import ConfigError
from robinhood._units import MB
from testbed.reports.scores import markdown_table
from testbed.scenarios import find_scenario
from testbed.simulator.batches import batches_of
from testbed.simulator.parallel import cores
from testbed.simulator.simulation import Simulation

SIZES_MB = (16, 32, 64, 120, 160, 200)
SEEDS = range(11, 16)
POLICIES = ("shared", "adaptive")

# The P99 by store, size and policy, for those that the store accepts.
Figures = dict[tuple[str, int, str], float]


def simulate(scenario: str, trace: str, seed: int) -> Figures:
    workload = Replay(find_scenario(scenario), trace, whole=True)
    chunks, figures = list(batches_of(workload, seed)), {}
    for store, size_mb, policy in ((s, m, p) for s in STORES for m in SIZES_MB for p in POLICIES):
        try:
            simulation = Simulation(changed(workload.scenario, store=store, memory_bytes=size_mb * MB), policy, seed)
        except ConfigError:
            continue
        for batches in chunks:
            simulation.feed(batches)
        figures[store, size_mb, policy] = simulation.finish().p99_ms or 0.0
    return figures


def cell(runs: list[Figures], store: str, size_mb: int) -> str:
    if any((store, size_mb, policy) not in runs[0] for policy in POLICIES):
        return "too small"
    shared, adaptive = (fmean(run[store, size_mb, policy] for run in runs) for policy in POLICIES)
    return f"{shared:.0f} / {adaptive:.0f} ({adaptive / shared:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario")
    parser.add_argument("trace")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        runs = list(pool.map(partial(simulate, arguments.scenario, arguments.trace), SEEDS))
    rows = ([f"{size_mb} MB", *(cell(runs, store, size_mb) for store in STORES)] for size_mb in SIZES_MB)
    print(markdown_table(["P99 in ms: `shared` / `adaptive`", *(f"`{store}`" for store in STORES)], rows))


if __name__ == "__main__":
    main()
