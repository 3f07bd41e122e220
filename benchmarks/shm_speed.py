"""The shared-memory store against other caches, and what its upkeep costs a call. Prints Markdown.

    python -m benchmarks.shm_speed
    ROBINHOOD_PURE_PYTHON=1 python -m benchmarks.shm_speed

Times and ratios are taken as in `hit_path`. The pool is full throughout, so misses pay for their evictions.
"""

import argparse
import glob
import itertools
import os
import random
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import diskcache
import pylibmc
import warp_cache

from benchmarks.app_servers import processes, start_server
from benchmarks.hit_path import BACKENDS, KEYS, OURS, VALUES, Turns, not_called, race
from robinhood import Cache
from robinhood._stores.shm.merge import Merger
from robinhood._stores.shm.victims import Survey
from testbed.live.processes import Processes

# 249 bytes when pickled.
PRODUCT = {
    "id": 42,
    "name": "Walnut desk lamp",
    "price": 129.5,
    "tags": ["home", "lighting", "wood"],
    "stock": 17,
    "description": "x" * 120,
}
MANY_KEYS = 20_000


def product(product_id: int) -> dict[str, Any]:
    return PRODUCT


def row(case: str, peer: str, turns: Turns, target: str) -> str:
    ratio = statistics.median(own / theirs for own, theirs in zip(turns[OURS], turns[peer], strict=True))
    times = (f"{statistics.median(turns[side]) * 1e6:,.1f} µs" for side in (OURS, peer))
    return f"| {case} | {peer} | {' | '.join(times)} | {ratio:.2f} | {target} |"


def remove_warp_files() -> None:
    """warp_cache names them after the function, and leaves them behind."""
    for file in glob.glob("/dev/shm/warp_cache___main___product_*"):
        os.unlink(file)


def decorated(children: Processes, cache: Cache, rounds: int) -> Iterator[str]:
    with ExitStack() as stack:
        ours, new_ids = cache.cached(BACKENDS[0], ttl=600)(product), itertools.count(MANY_KEYS)
        stack.callback(remove_warp_files)
        warp = warp_cache.cache(max_size=2 * MANY_KEYS, ttl=600, backend="shared")(product)
        disks = {
            place: stack.enter_context(diskcache.Cache(children.runtime_dir(store, "disk"))).memoize(expire=600)(
                product
            )
            for place, store in {"diskcache": "disk", "diskcache in /dev/shm": "shm"}.items()
        }
        for _ in range(250_000):
            ours(next(new_ids))
        assert all(call(id_) == PRODUCT for call in (ours, warp) for id_ in range(MANY_KEYS))

        def hits(ids: Callable[[], Iterator[int]]) -> Turns:
            misses, own, theirs = cache.stats()[BACKENDS[0]].misses, ids().__next__, ids().__next__
            their_misses = warp.cache_info().misses
            turns = race({OURS: lambda: ours(own()), "warp_cache": lambda: warp(theirs())}, rounds, 1000)
            assert cache.stats()[BACKENDS[0]].misses - misses < rounds
            assert warp.cache_info().misses == their_misses
            return turns

        yield row("A decorated hit", "warp_cache", hits(lambda: itertools.repeat(1)), "1.5")
        yield row(
            f"The same, {MANY_KEYS:,} keys in turn", "warp_cache", hits(lambda: itertools.cycle(range(MANY_KEYS))), ""
        )
        with cache.request():
            yield row("The same, one key, inside a request", "warp_cache", hits(lambda: itertools.repeat(1)), "")
        for peer, disk in disks.items():
            misses = {OURS: _calling(ours, new_ids), peer: _calling(disk, new_ids)}
            yield row("A decorated miss", peer, race(misses, rounds, 200), "0.2" * (peer == "diskcache"))


def _calling(function: Callable[[int], object], ids: Iterator[int]) -> Callable[[], object]:
    return lambda: function(next(ids))


def gathered(children: Processes, cache: Cache, rounds: int) -> str:
    ring = pylibmc.Client(
        [start_server(children, "memcached") for _ in BACKENDS], behaviors={"tcp_nodelay": True, "ketama": True}
    )
    everything = {f"{backend}:{key}": value for backend in BACKENDS for key, value in VALUES.items()}
    backends, keys = [cache.backend(name) for name in BACKENDS], list(everything)
    ring.set_multi(everything)
    for backend in backends:
        backend.set_many(VALUES)

    def request() -> object:
        with cache.request():
            return cache.gather(*[backend.query(KEYS, not_called) for backend in backends])

    assert (request(), ring.get_multi(keys)) == ([VALUES] * len(BACKENDS), everything)
    return row(
        "`gather` of 48 keys", "pylibmc", race({OURS: request, "pylibmc": lambda: ring.get_multi(keys)}, rounds), "0.33"
    )


def upkeep(name: str, calls: int, call: Callable[[int], object]) -> str:
    """The processor time of this thread inside merges and surveys, for each call."""
    spent_s, depth = [0.0], 0

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            nonlocal depth
            depth, start_s = depth + 1, time.thread_time()
            try:
                return function(*arguments)
            finally:
                depth -= 1
                spent_s[-1] += 0 if depth else time.thread_time() - start_s

        return wrapper

    with ExitStack() as stack:
        for owner, method in ((Merger, "keep_up"), (Survey, "__init__"), (Survey, "drop")):
            stack.enter_context(patch.object(owner, method, timed(getattr(owner, method))))
        for number in range(calls):
            call(number)
            spent_s.append(0.0)
    spent_s.sort()
    figures = (f"{spent_s[int(share * calls)] * 1000:.2f} ms" for share in (0.99, 0.9999, 1))
    return f"| {name} | {calls:,} | {' | '.join(figures)} | {sum(s > 0.001 for s in spent_s)} |"


def upkeeps(cache: Cache) -> Iterator[str]:
    rng, noise = random.Random(1), os.urandom(2**20)

    def popular(number: int) -> object:
        return cache.backend(BACKENDS[number % 6]).get(int(2_000_000 * rng.random() ** 4), lambda _: PRODUCT, ttl=600)

    backend = cache.backend(BACKENDS[0])
    yield "| Calls on a full pool | Number | P99 | P99.99 | Most | Over 1 ms |\n|---|--:|--:|--:|--:|--:|"
    yield upkeep("Reads of popular keys, six backends", 600_000, popular)
    yield upkeep(
        "`set_many` of 500 small values", 300, lambda n: backend.set_many({(n, k): PRODUCT for k in range(500)})
    )
    yield upkeep("`set` of 1 MB", 300, lambda number: backend.set(number, noise))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=100)
    rounds = parser.parse_args().rounds
    with (
        processes() as children,
        Cache(memory="64MB", store="shm", app="b", runtime_dir=children.runtime_dir("shm", "b")) as cache,
    ):
        print("| Case | Peer | RobinHood | Peer's time | Ratio | Target |\n|---|---|--:|--:|--:|--:|")
        print(*decorated(children, cache, rounds), gathered(children, cache, rounds), "", *upkeeps(cache), sep="\n")


if __name__ == "__main__":
    main()
