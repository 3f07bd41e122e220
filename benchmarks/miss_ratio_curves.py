"""The error of `robinhood plan`'s sampled miss-ratio curves against exact LRU, on a request trace.

python benchmarks/miss_ratio_curves.py TRACE

Exact LRU is the embedded store's own, fed straight from the file. The result is the same on any machine.
"""

import argparse
from collections import defaultdict
from pathlib import Path

from loadgen.replay import Replay
from loadgen.scaling import changed
from loadgen.stream import Op
from loadgen.trace import read_trace
from robinhood._eviction.lru import Lru
from testbed.plan import curves
from testbed.plan.accesses import Accesses, sample_accesses
from testbed.reports.scores import markdown_table
from testbed.scenarios import find_scenario

BUSIEST = 5
# Far fewer than `plan` keeps, to show what a recording of a small share of the keys would give.
SMALL_SAMPLE_KEYS = 2048


def exact_miss_ratio(lookups: list[tuple[str, int]], size_bytes: int) -> float:
    cache, misses = Lru(size_bytes), 0
    for key, item_bytes in lookups:
        if key in cache:
            cache.hit(key)
        else:
            cache.insert(key, item_bytes)
            misses += 1
    return misses / len(lookups)


def cells(sample: Accesses, exact: dict[int, float]) -> list[str]:
    errors = [100 * abs(curves.miss_ratio(sample, size) - ratio) for size, ratio in exact.items()]
    return [f"{sample.rate:.0%}", f"{sum(errors) / len(errors):.2f} / {max(errors):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path)
    path = parser.parse_args().trace
    lookups: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for stages in read_trace(path):
        for backend, batch in (item for stage in stages for item in stage.items()):
            lookups[backend] += [(key, size) for key, size, op in zip(*batch, strict=True) if op == Op.READ]
    replay = Replay(changed(find_scenario("demo"), app_servers=1), path, whole=True)
    chunks = list(replay.chunks(seed=1))
    planned, small = (
        sample_accesses(replay.scenario, chunks),
        sample_accesses(replay.scenario, chunks, SMALL_SAMPLE_KEYS),
    )
    rows = []
    for backend in list(planned)[:BUSIEST]:
        exact = {size: exact_miss_ratio(lookups[backend], size) for size in curves.curve_sizes(planned[backend])}
        rows.append(
            [backend, f"{len(lookups[backend]):,}", *cells(planned[backend], exact), *cells(small[backend], exact)]
        )
    errors = "Error, mean / worst"
    print(markdown_table(["Backend", "Lookups", "Keys in `plan`", errors, f"{SMALL_SAMPLE_KEYS:,} keys", errors], rows))


if __name__ == "__main__":
    main()
