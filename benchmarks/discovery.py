"""What discovery costs a call, and what it gains a service with no labels. Prints Markdown.

    python -m benchmarks.discovery [overhead] [unnamed] [django] [flask]

`django` and `flask` each take four minutes.
"""

import argparse
import itertools
import json
import os
import random
import sqlite3
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.app_servers import processes
from benchmarks.hit_path import race
from robinhood import Cache

MEMORY_MB, ROW_BYTES = 32, 4000
# The slow database's rows would fill nearly half of the cache, and the fast one's the whole cache five times.
ROWS = {"slow": 3400, "fast": 40_000}
SLOW_S, SLOW_SHARE, RATE_PER_S = 0.005, 0.25, 400
RUN_S, LAST_S = 120, 20

Get = Callable[[str, int], object]


def overhead() -> Iterator[str]:
    """The same call with and without its hook, in turns, inside a request and a fill."""
    import django
    import httpx
    import sqlalchemy
    from django.conf import settings

    settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}})
    django.setup()
    from django.db import connection

    statement = "SELECT " + ", ".join(['"sqlite_master"."name"'] * 20) + " FROM sqlite_master WHERE rootpage = 0"
    plain_execute, plain_send = sqlalchemy.engine.default.DefaultDialect.do_execute, httpx.Client.send
    cache, cursor = Cache(memory="8MB", discover=True), connection.cursor()
    plain_engine = sqlalchemy.create_engine("sqlite://").connect()
    dialect: Any = plain_engine.dialect
    hooked_execute = dialect.do_execute
    client = httpx.Client(transport=httpx.MockTransport(lambda _: httpx.Response(200)))
    request = client.build_request("GET", "http://ads.internal/1")
    numbers, aliases = itertools.count(), itertools.product("abcdefghij", repeat=6)
    with cache.request():
        hooks = list(connection.execute_wrappers)

    def django_call(hooked: bool) -> Callable[[], object]:
        connection.execute_wrappers = hooks if hooked else []
        return lambda: cursor.execute(statement)

    def new_values_call(hooked: bool) -> Callable[[], object]:
        connection.execute_wrappers = hooks if hooked else []
        return lambda: cursor.execute(f"{statement} OR rootpage = {next(numbers)}")

    def new_form_call(hooked: bool) -> Callable[[], object]:
        connection.execute_wrappers = hooks if hooked else []
        return lambda: cursor.execute(statement.replace(" FROM", f" AS c_{''.join(next(aliases))} FROM"))

    def alchemy_call(hooked: bool) -> Callable[[], object]:
        dialect.do_execute = hooked_execute if hooked else partial(plain_execute, dialect)
        return lambda: plain_engine.exec_driver_sql(statement)

    def httpx_call(hooked: bool) -> Callable[[], object]:
        return (lambda: client.send(request)) if hooked else lambda: plain_send(client, request)

    def seconds(call: Callable[[], object]) -> float:
        with cache.request():
            cache.backend("default").get("absent")
            return timeit.timeit(call, number=50) / 50

    yield "| Library | A call alone | Added | Ratio |\n|---|--:|--:|--:|"
    calls = {"Django's ORM": django_call, "SQLAlchemy": alchemy_call, "httpx": httpx_call}
    calls |= {"Django, new values in the SQL text": new_values_call, "Django, a statement's first use": new_form_call}
    for name, make in calls.items():
        turns = [(seconds(make(False)), seconds(make(True))) for _ in range(300)]
        alone_s, added_s = statistics.median(a for a, _ in turns), statistics.median(b - a for a, b in turns)
        yield f"| {name} | {alone_s * 1e6:.1f} µs | {added_s * 1e6:.1f} µs | {1 + added_s / alone_s:.2f} |"


def unnamed() -> Iterator[str]:
    """The `default` backend of a pool, whose entries are discovered, against one with a name."""
    yield "| `get` | Named | `default` | Ratio |\n|---|--:|--:|--:|"
    with (
        processes() as children,
        Cache(memory="64MB", store="shm", app="b", runtime_dir=children.runtime_dir("shm", "b")) as cache,
    ):

        def reader(name: str, keys: Iterator[int]) -> Callable[[], object]:
            get = cache.backend(name).get
            return lambda: get(next(keys), str)

        for case, keys in {"A hit": itertools.repeat(-1), "A miss": itertools.count()}.items():
            turns = race({name: reader(name, keys) for name in ("named", "default")}, 100, 200)
            named_s, default_s = map(statistics.median, turns.values())
            yield f"| {case} | {named_s * 1e6:.1f} µs | {default_s * 1e6:.1f} µs | {default_s / named_s:.1f} |"


