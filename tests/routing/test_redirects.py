"""TLS, redirects, cookies and the client's own faults, with plain httpx as the yardstick."""

import asyncio
import contextlib

import httpx
import pytest

from robinhood._errors import ConfigError
from robinhood.routing import Router
from robinhood.routing.httpx import AsyncRoutingTransport, RoutingTransport
from tests.support.waiting import eventually

EAST, WEST = "https://east.shop.test/v1", "https://west.shop.test/api"
AUTHORIZED = {"Authorization": "Bearer t"}


@pytest.fixture(params=["sync", "async"])
def connect(request):
    """Returns a router, and a blocking `request` function of a client that uses it."""
    with asyncio.Runner() as runner:

        def connect(service, east=EAST, west=WEST, **component):
            router = Router({"shop": {"replicas": {"east": east, "west": west}} | component}, site="east", window="60s")
            routing = {"read_only_methods": ["GET"], "transport": httpx.MockTransport(service)}
            options = {"headers": AUTHORIZED, "follow_redirects": True}
            if request.param == "sync":
                return router, httpx.Client(transport=RoutingTransport(router, **routing), **options).request
            client = httpx.AsyncClient(transport=AsyncRoutingTransport(router, **routing), **options)
            return router, lambda *arguments, **more: runner.run(client.request(*arguments, **more))

        yield connect


class Service:
    """Redirects to each of `locations` in turn, and notes what it was sent."""

    def __init__(self, *locations, status=307, cookie=None):
        self.locations, self.status, self.cookie, self.seen = list(locations), status, cookie, []

    def __call__(self, request):
        url = str(request.url.copy_with(fragment=None))
        self.seen.append((request.method, url, *map(request.headers.get, ("Host", "Authorization", "Cookie"))))
        if not self.locations:
            return httpx.Response(200)
        headers = {"Location": self.locations.pop(0)} | ({"Set-Cookie": self.cookie} if self.cookie else {})
        return httpx.Response(self.status, headers=headers)

    @property
    def urls(self):
        return [url for _, url, *_ in self.seen]


def seen_with_plain_httpx(service, url, method="GET"):
    httpx.Client(transport=httpx.MockTransport(service), headers=AUTHORIZED, follow_redirects=True).request(method, url)
    return service.seen


def test_an_address_with_no_scheme_takes_the_requests_for_calls_retries_and_probes(connect):
    seen = set()

    def service(request):
        seen.add(str(request.url))
        return httpx.Response(503 if request.url.path == "/retried" else 200)

    _, send = connect(service, east="east.test:80", west="west.test")
    eventually(lambda: send("GET", "https://shop/") and len(seen) == 2)
    send("GET", "https://shop/retried")
    assert seen == {f"https://{host}/{path}" for host in ("east.test:80", "west.test") for path in ("", "retried")}


def test_an_https_request_is_refused_if_any_replica_is_plain_http(connect):
    service = Service()
    _, send = connect(service, west="HTTP://west.test")
    with pytest.raises(ConfigError, match=r"replica 'west'.* lose its TLS"):
        send("GET", "https://shop/")
    assert not service.seen


@pytest.mark.parametrize("location", ["http://east.test/next", "http://shop/next"])
def test_a_redirect_to_the_same_service_keeps_tls(connect, location):
    service = Service(location)
    connect(service, east="east.test", west="west.test")[1]("GET", "https://shop/")
    assert service.urls == ["https://east.test/", "https://east.test/next"]


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    "locations",
    [
        [f"{EAST}/items/?q=a%20b#top"],
        ["https://EAST.shop.test:443/v1/a%2Fb"],
        ["/v1/items/", "/v1/v1/again"],
        ["other", "../up", "?page=2"],
        ["/v1"],
        ["/v1?x=/y"],
        ["/v10/items"],
        ["/login", "step-2", "/v1/back"],
        ["../../../login"],
        ["/v1//elsewhere.test/x"],
        ["https:/v1/no-host"],
        ["//elsewhere.test/x"],
        ["https://elsewhere.test/x", f"{EAST}/back"],
        ["https://east.shop.test:8443/v1/x"],
        [f"{WEST}/x", "y"],
    ],
    ids=" ".join,
)
def test_servers_see_the_same_redirected_requests_as_with_plain_httpx(connect, scheme, locations):
    service = Service(*locations)
    response = connect(service)[1]("GET", f"{scheme}://shop/a/b")
    assert service.seen == seen_with_plain_httpx(Service(*locations), f"{EAST}/a/b")
    assert len(response.history) == len(locations)


