"""Transports that make an httpx client route: a request to `http://catalog/...` goes to a replica of `catalog`."""

import contextlib
import functools
from collections.abc import Collection

try:
    import httpx
except ModuleNotFoundError as error:
    error.add_note("robinhood.routing.httpx needs httpx, which the `httpx` extra installs.")
    raise

from robinhood._errors import ConfigError
from robinhood.routing import SESSION_HEADER, Replica, Router, _session
from robinhood.routing._calls import threaded
from robinhood.routing._calls.asyncio import run as run_on_loop
from robinhood.routing._calls.attempt import Call

__all__ = ["AsyncRoutingTransport", "RoutingTransport"]

# These say that the replica could not serve the request. Any other status is the application's answer.
_UNAVAILABLE = frozenset({502, 503, 504})
# These are the client's own doing, and would happen at any replica.
_OWN_FAULTS = (httpx.LocalProtocolError, httpx.PoolTimeout, httpx.StreamError)
# An unwanted answer is read up to here. That keeps its connection, so that the next probe times no handshake.
_MAX_DRAINED_BYTES = 2**20


class _UnavailableError(Exception):
    def __init__(self, response: httpx.Response, raw_body: bytes) -> None:
        # A copy that holds no connection, because it is dropped if a retry does better.
        self.response = httpx.Response(
            response.status_code,
            headers=response.headers,
            stream=httpx.ByteStream(raw_body),
            extensions=response.extensions,
        )


class _Routing:
    def __init__(self, router: Router, read_only_methods: Collection[str]) -> None:
        methods = [read_only_methods] if isinstance(read_only_methods, str) else read_only_methods
        self._router, self._read_only_methods = router, {method.upper() for method in methods}
        # A URL's host has no upper case.
        self._components = {component.lower(): component for component in router._routing.components}

    def _call(self, request: httpx.Request) -> Call | None:
        component = self._components.get(request.url.host)
        if component is None:
            return None
        dispatcher = self._router._dispatcher(component)
        # Checked before any call, so that a bad address shows now and not when its replica is first needed.
        for record in dispatcher.records.values():
            _base_url(record.replica)
        declared = request.extensions.get("read_only", request.method in self._read_only_methods)
        # A body that is streamed can be sent only once.
        read_only = bool(declared) and isinstance(request.stream, httpx.ByteStream)
        return Call(dispatcher, read_only, _OWN_FAULTS)


class RoutingTransport(_Routing, httpx.BaseTransport):
    """Sends each request whose host is a component to one of its replicas, through `transport`; others as they are.

    A request is read-only if its method is one of `read_only_methods`, or with `extensions={"read_only": True}`.
    """

    def __init__(
        self, router: Router, *, read_only_methods: Collection[str] = (), transport: httpx.BaseTransport | None = None
    ) -> None:
        super().__init__(router, read_only_methods)
        self._transport = transport or httpx.HTTPTransport()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        call = self._call(request)
        if call is None:
            return self._transport.handle_request(request)

        def send(replica: Replica) -> httpx.Response:
            response = self._transport.handle_request(_addressed(request, replica))
            if response.status_code not in _UNAVAILABLE:
                return response
            try:
                assert isinstance(response.stream, httpx.SyncByteStream)
                raise _UnavailableError(response, b"".join(response.stream))
            finally:
                response.close()

        try:
            return _received(threaded.run(call, send, _discard))
        except _UnavailableError as error:
            return error.response

    def close(self) -> None:
        self._transport.close()


class AsyncRoutingTransport(_Routing, httpx.AsyncBaseTransport):
    """`RoutingTransport` for `httpx.AsyncClient`, on asyncio."""

    def __init__(
        self,
        router: Router,
        *,
        read_only_methods: Collection[str] = (),
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        super().__init__(router, read_only_methods)
        self._transport = transport or httpx.AsyncHTTPTransport()

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        call = self._call(request)
        if call is None:
            return await self._transport.handle_async_request(request)

        async def send(replica: Replica) -> httpx.Response:
            response = await self._transport.handle_async_request(_addressed(request, replica))
            if response.status_code not in _UNAVAILABLE:
                return response
            try:
                assert isinstance(response.stream, httpx.AsyncByteStream)
                raise _UnavailableError(response, b"".join([chunk async for chunk in response.stream]))
            finally:
                await response.aclose()

        try:
            return _received(await run_on_loop(call, send, _adiscard))
        except _UnavailableError as error:
            return error.response

    async def aclose(self) -> None:
        await self._transport.aclose()


def _addressed(request: httpx.Request, replica: Replica) -> httpx.Request:
    base = _base_url(replica)
    url = base.copy_with(raw_path=base.raw_path.rstrip(b"/") + request.url.raw_path)
    headers = request.headers.copy()
    if headers.get("Host") == request.url.netloc.decode():
        headers["Host"] = base.netloc.decode()
    if (session := _session.current.get()) is not None:
        headers[SESSION_HEADER] = session.header
    return httpx.Request(request.method, url, headers=headers, stream=request.stream, extensions=request.extensions)


@functools.lru_cache(maxsize=1024)
def _base_url(replica: Replica) -> httpx.URL:
    with contextlib.suppress(httpx.InvalidURL):
        url = httpx.URL(replica.address if "://" in replica.address else f"http://{replica.address}")
        if url.scheme in ("http", "https") and url.host and not (url.query or url.userinfo):
            return url
    raise ConfigError(
        f'replica {replica.name!r}: httpx needs an address such as "https://host:8443/v1", with no query or password'
    )


def _discard(response: httpx.Response) -> None:
    with contextlib.closing(response), contextlib.suppress(httpx.HTTPError, httpx.StreamError):
        for _ in response.iter_raw():
            if response.num_bytes_downloaded > _MAX_DRAINED_BYTES:
                break


async def _adiscard(response: httpx.Response) -> None:
    async with contextlib.aclosing(response):
        async for _ in response.aiter_raw():
            if response.num_bytes_downloaded > _MAX_DRAINED_BYTES:
                break


def _received(response: httpx.Response) -> httpx.Response:
    """Learn of the replicas that the services further down chose for this session."""
    if (session := _session.current.get()) is not None:
        session.update(response.headers.get(SESSION_HEADER))
    return response
