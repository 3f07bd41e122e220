"""What the shared-memory store does with its memory. Prints Markdown.

    python -m benchmarks.shm_space [fill] [density] [keys] [twitter] [--data FOLDER]

`keys` needs the folder with the public key streams. Together they take about 35 minutes.
"""

import argparse
import lzma
import os
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray

from benchmarks.app_servers import processes, start_server
from robinhood import Cache
from robinhood._config import layout
from robinhood._units import KB, MB
from testbed.live.processes import Processes

BATCH = 20
MEMCACHED_MB, SAVING = 64, 0.22
PACE_PER_S = 12_000
HOUR_S, DAY_S = 3600, 86_400


class Cluster(NamedTuple):
    """From Yang, Yue and Rashmi's table of Twitter's cache clusters (OSDI 2020, CC BY 4.0)."""

    key_bytes: int
    value_bytes: int
    rate_per_s: int
    zipf: float
    set_share: float
    ttls_s: dict[float, float]
    # Ours: the table has no number of keys, and the run has to fill the caches.
    keys: int
    requests: int


CLUSTERS = {
    19: Cluster(42, 101, 3310, 0.735, 0.25, {7 * HOUR_S: 1}, 1_000_000, 1_600_000),
    52: Cluster(20, 273, 24_250, 1.2117, 0.06, {DAY_S: 65, 14 * DAY_S: 27, DAY_S / 2: 7}, 40_000_000, 4_000_000),
    4: Cluster(67, 2439, 5260, 1.1004, 0.07, {60: 39, 300: 24, 600: 12, HOUR_S: 13, 4 * HOUR_S: 9}, 2_000_000, 800_000),
}
# The table gives mean sizes only. Ours are log-normal, with this deviation of their logarithm.
SIZE_SPREAD = 0.5


@contextmanager
def pool(memory_bytes: int) -> Iterator[Cache]:
    with (
        processes() as children,
        Cache(memory=memory_bytes, store="shm", app="b", runtime_dir=children.runtime_dir("shm", "b")) as cache,
    ):
        yield cache


def density() -> Iterator[str]:
    yield "| Store | Entries held in 64 MB | Payload |\n|---|--:|--:|"
    keys = [f"key:{number:016d}" for number in range(1_200_000)]
    with pool(64 * MB) as shared, Cache(memory="64MB") as embedded:
        for store, cache in {"shm": shared, "memory": embedded}.items():
            backend = cache.backend("a")
            for key in keys:
                backend.get(key, lambda _: os.urandom(50))
            held = sum(len(backend.get_many(keys[at : at + 1000])) for at in range(0, len(keys), 1000))
            yield f"| `{store}` | {held:,} | {held * 70 / (64 * MB):.1%} |"


