"""Unchanged Django code on two app servers, with Django's Redis backend and with ours."""

import json
import os
import sqlite3
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import pytest

from tests.support import servers
from tests.support.central import KINDS
from tests.support.pools import pool_folder

REQUESTS = 200


def app_server(stack, database, cache):
    port, environ = servers.free_port(), os.environ | {"DATABASE": str(database), "CACHE": json.dumps(cache)}
    command = [sys.executable, "-m", "gunicorn", "-b", f"127.0.0.1:{port}", "tests.integrations.fleet_project"]
    server = stack.enter_context(servers.Server(command, port, env=environ, cwd=Path(__file__).parents[2]))
    stack.callback(lambda: (server.process.terminate(), server.process.wait()))
    return f"http://{server.address}"


def four_rows(hosts, http):
    def get(number, path, **headers):
        http.cookies.clear()
        return http.get(f"{hosts[number % 2]}/{path}", headers=headers)

    still_logged_in = 0
    for number in range(REQUESTS // 2):
        cookie = f"sessionid={get(number, 'session/login').cookies['sessionid']}"
        assert [get(at, "session/who", cookie=cookie).json() for at in range(2)] == [1, 1]
        get(number, "session/logout", cookie=cookie)
        still_logged_in += sum(get(at, "session/who", cookie=cookie).json() for at in (number + 1, number))
    allowed = (sum(get(number, path).is_success for number in range(REQUESTS)) for path in ("throttled", "limited"))
    return *allowed, still_logged_in, sum(get(number, "query").json() for number in range(REQUESTS))


@pytest.mark.parametrize(
    ("kind", "store"),
    [("redis", None), ("redis", "shm"), ("sentinel", "memory"), ("cluster", "shm"), ("redundant", "shm")],
)
def test_limits_sessions_and_cachalot_behave_as_on_djangos_redis_backend(tmp_path, kind, store):
    with closing(sqlite3.connect(database := tmp_path / "db")) as connection:
        connection.execute("CREATE TABLE auth_group (id, name)")
    with ExitStack() as stack:
        settings, hosts = stack.enter_context(KINDS[kind]()).settings, []
        for _ in range(2):
            options = {"memory": "8MB", "store": store, "app": "shop", "client": {"timeout": "20s"}} | settings
            options["runtime_dir"] = stack.enter_context(pool_folder())
            cache = {"BACKEND": "robinhood.integrations.django.RobinHoodCache", "OPTIONS": options}
            if store is None:
                cache = {
                    "BACKEND": "django.core.cache.backends.redis.RedisCache",
                    "LOCATION": settings["central"]["redis"],
                }
            hosts.append(app_server(stack, database, cache))
        assert four_rows(hosts, stack.enter_context(httpx.Client(trust_env=False, timeout=60))) == (10, 10, 0, 1)
