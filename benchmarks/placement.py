"""What `robinhood place` gains over random placement, and how long it takes.

python benchmarks/placement.py ROUND_TRIPS

ROUND_TRIPS is a matrix or a folder of ping results. The traffic is made up. Latencies are the same on any machine.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from testbed.arrays import Array
from testbed.place import enumeration, placer, program
from testbed.place.problem import Availability, Demand, Problem
from testbed.place.sites import read_sites
from testbed.reports.scores import markdown_table

PERCENTILE, MAX_REPLICAS, TIME_LIMIT_S = 90, 32, 60
RANDOM_SETS = 500
HOME_SHARE, HOME_SITES = 0.95, 4
LARGER_SITES = 40


def workloads(matrix: Array) -> dict[str, list[Array]]:
    """Each site takes a turn as the home of the skewed workloads."""
    count = len(matrix)
    ranks = matrix.argsort(axis=1).argsort(axis=1)
    regional = np.where(ranks < HOME_SITES, HOME_SHARE / HOME_SITES, (1 - HOME_SHARE) / (count - HOME_SITES))
    return {
        f"{HOME_SHARE:.0%} at {HOME_SITES} neighbouring sites": list(regional),
        "Zipf by distance from one site": list(1 / (ranks + 1)),
        "Equal at all sites": [np.ones(count)],
    }


def latencies(problem: Problem, replicas: Sequence[int], read_quorum: int) -> Array:
    """The P50, the P90 and the P90 after the worst loss, each for the slower of reads and writes."""
    demand = problem.reads
    median = Demand(demand.shares, 50)
    bounds = [problem.bounds_ms(median, replicas), problem.bounds_ms(demand, replicas)]
    bounds.append(problem.bounds_after_loss_ms(demand, replicas))
    return np.array(bounds)[:, max(read_quorum, len(replicas) + 1 - read_quorum) - 1]


def gain_rows(matrix: Array, name: str, traffics: list[Array]) -> Iterator[list[str]]:
    random = np.random.default_rng(1)
    results: dict[str, list[Array]] = {}
    for traffic in traffics:
        demand = Demand(traffic, PERCENTILE)
        problem = Problem(matrix, demand, demand, Availability.BASIC, MAX_REPLICAS)
        sets = (random.choice(len(matrix), 3, replace=False).tolist() for _ in range(RANDOM_SETS))
        results.setdefault("random", []).extend(np.append(3, latencies(problem, each, 2)) for each in sets)
        for model in Availability:
            replicas, quorum, _ = placer.solve(replace(problem, availability=model), TIME_LIMIT_S)
            results.setdefault(f"`{model}`", []).append(np.append(len(replicas), latencies(problem, replicas, quorum)))
    baseline = np.mean(results["random"], axis=0)[1:]
    for placement, rows in results.items():
        size, *means = np.mean(rows, axis=0)
        cells = [
            "no quorum" if np.isinf(ms) else f"{ms:.0f} ms" + f" ({ms / base - 1:+.0%})" * (placement != "random")
            for ms, base in zip(means, baseline, strict=True)
        ]
        yield [name * (placement == "random"), placement, f"{size:.1f}", *cells]


def time_rows(source: Path, matrix: Array) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "robinhood", "place", str(source), "--out", folder]
        subprocess.run(command, check=True, capture_output=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    yield [f"The whole command, {len(matrix)} sites", f"{usage.ru_utime + usage.ru_stime:.1f} s", "yes"]

    # More sites, each up to 10 ms from one of the real ones.
    random = np.random.default_rng(1)
    near, extra_ms = np.arange(LARGER_SITES) % len(matrix), random.uniform(0, 10, LARGER_SITES)
    larger = (matrix[np.ix_(near, near)] + extra_ms + extra_ms[:, None]) * (1 - np.eye(LARGER_SITES))
    for solver, round_trips in (("Enumeration", matrix), ("OR-Tools", matrix), ("OR-Tools", larger)):
        demand, started_s, proven = Demand(np.ones(len(round_trips)), PERCENTILE), time.process_time(), True
        for model in Availability:
            problem = Problem(round_trips, demand, demand, model, MAX_REPLICAS)
            if solver == "Enumeration":
                enumeration.solve(problem)
            else:
                proven &= program.solve(problem, TIME_LIMIT_S)[1]
        spent_s = time.process_time() - started_s
        yield [f"{solver} alone, {len(round_trips)} sites", f"{spent_s:.1f} s", "yes" if proven else "no"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("round_trips", type=Path)
    source = parser.parse_args().round_trips
    sites = read_sites(source)
    everywhere = range(len(sites.names))
    matrix = sites.round_trips(everywhere, everywhere)
    rows = [row for name, traffics in workloads(matrix).items() for row in gain_rows(matrix, name, traffics)]
    print(markdown_table(["Traffic", "Placement", "Replicas", "P50", "P90", "P90 after a loss"], rows), end="\n\n")
    print(markdown_table(["All three models", "CPU time", "Proved optimal"], list(time_rows(source, matrix))))


if __name__ == "__main__":
    main()