def fill() -> Iterator[str]:
    """A process's own memory is counted from its first use of the cache, and once, since later pools reuse it."""
    yield "| Pool | Value size | Share that values fill | Files, over the budget | The process grew by |"
    yield "|---|--:|--:|--:|--:|"
    grown = None
    for size_mb, value_bytes in ((64, 1000), (64, 4000), (64, 8000), (1, 1000), (1, 4000)):
        with pool(size_mb * MB) as cache:
            backend, keys = cache.backend("a"), range(3 * size_mb * MB // value_bytes)
            backend.get("first")
            before_bytes = _private_bytes()
            for key in keys:
                backend.set(key, os.urandom(value_bytes))
            share = (
                sum(backend.get(key, lambda _: None, ttl=0) is not None for key in keys) * value_bytes / size_mb / MB
            )
            files = Path(layout.runtime_dir(cache._core.config)).iterdir()
            over_kb = (sum(file.stat().st_size for file in files) - size_mb * MB) / KB
            grown = "" if grown is not None else f"{(_private_bytes() - before_bytes) / MB:.1f} MB"
            yield f"| {size_mb} MB | {value_bytes:,} B | {share:.0%} | {over_kb:.0f} KB | {grown} |"


def _private_bytes() -> int:
    memory = psutil.Process().memory_info()
    return int(memory.rss - memory.shared)


def lru_misses(stream: list[int], entries: int) -> int:
    held: OrderedDict[int, None] = OrderedDict()
    misses = 0
    for key in stream:
        if key in held:
            held.move_to_end(key)
            continue
        misses += 1
        held[key] = None
        if len(held) > entries:
            held.popitem(last=False)
    return misses


def replay(cache: Cache, stream: list[int], value_bytes: int) -> tuple[int, int]:
    """The misses, and how many entries are held at the end."""
    backend, value = cache.backend("a"), os.urandom(value_bytes)
    for key in stream:
        backend.get(key, lambda _: value)
    misses, keys = cache.stats()["a"].misses, list(set(stream))
    return misses, sum(len(backend.get_many(keys[at : at + 1000])) for at in range(0, len(keys), 1000))


def key_streams(folder: Path, value_bytes: int = 750) -> Iterator[str]:
    yield "| Stream | Memory | Entries held | `shm` | LRU, as many entries | `memory` store with LRU |"
    yield "|---|--:|--:|--:|--:|--:|"
    for name, sizes_mb in {"web07": (1, 2, 4, 8), "orm-night": (1, 3, 10, 30)}.items():
        stream = np.frombuffer(lzma.decompress((folder / f"{name}.trace.xz").read_bytes()), ">u4").tolist()
        for size_mb in sizes_mb:
            with pool(size_mb * MB) as cache:
                misses, held = replay(cache, stream, value_bytes)
            with Cache(memory=size_mb * MB, eviction="lru") as cache:
                embedded, _ = replay(cache, stream, value_bytes)
            ratios = (f"{count / len(stream):.2%}" for count in (misses, lru_misses(stream, held), embedded))
            yield f"| {name} | {size_mb} MB | {held:,} | {' | '.join(ratios)} |"


def requests_of(cluster: Cluster) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each request's key, and whether each batch is of writes."""
    rng = np.random.default_rng(1)
    popularity = np.cumsum(np.arange(1, cluster.keys + 1) ** -cluster.zipf)
    keys = np.searchsorted(popularity, rng.random(cluster.requests) * popularity[-1])
    return keys.reshape(-1, BATCH), rng.random(cluster.requests // BATCH) < cluster.set_share


def run_cluster(cluster: Cluster, caches: list[Cache], spread: float) -> list[float]:
    """Each cache's miss ratio over the second half. They take the same requests at the same moments."""
    rng, noise = np.random.default_rng(2), os.urandom(MB)
    sizes = (cluster.value_bytes * rng.lognormal(-(spread**2) / 2, spread, 2**16)).astype(int).tolist()
    shares = np.array(list(cluster.ttls_s.values()))
    # TTLs are scaled to our pace, so that as many requests pass in one as in the cluster.
    ttls_s = (
        rng.choice(list(cluster.ttls_s), 2**16, p=shares / shares.sum()) * cluster.rate_per_s / PACE_PER_S
    ).tolist()
    batches, writes = requests_of(cluster)

    def values(keys: list[str]) -> dict[str, Any]:
        return {key: noise[: sizes[int(key) % 2**16]] for key in keys}

    start_s, halfway = time.monotonic(), [cache.stats()["a"] for cache in caches]
    for number, (batch, is_write) in enumerate(zip(batches, writes, strict=True)):
        time.sleep(max(start_s + number * BATCH / PACE_PER_S - time.monotonic(), 0))
        if number == len(batches) // 2:
            halfway = [cache.stats()["a"] for cache in caches]
        by_ttl: dict[float, list[str]] = {}
        for key in batch.tolist():
            by_ttl.setdefault(ttls_s[key % 2**16], []).append(str(key).zfill(cluster.key_bytes))
        for backend in (cache.backend("a") for cache in caches):
            for ttl_s, keys in by_ttl.items():
                backend.set_many(values(keys), ttl=ttl_s) if is_write else backend.get_many(keys, values, ttl=ttl_s)
    ends = [cache.stats()["a"] for cache in caches]
    counts = [(end.misses - half.misses, end.hits - half.hits) for end, half in zip(ends, halfway, strict=True)]
    return [misses / (misses + hits) for misses, hits in counts]


def twitter(clusters: list[int]) -> Iterator[str]:
    less_mb = MEMCACHED_MB * (1 - SAVING)
    caches = f"memcached, {MEMCACHED_MB} MB | `shm`, {less_mb:.1f} MB | memcached, {less_mb:.0f} MB"
    yield f"| Cluster | Value sizes | {caches} |"
    yield "|---|---|--:|--:|--:|"
    for spread, sizes in {SIZE_SPREAD: "log-normal around", 0.0: "all"}.items():
        for number, cluster in ((number, CLUSTERS[number]) for number in clusters):
            with (
                processes() as children,
                on_memcached(children, MEMCACHED_MB) as larger,
                pool(round(less_mb * MB)) as shared,
                on_memcached(children, round(less_mb)) as as_large,
            ):
                shared.backend("a")
                ratios = run_cluster(cluster, [larger, shared, as_large], spread)
            yield f"| {number} | {sizes} {cluster.value_bytes:,} B | {' | '.join(f'{ratio:.2%}' for ratio in ratios)} |"


def on_memcached(children: Processes, size_mb: int) -> Cache:
    backends = {"a": {"address": start_server(children, "memcached", size_mb)}}
    return Cache(memory=size_mb * MB, store="memcached", backends=backends)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["fill", "density", "keys", "twitter"])
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("PUBLIC_DATA_DIR", "."), "keys"))
    parser.add_argument("--clusters", type=int, nargs="+", choices=CLUSTERS, default=list(CLUSTERS))
    arguments = parser.parse_args()
    tables = {
        "fill": fill(),
        "density": density(),
        "keys": key_streams(arguments.data),
        "twitter": twitter(arguments.clusters),
    }
    for part in arguments.parts:
        for line in tables[part]:
            print(line, flush=True)
        print()


if __name__ == "__main__":
    main()
