"""Runs the comparison and prints Markdown. It needs MariaDB, Redis and `pip install wagtail django-cachalot`.

    python -m benchmarks.wagtail_site [--runs N] [--caches redis,robinhood]

The project is what `wagtail start` makes. A run of one cache takes three and a half minutes.
"""

import argparse
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import pymysql
import redis

import loadgen
from benchmarks.app_servers import processes
from benchmarks.wagtail_site import workload
from loadgen.samples import SampleReader
from robinhood._config.names import split_host_port
from robinhood._units import MB
from testbed.live.databases import Databases
from testbed.live.processes import Processes, python_module

_SLOW_MS = 100
_PATHS = {"pages": "/{key}/", "searches": "/search/?query={key}"}
_SETTINGS = """
import pymysql
pymysql.install_as_MySQLdb()
from .base import *
DEBUG, SECRET_KEY, ALLOWED_HOSTS = False, "benchmark", ["*"]
DATABASES = {{
    "default": {{"ENGINE": "django.db.backends.mysql", "NAME": "site", "HOST": {socket!r}, "CONN_MAX_AGE": None}}
}}
"""
_CACHALOT = 'INSTALLED_APPS += ["cachalot"]\nCACHES = {{"default": {cache!r}}}\n'
_OURS = "robinhood.integrations.django"


class Site:
    def __init__(self, children: Processes) -> None:
        self._children, self.folder = children, children.scratch
        self.socket = Databases(children, builtin=False).mariadb
        with self.connect(None) as connection:
            connection.cursor().execute("CREATE DATABASE site CHARACTER SET utf8mb4")
        self._run("-m", "wagtail.bin.wagtail", "start", "shop", ".")
        self._configure("")
        self._run("manage.py", "migrate")
        self._run("manage.py", "shell", "-c", "from benchmarks.wagtail_site.content import create; create()")
        self._run("manage.py", "update_index")

    def connect(self, database: str | None = "site") -> Any:
        return pymysql.connect(unix_socket=self.socket, user="root", database=database, autocommit=True)

    def serve(self, children: Processes, cache: str) -> str:
        """Start gunicorn with an empty cache, and return its URL."""
        self._configure(_redis(children) if cache == "redis" else _robinhood(children, cache))
        address = children.free_address()
        options = "--bind", address, "--workers", workload.WORKERS, "--threads", workload.THREADS
        settings = "--chdir", self.folder, "--env", "DJANGO_SETTINGS_MODULE=shop.settings.benchmark"
        children.start("gunicorn", python_module("gunicorn", *options, *settings, "shop.wsgi"))

        def listens() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex(split_host_port(address)) == 0

        children.wait_until("gunicorn", listens)
        children.http.get(f"http://{address}/{workload.slug(0)}/", timeout=60).raise_for_status()
        return f"http://{address}"

    def _configure(self, more: str) -> None:
        (self.folder / "shop/settings/benchmark.py").write_text(_SETTINGS.format(socket=self.socket) + more)

    def _run(self, *arguments: str) -> None:
        settings = {} if "start" in arguments else {"DJANGO_SETTINGS_MODULE": "shop.settings.benchmark"}
        environ = os.environ | settings | {"PYTHONPATH": str(Path(__file__).parents[2])}
        subprocess.run([sys.executable, *arguments], cwd=self.folder, env=environ, check=True, stdout=sys.stderr)


def _redis(children: Processes) -> str:
    """On a Unix socket. What an empty Redis takes, with the workers' connections, comes on top of the budget."""
    url = f"unix://{Databases(children, builtin=False).redis}"
    with ExitStack() as stack:
        for _ in range(workload.WORKERS * workload.THREADS):
            client = stack.enter_context(redis.Redis.from_url(url))
            figures: Any = client.info("memory")
        client.config_set("maxmemory", figures["used_memory"] + workload.MEMORY_MB * MB)
        client.config_set("maxmemory-policy", "allkeys-lru")
    return _CACHALOT.format(cache={"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": url})


def _robinhood(children: Processes, cache: str) -> str:
    options = {"memory": f"{workload.MEMORY_MB}MB", "store": "shm", "app": "site"}
    options |= {"runtime_dir": children.runtime_dir("shm", "site")} | (
        {"policy": "shared"} if cache == "shared" else {}
    )
    middleware = f'MIDDLEWARE.insert(0, "{_OURS}.RobinHoodMiddleware")\n'
    return _CACHALOT.format(cache={"BACKEND": f"{_OURS}.RobinHoodCache", "OPTIONS": options}) + middleware


