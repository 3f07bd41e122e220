"""The hit path against other clients, on the same servers, with reporting to a real controller on. Prints Markdown.

    python -m benchmarks.hit_path

The clients take short turns in one process. A time is the median of a client's turns, and a ratio is the median of the
ratios within each round, so that a busy moment weighs on neither side. Every client's answers are checked.
"""

import argparse
import asyncio
import itertools
import pickle
import statistics
import subprocess
import sys
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import aiocache
import cashews
import pylibmc
from dogpile.cache import make_region
from pymemcache import serde
from pymemcache.client.base import Client

from benchmarks.app_servers import processes, start_app_server
from robinhood import AsyncCache, Cache
from robinhood._config import layout, load_config
from robinhood._config.names import split_host_port
from robinhood._control.status_client import fetch_status

BACKENDS = [f"backend{number}" for number in range(6)]
KEYS = [f"product:{number}" for number in range(1000, 1008)]
VALUES = {key: {"id": key, "body": key[-4:] * 250} for key in KEYS}
CALLS_PER_TURN = 40
OURS = "RobinHood"

# The seconds that a call took in each of a client's turns.
Turns = dict[str, list[float]]


def not_called(keys: object) -> Any:
    raise AssertionError(f"{keys} missed")


def race(clients: dict[str, Callable[[], object]], rounds: int, calls: int = CALLS_PER_TURN) -> Turns:
    turns: Turns = {name: [] for name in clients}
    for _ in range(rounds):
        for name, call in clients.items():
            call()
            start_s = perf_counter()
            for _ in range(calls):
                call()
            turns[name].append((perf_counter() - start_s) / calls)
    return turns


async def race_async(clients: dict[str, Callable[[], Awaitable[object]]], rounds: int) -> Turns:
    turns: Turns = {name: [] for name in clients}
    for _ in range(rounds):
        for name, call in clients.items():
            await call()
            start_s = perf_counter()
            for _ in range(CALLS_PER_TURN):
                await call()
            turns[name].append((perf_counter() - start_s) / CALLS_PER_TURN)
    return turns


def rows(case: str, turns: Turns, targets: dict[str, str]) -> Iterator[str]:
    ours = turns[OURS]
    for peer, target in targets.items():
        ratio = statistics.median(theirs / own for theirs, own in zip(turns[peer], ours, strict=True))
        times = (f"{statistics.median(side) * 1e6:,.0f} µs" for side in (ours, turns[peer]))
        yield f"| {case} | {peer} | {' | '.join(times)} | {ratio:.2f}x | {target} |"


def addresses(file: Path) -> list[str]:
    return [partition.address for partition in layout.partitions(load_config(file)).values()]


def blocking(file: Path, transport: str, rounds: int) -> Iterator[str]:
    servers = [address if address.startswith("/") else split_host_port(address) for address in addresses(file)]
    # No timeouts, pooling or hashing: each would slow pymemcache down.
    clients = [Client(server, serde=serde.pickle_serde, no_delay=transport == "TCP") for server in servers]
    regions: list[Any] = [
        make_region().configure("dogpile.cache.pymemcache", arguments={"url": [server]}) for server in servers
    ]
    # One client for all six servers, which it asks at once. It places each key itself.
    ring = pylibmc.Client(addresses(file), behaviors={"ketama": True, "tcp_nodelay": transport == "TCP"})
    ring_values = {f"{backend}:{key}": value for backend in BACKENDS for key, value in VALUES.items()}
    ring_keys = list(ring_values)
    ring.set_multi(ring_values)
    region_keys = [f"d{key}" for key in KEYS]
    with Cache.from_config(file) as cache:
        backends = [cache.backend(name) for name in BACKENDS]
        for backend, client, region in zip(backends, clients, regions, strict=True):
            backend.set_many(VALUES)
            client.set_many(VALUES, noreply=False)
            region.set_multi(dict(zip(region_keys, VALUES.values(), strict=True)))

        def request() -> object:
            with cache.request():
                return cache.gather(*[backend.query(KEYS, not_called) for backend in backends])

        many: dict[str, Callable[[], Any]] = {
            OURS: request,
            "pymemcache `get_many`": lambda: [client.get_many(KEYS) for client in clients],
            "dogpile.cache `get_multi`": lambda: [region.get_multi(region_keys) for region in regions],
        }
        for call in many.values():
            check(call())
        assert ring.get_multi(ring_keys) == ring_values
        many["pylibmc `get_multi`"] = lambda: ring.get_multi(ring_keys)
        targets = dict(zip(list(many)[1:], ["3x", "5x", "none"], strict=True))
        yield from rows(f"48 keys, memcached, {transport}", race(many, rounds), targets)

        key, backend, client = KEYS[0], backends[0], clients[0]
        one: dict[str, Callable[[], object]] = {
            OURS: lambda: backend.get(key, not_called),
            "pymemcache `get`": lambda: client.get(key),
            "pylibmc `get`": lambda: ring.get(ring_keys[0]),
        }
        assert all(call() == VALUES[key] for call in one.values())
        turns = race(one, rounds, 5 * CALLS_PER_TURN)
        yield from rows(
            f"One key, memcached, {transport}", turns, {"pymemcache `get`": "0.87x", "pylibmc `get`": "none"}
        )
    assert fetch_status(load_config(file)).requests, "the controller got no reports"