def django_service(folder: Path, options: dict[str, Any], nap: Callable[[], int]) -> Get:
    import django
    from django.conf import settings

    ours = "robinhood.integrations.django"
    settings.configure(
        SECRET_KEY="benchmark",
        ALLOWED_HOSTS=["*"],
        ROOT_URLCONF=__name__,
        MIDDLEWARE=[f"{ours}.RobinHoodMiddleware"],
        DATABASES={"default": {}} | {n: {"ENGINE": "django.db.backends.sqlite3", "NAME": folder / n} for n in ROWS},
        CACHES={"default": {"BACKEND": f"{ours}.RobinHoodCache", "OPTIONS": options}},
    )
    django.setup()
    from django.core.cache import cache
    from django.db import connections
    from django.http import HttpResponse
    from django.test import Client
    from django.urls import path

    def view(request: object, database: str, row: int) -> HttpResponse:
        if (value := cache.get(key := f"{database}:{row}")) is None:
            with connections[database].cursor() as cursor:
                connections[database].connection.create_function("nap", 0, nap)
                cache.set(key, value := cursor.execute(_query(database, row)).fetchone()[0])
        return HttpResponse(value)

    globals()["urlpatterns"], client = [path("<database>/<int:row>", view)], Client()
    return lambda database, row: client.get(f"/{database}/{row}")


def flask_service(folder: Path, options: dict[str, Any], nap: Callable[[], int]) -> Get:
    import flask
    import flask_caching
    import sqlalchemy

    app = flask.Flask(__name__)
    config = {"CACHE_TYPE": "robinhood.integrations.flask_caching.RobinHoodCache", "CACHE_OPTIONS": options}
    cache = flask_caching.Cache(app, config=config)
    engines = {name: sqlalchemy.create_engine(f"sqlite:///{folder / name}") for name in ROWS}
    sqlalchemy.event.listen(engines["slow"], "connect", lambda opened, _: opened.create_function("nap", 0, nap))

    @app.route("/<database>/<int:row>")
    def view(database: str, row: int) -> Any:
        if (value := cache.get(key := f"{database}:{row}")) is None:
            with engines[database].connect() as connection:
                cache.set(key, value := connection.exec_driver_sql(_query(database, row)).scalar())
        return value

    client = app.test_client()
    return lambda database, row: client.get(f"/{database}/{row}")


def _query(database: str, row: int) -> str:
    return f"SELECT body{', nap()' * (database == 'slow')} FROM rows WHERE id = {row % 100}"


def serve(framework: str, policy: str, folder: Path) -> dict[str, float]:
    """One process, with uniform keys and the default interval. Returns the figures of its last seconds."""
    for name in ROWS:
        with sqlite3.connect(folder / name) as database:
            database.execute("CREATE TABLE rows (id INTEGER PRIMARY KEY, body BLOB)")
            database.executemany("INSERT INTO rows VALUES (?, ?)", [(n, os.urandom(ROW_BYTES)) for n in range(100)])
    misses, lookups, latencies_s, rng = [0], 0, [], random.Random(1)

    def nap() -> int:
        misses[0] += 1
        time.sleep(SLOW_S)
        return 0

    options = {"memory": f"{MEMORY_MB}MB", "store": "shm", "app": "b", "runtime_dir": str(folder), "policy": policy}
    get = (django_service if framework == "django" else flask_service)(folder, options, nap)
    start_s = time.monotonic()
    for number in range(RUN_S * RATE_PER_S):
        time.sleep(max(start_s + number / RATE_PER_S - time.monotonic(), 0))
        if (sent_s := time.monotonic()) > start_s + RUN_S:
            break
        name = "slow" if rng.random() < SLOW_SHARE else "fast"
        get(name, rng.randrange(ROWS[name]))
        if sent_s < start_s + RUN_S - LAST_S:
            misses[0] = 0
        else:
            lookups += name == "slow"
            latencies_s.append(time.monotonic() - sent_s)
    return {"miss_ratio": misses[0] / lookups, "mean_ms": statistics.mean(latencies_s) * 1000}


def gain(framework: str) -> Iterator[str]:
    yield f"| {framework}, policy | The slow database's miss ratio | Mean latency |\n|---|--:|--:|"
    for policy in ("shared", "adaptive"):
        with processes() as children:
            folder = children.runtime_dir("shm", "b")
            os.makedirs(folder, exist_ok=True)
            command = [sys.executable, "-m", "benchmarks.discovery", "--serve", framework, policy, folder]
            figures = json.loads(subprocess.check_output(command))
        yield f"| `{policy}` | {figures['miss_ratio']:.1%} | {figures['mean_ms']:.2f} ms |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["overhead", "unnamed", "django", "flask"])
    parser.add_argument("--serve", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        print(json.dumps(serve(arguments.serve[0], arguments.serve[1], Path(arguments.serve[2]))))
        return
    if unknown := set(arguments.parts) - {"overhead", "unnamed", "django", "flask"}:
        parser.error(f"no such part: {unknown.pop()}")
    for part in arguments.parts:
        print(*{"overhead": overhead, "unnamed": unnamed}.get(part, partial(gain, part))(), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
