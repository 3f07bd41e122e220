"""Which engine serves each kind of backend, and the private Redis and MariaDB servers that a run needs."""

import os
import socket
from functools import cached_property
from pathlib import Path

from testbed.live import engines
from testbed.live.processes import Processes, find_program

_MARIADB_OPTIONS = (
    # Only our own user can reach the socket, so the server needs no accounts, nor the slow step that sets them up.
    "--skip-grant-tables",
    "--skip-networking",
    "--innodb-buffer-pool-size=32M",
    "--innodb-log-file-size=8M",
    "--innodb-flush-log-at-trx-commit=0",
    "--innodb-use-native-aio=0",
)


def engine_name(kind: str, builtin: bool) -> str:
    """What will serve a kind of backend on this machine, as the report says it."""
    if kind == "matrix":
        return "NumPy recommender"
    server, program, stand_in = {
        "kv": ("Redis", "redis-server", "dictionary"),
        "sql": ("MariaDB", "mariadbd", "SQLite"),
    }[kind]
    if builtin:
        return stand_in
    return server if find_program(program) else f"{stand_in} ({server} is not installed)"


class Databases:
    """Starts each server when the first backend needs it. With `builtin`, none is used."""

    def __init__(self, processes: Processes, builtin: bool) -> None:
        self._processes, self._builtin = processes, builtin

    def engine(self, kind: str, number: int, rows: int) -> engines.Engine:
        # Backends' own names never reach a query.
        table = f"backend{number}"
        name = engine_name(kind, self._builtin)
        if name == "Redis":
            return engines.redis_lookup(self.redis, table, rows)
        if name == "MariaDB":
            return engines.mariadb_join(self.mariadb, table, rows)
        if kind == "matrix":
            return engines.recommender(number, rows)
        return engines.dictionary(table, rows) if kind == "kv" else engines.sqlite_join(table, rows)

    @cached_property
    def redis(self) -> str:
        path = self._processes.scratch / "redis.sock"
        return self._start("redis-server", path, "--port", 0, "--unixsocket", path, "--save", "")

    def central(self, memory_bytes: int) -> str:
        """Start a Redis as the central cache, and return its URL."""
        path = self._processes.scratch / "central.sock"
        limit = "--maxmemory", memory_bytes, "--maxmemory-policy", "allkeys-lru"
        self._start("redis-server", path, "--port", 0, "--unixsocket", path, "--save", "", *limit, name="central")
        return f"unix://{path}"

    @cached_property
    def mariadb(self) -> str:
        scratch = self._processes.scratch
        path, data = scratch / "mariadb.sock", scratch / "mariadb"
        data.mkdir()
        places = f"--socket={path}", f"--datadir={data}", f"--tmpdir={scratch}", f"--pid-file={scratch}/mariadb.pid"
        as_root = ["--user=root"] if os.geteuid() == 0 else []
        return self._start("mariadbd", path, "--no-defaults", *places, *as_root, *_MARIADB_OPTIONS)

    def _start(self, program: str, socket_path: Path, *arguments: object, name: str = "") -> str:
        def accepts() -> bool:
            with socket.socket(socket.AF_UNIX) as probe:
                return probe.connect_ex(str(socket_path)) == 0

        self._processes.start(name or program, [find_program(program), *arguments])
        self._processes.wait_until(name or program, accepts)
        return str(socket_path)