async def on_loop(file: Path, store: str, rounds: int) -> list[str]:
    peers: dict[str, list[Any]] = {"aiocache": [], "cashews": []}
    for address in addresses(file):
        host, port = split_host_port(address)
        kind = aiocache.MemcachedCache if store == "memcached" else aiocache.RedisCache
        serializer = aiocache.serializers.PickleSerializer(protocol=pickle.HIGHEST_PROTOCOL)
        peers["aiocache"].append(kind(endpoint=host, port=port, serializer=serializer, timeout=None, namespace="a"))
        await peers["aiocache"][-1].multi_set(list(VALUES.items()))
        if store == "redis":  # cashews has no memcached backend.
            peers["cashews"].append(cashews.Cache())
            peers["cashews"][-1].setup(f"redis://{address}", socket_timeout=None, health_check_interval=0)
            await peers["cashews"][-1].set_many(VALUES)
    async with AsyncCache.from_config(file) as cache:
        backends = [cache.backend(name) for name in BACKENDS]
        for backend in backends:
            await backend.set_many(VALUES)

        async def request() -> object:
            async with cache.request():
                return await cache.gather(*[backend.query(KEYS, not_called) for backend in backends])

        many: dict[str, Callable[[], Awaitable[Any]]] = {
            OURS: request,
            "aiocache `multi_get`": lambda: asyncio.gather(*[peer.multi_get(KEYS) for peer in peers["aiocache"]]),
        }
        if peers["cashews"]:
            many["cashews `get_many`"] = lambda: asyncio.gather(*[peer.get_many(*KEYS) for peer in peers["cashews"]])
        for call in many.values():
            check(await call())
        turns = await race_async(many, rounds)
    for peer in [*peers["aiocache"], *peers["cashews"]]:
        await peer.close()
    case = f"48 keys, asyncio, {store.replace('redis', 'Redis')}, TCP"
    return list(rows(case, turns, dict.fromkeys(list(many)[1:], "1.5x")))


def check(answers: list[Any]) -> None:
    values = [list(answer.values() if isinstance(answer, dict) else answer) for answer in answers]
    assert values == [list(VALUES.values())] * len(BACKENDS)


def overheads(file: Path, rounds: int) -> Iterator[str]:
    key, new_keys = KEYS[0], itertools.count()
    with Cache.from_config(file) as cache, Cache(memory="64MB") as embedded:
        backend, local = cache.backend(BACKENDS[0]), embedded.backend(BACKENDS[0])
        local.set(key, VALUES[key])

        def request() -> None:
            with cache.request("/product"):
                pass

        cases: list[tuple[str, Callable[[], object], int, str]] = [
            ("Recording a request", request, 500, "5 µs"),
            ("A hit, `memory` store", lambda: local.get(key, not_called), 200, "none"),
            ("A miss, `memory` store", lambda: local.get(next(new_keys), lambda _: VALUES[key]), 20, "none"),
            ("A miss, memcached", lambda: backend.get(next(new_keys), lambda _: VALUES[key]), 20, "none"),
        ]
        for case, call, calls, target in cases:
            yield f"| {case} | {statistics.median(race({OURS: call}, rounds, calls)[OURS]) * 1e6:.1f} µs | {target} |"
    # With bytecode cached, as it is in an installed package.
    python = [sys.executable, "-E", "-X", f"pycache_prefix={file.parent / 'bytecode'}", "-c"]
    for statement, target in {"import robinhood": "100 ms", "from robinhood import Cache": "none"}.items():
        program = f"import time; start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
        import_s = statistics.median(float(subprocess.check_output([*python, program])) for _ in range(9))
        yield f"| `{statement}` | {import_s * 1000:.0f} ms | {target} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=40)
    rounds = parser.parse_args().rounds
    with processes() as children:
        managed = start_app_server(children, "unix", "memcached", BACKENDS)
        attached = {store: start_app_server(children, store, store, BACKENDS, True) for store in ("memcached", "redis")}
        print("| Case | Peer | RobinHood | Peer's time | Speed-up | Target |\n|---|---|--:|--:|--:|--:|")
        print(*blocking(managed, "Unix socket", rounds), *blocking(attached["memcached"], "TCP", rounds), sep="\n")
        for store, file in attached.items():
            print(*asyncio.run(on_loop(file, store, rounds)), sep="\n")
        print("\n| Overhead | Measured | Target |\n|---|--:|--:|", *overheads(managed, rounds), sep="\n")


if __name__ == "__main__":
    main()
