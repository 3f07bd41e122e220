"""Each library's calls, against servers on loopback."""

import asyncio
import http.server
import subprocess
import sys
import threading
from unittest import mock

import aiohttp
import httpx
import pytest
import redis
import redis.asyncio
import requests
import sqlalchemy
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace import SpanKind
from sqlalchemy.ext.asyncio import create_async_engine

from robinhood import Cache
from robinhood._discovery import names, observers
from robinhood._discovery.methods import time_method
from robinhood.integrations.opentelemetry import discover_from
from tests.support import servers


@pytest.fixture
def seen(monkeypatch):
    """Runs code in a request, and returns the backends of its calls."""
    for table in ("_known", "_dependencies", "_tables"):
        monkeypatch.setattr(names, table, {})
    with Cache(memory="2MB", discover=True) as cache:

        def run(code):
            with cache.request() as request:
                if asyncio.iscoroutine(result := code()):
                    asyncio.run(result)
            return [wait.backend for wait in request._waits]

        yield run


@pytest.fixture(scope="module")
def port():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


def with_requests(url):
    with requests.Session() as session:
        session.trust_env = False
        assert session.get(url).status_code == 200


async def with_async_httpx(url):
    async with httpx.AsyncClient(trust_env=False) as client:
        assert (await client.get(url)).status_code == 200


async def with_aiohttp(url):
    async with aiohttp.ClientSession() as session, session.get(url) as response:
        assert response.status == 200


async def with_aiohttps_base_url(url):
    async with aiohttp.ClientSession(f"http://{url.split('@')[1].split('/')[0]}") as session:
        assert (await session.get("/secret")).status == 200


CLIENTS = [lambda url: httpx.get(url, trust_env=False), with_async_httpx, with_requests, with_aiohttp]


@pytest.mark.parametrize("get", [*CLIENTS, with_aiohttps_base_url])
def test_an_http_call_is_named_by_its_host_alone(seen, port, get):
    assert seen(lambda: get(f"http://user:secret@127.0.0.1:{port}/secret?token=secret")) == [f"http:127.0.0.1:{port}"]


@pytest.mark.parametrize("get", CLIENTS)
def test_a_call_that_fails_raises_its_own_error(seen, get):
    with pytest.raises((httpx.ConnectError, requests.ConnectionError, aiohttp.ClientConnectorError)):
        seen(lambda: get(f"http://127.0.0.1:{servers.free_port()}/"))


def test_redis_commands_and_pipelines(seen):
    async def both(url):
        with redis.Redis.from_url(url) as client:
            assert (client.set("secret", 1), client.pipeline().incr("secret").get("x").execute()) == (True, [2, None])
        async with redis.asyncio.Redis.from_url(url) as client:
            assert (await client.get("secret"), await client.pipeline().get("x").execute()) == (b"2", [None])

    with servers.redis() as server:
        assert seen(lambda: both(f"redis://{server.address}")) == [f"redis:{server.address}"] * 4


def test_sqlalchemy_statements_also_async_and_failed_ones(seen, tmp_path):
    engine = sqlalchemy.create_engine(f"sqlite:///{tmp_path}/shop.db")

    async def statements():
        with engine.begin() as connection:
            connection.exec_driver_sql("CREATE TABLE orders (id)")
            connection.execute(sqlalchemy.text("INSERT INTO orders VALUES (:id)"), [{"id": 1}, {"id": 2}])
            with pytest.raises(sqlalchemy.exc.OperationalError):
                connection.exec_driver_sql("SELECT * FROM absent")
        named = create_async_engine(f"sqlite+aiosqlite:///{tmp_path}/shop.db", logging_name="replica")
        async with named.connect() as connection:
            assert (await connection.exec_driver_sql("SELECT count(*) FROM orders")).scalar() == 2
        await named.dispose()

    assert seen(statements) == ["db:shop", "db:shop/orders", "db:shop/absent", "db:replica/orders"]


@pytest.mark.parametrize(
    ("scope", "attributes", "expected"),
    [
        ("psycopg", {"db.system": "postgresql", "db.name": "shop", "db.statement": "select 1 from t"}, ["db:shop/t"]),
        ("pymongo", {"db.system.name": "mongodb", "db.collection.name": "carts"}, ["db:mongodb/carts"]),
        ("memcache", {"db.system": "memcached", "db.statement": "get from secret"}, ["db:memcached"]),
        ("grpc", {"rpc.service": "shop.Ads", "server.address": "10.0.0.1"}, ["rpc:shop.Ads"]),
        ("urllib3", {"http.request.method": "GET", "server.address": "bank", "server.port": 443}, ["http:bank"]),
        ("kafka", {"messaging.system": "kafka"}, ["queue:kafka"]),
        ("my.client", {"url.full": "https://secret"}, ["service:client"]),
        ("opentelemetry.instrumentation.requests", {"server.address": "bank"}, []),
        ("robinhood", {"peer.service": "catalog"}, []),
    ],
)
def test_client_spans_are_calls(seen, scope, attributes, expected):
    discover_from(provider := TracerProvider(shutdown_on_exit=False))

    def spans():
        for kind in (SpanKind.CLIENT, SpanKind.INTERNAL, SpanKind.SERVER):
            provider.get_tracer(scope).start_span("secret", kind=kind, attributes=attributes).end()

    assert seen(spans) == expected


def test_an_error_in_a_hook_reaches_only_the_log(seen, port, monkeypatch, caplog):
    monkeypatch.setattr(observers, "_complaints", set())
    monkeypatch.setattr(names, "_readable", lambda text: {}[text])
    for _ in range(2):
        assert seen(lambda: with_requests(f"http://127.0.0.1:{port}/")) == []
    assert (caplog.text.count("KeyError"), "127.0.0.1" in caplog.text) == (1, False)


def test_nothing_is_imported_for_a_hook_and_a_library_that_comes_later_gets_one():
    program = """
import sys
from robinhood import Cache
cache = Cache(memory="2MB", discover=True)
with cache.request():
    print([name for name in ("django", "httpx", "redis", "requests", "sqlalchemy") if name in sys.modules])
from django.conf import settings
settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}})
from django.db import connection
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
cursor = connection.cursor()
trace.set_tracer_provider(TracerProvider())
with cache.request() as request:
    cursor.execute("SELECT * FROM sqlite_master")
    trace.get_tracer("ldap").start_span("bind", kind=trace.SpanKind.CLIENT).end()
print([wait.backend for wait in request._waits])
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed == "[]\n['db:default/sqlite_master', 'service:ldap']\n"


def test_a_hook_waits_until_a_mock_has_gone():
    class Client:
        def send(self):
            return "real"

    with mock.patch.object(Client, "send", side_effect=lambda: "mocked"):
        assert (time_method(Client, "send", print), Client().send()) == (False, "mocked")
    assert (time_method(Client, "send", lambda *_: None), Client().send()) == (True, "real")