def _lock_index(site: Site, start_s: float) -> None:
    with closing(site.connect()) as connection:
        for due_s in np.arange(start_s, start_s + workload.SPIKE_S, workload.LOCK_PERIOD_S):
            time.sleep(max(due_s - time.time(), 0))
            connection.cursor().execute(f"LOCK TABLES {workload.LOCKED_TABLE} WRITE")
            time.sleep(workload.LOCKED_S)
            connection.cursor().execute("UNLOCK TABLES")


def _selects_until(site: Site, start_s: float, end_s: float) -> int:
    """Waits for those times, and counts the database's queries between them."""
    counts = []
    with closing(site.connect()) as connection, connection.cursor() as cursor:
        for due_s in (start_s, end_s):
            time.sleep(max(due_s - time.time(), 0))
            cursor.execute("SHOW GLOBAL STATUS LIKE 'Com_select'")
            counts.append(int(cursor.fetchone()[1]))
    return counts[1] - counts[0]


def _read(samples: Path) -> SampleReader:
    reader = SampleReader()
    reader.feed(samples.read_bytes() if samples.exists() else b"")
    return reader


def run(site: Site, cache: str, seed: int) -> str:
    with processes() as children:
        url, locustfile = site.serve(children, cache), Path(loadgen.__path__[0], "locustfile.py")
        files, generators = [children.scratch / f"{name}.csv" for name in _PATHS], []
        for (name, path), samples in zip(_PATHS.items(), files, strict=True):
            scenario, trace = workload.write_stream(children.scratch, name, seed)
            options = "--scenario", scenario, "--trace", trace, "--path", path, "--samples", samples, "--seed", seed
            command = python_module("locust", "-f", locustfile, "--headless", "--only-summary", "--host", url, *options)
            generators.append(children.start(name, command, may_finish=True))
        children.wait_until("pages", lambda: all(_read(file).start_unix_s for file in files))
        spike_s = min(_read(file).start_unix_s or 0 for file in files) + workload.WARMUP_S + workload.CALM_S
        selects = _selects_until(site, spike_s - workload.CALM_S, spike_s - workload.LOCK_PERIOD_S)
        _lock_index(site, spike_s)
        for generator in generators:
            generator.wait(60)
        streams = [(reader.start_unix_s or 0, reader.requests()) for reader in map(_read, files)]
    since_s = np.concatenate([start_s + requests.arrival_s - spike_s for start_s, requests in streams])
    latency_ms = np.concatenate([requests.latency_ms for _, requests in streams])
    calm = latency_ms[(since_s >= -workload.CALM_S) & (since_s < -workload.LOCK_PERIOD_S)]
    spike = latency_ms[(since_s >= 0) & (since_s < workload.SPIKE_S)]
    figures = [*np.percentile(calm, (50, 99)), *np.percentile(spike, (50, 99))]
    failed = sum(int(requests.failed.sum()) for _, requests in streams)
    if failed:
        raise SystemExit(f"{failed} requests failed with {cache}")
    cells = [
        seed,
        cache,
        *(f"{figure:,.1f}" for figure in figures),
        f"{int((spike > _SLOW_MS).sum())} of {len(spike):,}",
        f"{selects / len(calm):.2f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def table(caches: list[str], runs: int) -> Iterator[str]:
    latencies = "Calm P50 (ms) | Calm P99 | Spike P50 | Spike P99"
    yield f"| Run | Cache | {latencies} | Over {_SLOW_MS} ms in the spike | Queries a calm request |"
    yield "|--:|---|--:|--:|--:|--:|--:|--:|"
    with processes() as children:
        site = Site(children)
        for seed in range(1, runs + 1):
            # In turns, so that neither always has the warmer database.
            for cache in caches[:: 1 if seed % 2 else -1]:
                yield run(site, cache, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--caches", default="redis,robinhood", help="Also `shared`: RobinHood with that policy.")
    arguments = parser.parse_args()
    for line in table(arguments.caches.split(","), arguments.runs):
        print(line, flush=True)


if __name__ == "__main__":
    main()