@pytest.mark.parametrize("east", ["http://east.test", "http://east.test:8080"])
def test_a_redirect_from_http_to_https_is_followed_as_by_plain_httpx(connect, east):
    locations = east.replace("http", "https") + "/a", "b"
    service = Service(*locations)
    connect(service, east=east)[1]("GET", "http://shop/a")
    assert service.seen == seen_with_plain_httpx(Service(*locations), f"{east}/a")


@pytest.mark.parametrize(
    "cookie",
    ["a=1", "a=1; Path=/", "a=1; path=/v1", "a=1; Path=/v1/a/; Secure", "a=1; Path=/v1/z", "a=1; Domain=x.test"],
)
@pytest.mark.parametrize("domain", ["", "; Domain=.shop.test"])
def test_cookies_come_back_as_with_plain_httpx(connect, cookie, domain):
    service, plain = (Service("/v1/a/c", "/v1/d", cookie=cookie + domain) for _ in range(2))
    connect(service)[1]("GET", "http://shop/a/b")
    assert service.seen == seen_with_plain_httpx(plain, f"{EAST}/a/b")


def test_a_secure_cookie_never_goes_to_a_plain_replica(connect):
    service = Service("/v1/b", cookie="a=1; Secure")
    _, send = connect(service, west="http://west.test", primary="west")
    send("GET", "http://shop/a")
    send("POST", "http://shop/a")
    assert service.seen[-1][1:] == ("http://west.test/a", "west.test", "Bearer t", None)


def test_the_client_sees_the_components_urls(connect):
    _, send = connect(Service(f"{EAST}/b#top", "/v1/c", "/v1/d"))
    response = send("GET", "http://user:pw@shop/a", follow_redirects=False)
    assert response.headers["Location"] == response.next_request.url == "http://shop/b#top"
    response = send("GET", "http://shop/b")
    assert [each.url for each in (*response.history, response)] == [f"http://shop/{path}" for path in "bcd"]


def test_the_read_after_a_write_stays_at_the_replica_that_redirected(connect):
    service = Service("/api/orders/7", status=303)
    connect(service, primary="west")[1]("POST", "http://shop/orders")
    assert service.urls == [f"{WEST}/orders", f"{WEST}/orders/7"]


@pytest.mark.parametrize(("location", "status"), [("/v1/b", 200), ("/login", 503)])
def test_a_redirected_read_is_retried_only_under_the_base_path(connect, location, status):
    def service(request):
        if request.url.path == "/v1/a":
            return httpx.Response(302, headers={"Location": location})
        return httpx.Response(200 if request.url == f"{WEST}/b" else 503)

    assert connect(service)[1]("GET", "http://shop/a").status_code == status


def test_a_malformed_location_is_httpxs_to_report(connect):
    router, send = connect(Service("https://east.shop.test:port/"))
    with pytest.raises(httpx.RemoteProtocolError):
        send("GET", "http://shop/")
    assert router.stats()["shop"]["east"].up


@pytest.mark.parametrize("fault", [httpx.PoolTimeout("full"), httpx.LocalProtocolError("bad"), RuntimeError("closed")])
def test_the_clients_own_fault_is_neither_an_answer_nor_a_failure(connect, fault):
    errors = [httpx.ConnectError("refused"), fault]

    def service(request):
        raise errors.pop(0)

    router, send = connect(service, primary="east")
    for error in errors.copy():
        with contextlib.suppress(type(error)):
            send("POST", "http://shop/")
    east = router._dispatchers["shop"].records["east"]
    assert (router.stats()["shop"]["east"].up, east.stats.failures, east.tally.finished) == (False, 1, 1)
    assert not east.health.pending
