"""The transports against real HTTP servers."""

import asyncio
import json
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from robinhood._errors import ConfigError
from robinhood.routing import SESSION_HEADER, Router
from robinhood.routing.httpx import AsyncRoutingTransport, RoutingTransport
from tests.support.servers import free_port
from tests.support.waiting import eventually


class Echo(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1

    def answer(self):
        site = self.server
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        site.peers.append(self.client_address)
        body = json.dumps({"site": site.name, "path": self.path, "headers": dict(self.headers), "body": sent}).encode()
        self.send_response(site.status)
        for header in {"Content-Length": len(body), **site.headers}.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = answer

    def log_message(self, *_):
        pass


@pytest.fixture
def sites():
    with ExitStack() as stack:
        servers = {name: stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Echo)) for name in ("east", "west")}
        for name, server in servers.items():
            server.name, server.status, server.headers, server.peers = name, 200, {}, []
            server.address = f"127.0.0.1:{server.server_port}"
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(server.shutdown)
        yield servers


@pytest.fixture(params=["sync", "async"])
def connect(request, sites):
    """Returns a router, and a blocking `request` function of a client that uses it."""
    with ExitStack() as stack:

        def connect(read_only_methods=("GET",), **addresses):
            replicas = {name: server.address for name, server in sites.items()} | addresses
            components = {"Catalog": {"replicas": replicas}, "cart": {"replicas": replicas, "stateful": True}}
            router = Router(components, site="east", window="60s")
            if request.param == "sync":
                inner = httpx.HTTPTransport(verify=False)
                transport = RoutingTransport(router, read_only_methods=read_only_methods, transport=inner)
                return router, stack.enter_context(httpx.Client(transport=transport)).request
            inner = httpx.AsyncHTTPTransport(verify=False)
            transport = AsyncRoutingTransport(router, read_only_methods=read_only_methods, transport=inner)
            client, loop = httpx.AsyncClient(transport=transport), stack.enter_context(asyncio.Runner()).get_loop()
            stack.callback(lambda: loop.run_until_complete(client.aclose()))
            return router, lambda *arguments, **options: loop.run_until_complete(client.request(*arguments, **options))

        yield connect


def test_a_components_name_becomes_a_replicas_address(connect, sites):
    _, send = connect(east=f"http://{sites['east'].address}/v1/")
    seen = send("POST", "http://Catalog/a%2Fb?q=x%20y", content="hello").json()
    assert (seen["site"], seen["path"], seen["body"]) == ("east", "/v1/a%2Fb?q=x%20y", "hello")
    assert seen["headers"]["Host"] == sites["east"].address


def test_other_hosts_are_left_alone_and_told_nothing(connect, sites):
    router, send = connect()
    with router.session("v1&cart:east"):
        seen = send("GET", f"http://{sites['west'].address}/").json()
    assert seen["site"] == "west"
    assert SESSION_HEADER not in seen["headers"]


def test_a_read_survives_a_refused_connection(connect):
    _, send = connect(east=f"127.0.0.1:{free_port()}")
    assert send("GET", "http://catalog/").json()["site"] == "west"


@pytest.mark.parametrize(
    ("methods", "method", "extensions", "status"),
    [
        ((), "GET", {}, 503),
        (["get"], "GET", {}, 200),
        (["GET"], "POST", {}, 503),
        (["GET"], "GET", {"read_only": False}, 503),
        ((), "POST", {"read_only": True}, 200),
    ],
)
def test_only_a_request_declared_read_only_is_retried(connect, sites, methods, method, extensions, status):
    sites["east"].status = 503
    router, send = connect(methods)
    response = send(method, "http://catalog/", content="query", extensions=extensions)
    assert (response.status_code, response.json()["body"]) == (status, "query")
    assert not router.stats()["Catalog"]["east"].up


@pytest.mark.parametrize("status", [404, 500])
def test_the_applications_own_errors_are_answers(connect, sites, status):
    sites["east"].status = status
    router, send = connect()
    assert send("GET", "http://catalog/").status_code == status
    assert router.stats()["Catalog"]["east"].up


def test_a_streamed_body_is_never_sent_twice(sites):
    sites["east"].status = 503
    router = Router({"db": {"replicas": {name: server.address for name, server in sites.items()}}}, site="east")
    with httpx.Client(transport=RoutingTransport(router, read_only_methods=["POST"])) as client:
        assert client.post("http://db/", content=iter([b"once"]), headers={"Content-Length": "4"}).status_code == 503


def test_the_session_travels_down_and_later_choices_travel_back(connect, sites):
    router, send = connect()
    sites["east"].headers[SESSION_HEADER] = "v1&cart:west&unknown:west"
    with router.session():
        send("GET", "http://catalog/")
        seen = send("GET", "http://cart/").json()
    assert (seen["site"], seen["headers"][SESSION_HEADER]) == ("west", "v1&cart:west")


def test_probes_reuse_their_connection_and_choose_nothing_for_the_session(connect, sites):
    router, send = connect()
    west = sites["west"]
    west.headers[SESSION_HEADER] = "v1&cart:west"

    def probed_thrice():
        for _ in range(25):
            assert send("GET", "http://catalog/").json()["site"] == "east"
        return len(west.peers) >= 3

    with router.session() as session:
        eventually(probed_thrice)
    assert len(set(west.peers)) < len(west.peers)
    assert session.header == "v1"


def test_an_address_that_is_no_url_is_refused_before_it_is_needed(connect):
    _, send = connect(west="postgresql://user:secret@db/shop")
    with pytest.raises(ConfigError, match="replica 'west': httpx needs an address") as raised:
        send("GET", "http://catalog/")
    assert "secret" not in str(raised.value)
