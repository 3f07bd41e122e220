"""How soon three app servers see each other's invalidations, and whether one that is cut off loses any.

    python -m benchmarks.invalidation

Each app server is a process with a controller and a memcached of its own. One deletes keys while the other two poll
them. For the cut, the third one's Redis user is switched off and its connections are killed; meanwhile it deletes half
of the keys and the first server the other half. Prints a Markdown table.
"""

import multiprocessing
import statistics
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import redis

from benchmarks.app_servers import processes, start_app_server, start_server
from robinhood import Cache

DELETES = 500
KEYS_IN_CUT = 1000
CUT_S = 3.0
PATIENCE_S = 5.0


def serve(file: Path, orders: Connection) -> None:
    """Answer each order with the time at which it was done, and how many of its keys are left."""
    with Cache.from_config(file) as cache:
        backend = cache.backend("catalog")
        for action, keys in iter(orders.recv, None):
            deadline_s = time.monotonic() + PATIENCE_S
            if action == "fill":
                backend.get_many(keys, dict.fromkeys)
            for key in keys if action == "delete" else ():
                backend.delete(key)
            while action == "watch" and backend.get_many(keys) and time.monotonic() < deadline_s:
                time.sleep(0.0005)
            orders.send((time.monotonic(), len(backend.get_many(keys))))


def order(servers: list[Connection], action: str, keys: list[int]) -> None:
    for server in servers:
        server.send((action, keys))


def answers(servers: list[Connection]) -> list[Any]:
    return [server.recv() for server in servers]


def fill(servers: list[Connection], keys: list[int]) -> None:
    order(servers, "fill", keys)
    assert all(left == len(keys) for _, left in answers(servers))


def delay_ms(servers: list[Connection], key: int) -> float:
    """From the order to delete a key until no server has it."""
    writer, others = servers[key % 3], [server for server in servers if server is not servers[key % 3]]
    fill(servers, [key])
    order(others, "watch", [key])
    start_s = time.monotonic()
    order([writer], "delete", [key])
    return 1000 * (max(float(done_s) for done_s, _ in answers(servers)) - start_s)


def cut(servers: list[Connection], admin: redis.Redis) -> tuple[int, float]:
    """The stale entries that remain after the cut, and how long catching up took."""
    keys = list(range(DELETES, DELETES + KEYS_IN_CUT))
    fill(servers, keys)
    admin.execute_command("ACL", "SETUSER", "app2", "off")  # type: ignore[no-untyped-call]
    admin.client_kill_filter(user="app2")
    order(servers[:1], "delete", keys[::2])
    order(servers[2:], "delete", keys[1::2])
    time.sleep(CUT_S)
    assert all(left == 0 for _, left in answers(servers[::2]))
    order(servers, "look", keys)
    assert all(left == KEYS_IN_CUT // 2 for _, left in answers(servers)), "the cut did not hold"
    order(servers, "watch", keys)
    start_s = time.monotonic()
    admin.execute_command("ACL", "SETUSER", "app2", "on")  # type: ignore[no-untyped-call]
    done = answers(servers)
    return sum(left for _, left in done), 1000 * (max(done_s for done_s, _ in done) - start_s)


def main() -> None:
    with processes() as children:
        address = start_server(children, "redis")
        admin, servers = redis.Redis.from_url(f"redis://{address}"), []
        for name in ("app0", "app1", "app2"):
            admin.execute_command("ACL", "SETUSER", name, "on", "nopass", "~*", "+@all")  # type: ignore[no-untyped-call]
            settings = f'[invalidation]\nredis = "redis://{name}:any@{address}"'
            file = start_app_server(children, name, "memcached", ["catalog"], settings=settings)
            ours, theirs = multiprocessing.Pipe()
            multiprocessing.get_context("spawn").Process(target=serve, args=(file, theirs), daemon=True).start()
            servers.append(ours)
        delays = [delay_ms(servers, key) for key in range(DELETES)]
        lost, catch_up_ms = cut(servers, admin)
        for server in servers:
            server.send(None)
        for process in multiprocessing.active_children():
            process.join()
    p99_ms = statistics.quantiles(delays, n=100)[98]
    print("| Three app servers | Measured |\n|---|--:|")
    print(f"| A delete is seen everywhere: median of {DELETES} | {statistics.median(delays):.1f} ms |")
    print(f"| The same: P99 and worst | {p99_ms:.1f} ms, {max(delays):.1f} ms |")
    print(f"| Lost, of {KEYS_IN_CUT:,} deletes while one is cut off from Redis for {CUT_S:.0f} s | {lost} |")
    print(f"| From the end of the cut until all have caught up | {catch_up_ms:.0f} ms |")


if __name__ == "__main__":
    main()
