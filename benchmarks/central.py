"""The central cache: what a hit costs, and what redundancy does for the loss of a server. Prints Markdown.

    python -m benchmarks.central

Times and ratios are taken as in `hit_path`.
"""

import argparse
import asyncio
import itertools
import os
import random
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import psutil
import pymemcache
import redis
import redis.asyncio

from benchmarks.app_servers import processes, start_server
from benchmarks.hit_path import OURS, not_called, race, race_async
from benchmarks.shm_speed import PRODUCT, product, row
from robinhood import AsyncCache, Backend, Cache
from robinhood._client.entries.serializers import SERIALIZERS
from robinhood._config.names import split_host_port
from testbed.live.processes import Processes

CALLS = 100
KEYS, LARGE_SHARE, LARGE_BYTES = 5000, 0.02, 300_000


def app_server(children: Processes, name: str, **settings: Any) -> dict[str, Any]:
    return {"memory": "64MB", "store": "shm", "app": "b", "runtime_dir": children.runtime_dir("shm", name)} | settings


def reader(backend: Backend) -> Callable[[], object]:
    """Each key once, so that none is a local hit."""
    keys = itertools.count()
    return lambda: backend.get(next(keys), not_called)


def hits(rounds: int) -> Iterator[str]:
    yield "| Case | Peer | Ours | Peer's | Ratio | Target |\n|---|---|--:|--:|--:|--:|"
    with processes() as children:
        url = f"redis://{start_server(children, 'redis')}"
        central: dict[str, Any] = {"central": {"redis": url}, "backends": {"state": {"local": False}}}
        bare, keys = redis.Redis.from_url(url), range(rounds * (CALLS + 1))
        bare.set("bare", SERIALIZERS["pickle"].dumps(PRODUCT))
        with Cache(**app_server(children, "writer", **central)) as writer:
            for name in ("a", "state"):
                writer.backend(name).set_many(dict.fromkeys(keys, PRODUCT))
        for case, name, store in (
            ("A central hit, copied to `shm`", "a", "shm"),
            ("A central hit, copied to `memory`", "a", "memory"),
            ("A central hit with `local = false`", "state", "shm"),
        ):
            with Cache(**app_server(children, f"{name}-{store}", store=store, **central)) as cache:
                calls = {OURS: reader(cache.backend(name)), "redis-py": lambda: bare.get("bare")}
                yield row(case, "redis-py", race(calls, rounds, CALLS), "1.5")
                assert cache.stats()["central"].hits == len(keys)
        yield asyncio.run(awaited_hit(app_server(children, "async", **central), url, rounds))
        with Cache(**app_server(children, "near", **central)) as near, Cache(**app_server(children, "alone")) as alone:
            with_it, without = (cache.cached("a", name="product")(product) for cache in (near, alone))
            turns = race({OURS: lambda: with_it(1), "no central cache": lambda: without(1)}, rounds, 1000)
            yield row("A local hit, decorated", "no central cache", turns, "1")
            numbers = itertools.count()
            turns = race(
                {
                    OURS: lambda: near.backend("a").set(next(numbers), PRODUCT),
                    "redis-py": lambda: bare.set("bare", SERIALIZERS["pickle"].dumps(PRODUCT)),
                },
                rounds,
            )
            yield row("A `set`, with its notice", "redis-py", turns, "")


async def awaited_hit(settings: dict[str, Any], url: str, rounds: int) -> str:
    async with AsyncCache(**settings) as cache, redis.asyncio.Redis.from_url(url) as bare:
        backend, keys = cache.backend("a"), itertools.count()
        calls: dict[str, Any] = {
            OURS: lambda: backend.get(next(keys), not_called),
            "redis.asyncio": lambda: bare.get("bare"),
        }
        return row("A central hit on asyncio, copied to `shm`", "redis.asyncio", await race_async(calls, rounds), "")


def value(key: int) -> bytes:
    return os.urandom(LARGE_BYTES if key % round(1 / LARGE_SHARE) == 0 else 500)


def lose_a_server(redundancy: bool, lost: int) -> tuple[float, float]:
    """The share of all keys that miss on their first read, before the loss and after it. No local copy hides any."""
    with processes() as children:
        servers = [start_server(children, "memcached") for _ in range(4)]
        with on_memcached(children, servers, redundancy) as cache:
            backend, keys = cache.backend("a"), random.Random(1).sample(range(KEYS), KEYS)
            for key in keys:
                backend.get(key, value)
            before = sum(backend.get(key) is None for key in keys)
            with closing(pymemcache.Client(split_host_port(servers[lost]))) as client:
                psutil.Process(client.stats()[b"pid"]).kill()
            return before / KEYS, sum(backend.get(key) is None for key in keys) / KEYS


def on_memcached(children: Processes, servers: list[str], redundancy: bool) -> Cache:
    notices = {"redis": f"redis://{start_server(children, 'redis')}"}
    central = {"memcached": servers, "redundancy": redundancy}
    return Cache(memory="8MB", defaults={"local": False}, central=central, invalidation=notices)


def space_taken(redundancy: bool, count: int = 100) -> float:
    with processes() as children:
        servers = [start_server(children, "memcached") for _ in range(4)]
        with on_memcached(children, servers, redundancy) as cache:
            assert not cache.backend("a").set_many({key: os.urandom(LARGE_BYTES) for key in range(count)})
        stored_bytes = sum(int(pymemcache.Client(split_host_port(server)).stats()[b"bytes"]) for server in servers)
        return stored_bytes / (count * LARGE_BYTES)


def losses() -> Iterator[str]:
    yield "| `redundancy` | Miss ratio before | With each of the four killed | Large values take |\n|---|--:|--:|--:|"
    for redundancy in (False, True):
        before, after = zip(*(lose_a_server(redundancy, lost) for lost in range(4)), strict=True)
        ratios = ", ".join(f"{ratio:.1%}" for ratio in after)
        yield f"| {str(redundancy).lower()} | {max(before):.1%} | {ratios} | {space_taken(redundancy):.2f} times |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["hits", "losses"])
    parser.add_argument("--rounds", type=int, default=100)
    arguments = parser.parse_args()
    for part in arguments.parts:
        for line in {"hits": hits(arguments.rounds), "losses": losses()}[part]:
            print(line, flush=True)
        print()


if __name__ == "__main__":
    main()
