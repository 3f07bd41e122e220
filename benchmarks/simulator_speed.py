"""The simulator's speed on one core, and whether its memory grows with the length of a run.

python benchmarks/simulator_speed.py

Each run is `onerf` in a fresh process, with the workload's generation included. It takes about two minutes.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from loadgen.scaling import scaled, with_duration
from loadgen.workload import Generated
from testbed.reports.scores import markdown_table
from testbed.scenarios import find_scenario
from testbed.simulator import compare

RUNS = (("shared", 1), ("robinhood", 1), ("adaptive", 1), ("adaptive", 10))
# The unit of `ru_maxrss`.
_RSS_BYTES = 1 if sys.platform == "darwin" else 1024


def measure(policy: str, hours: int) -> list[str]:
    onerf = find_scenario("onerf")
    # A short run first, so that compiling is not timed.
    compare(Generated(with_duration(scaled(onerf, 0.1), 10)), [policy], 1)
    start_s = time.process_time()
    _, queries = compare(Generated(with_duration(onerf, hours * 3600)), [policy], 1)
    spent_s = time.process_time() - start_s
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _RSS_BYTES / 2**20
    return [
        f"`{policy}`, {hours} h",
        f"{queries:,}",
        f"{spent_s:.1f}",
        f"{queries / spent_s / 1e6:.1f}",
        f"{peak_mb:.0f}",
    ]


def main() -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *run).result() for run in RUNS]
    print(markdown_table(["`onerf`", "Queries", "CPU seconds", "Million queries a second", "Peak memory, MB"], rows))


if __name__ == "__main__":
    main()
