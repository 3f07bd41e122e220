"""Transports that make an httpx client route: a request to `http://catalog/...` goes to a replica of `catalog`."""

import contextlib
from collections.abc import Collection
from functools import partial

try:
    import httpx
except ModuleNotFoundError as error:
    error.add_note("robinhood.routing.httpx needs httpx, which the `httpx` extra installs.")
    raise

from robinhood.routing import Replica, Router
from robinhood.routing._calls import threaded
from robinhood.routing._calls.asyncio import run as run_on_loop
from robinhood.routing._calls.attempt import Call, Outcome
from robinhood.routing._calls.rewriting import Rewriter

__all__ = ["AsyncRoutingTransport", "RoutingTransport"]

# These say that the replica could not serve the request. Any other status is the application's answer.
_UNAVAILABLE = frozenset({502, 503, 504})
# These are the client's own doing, and would happen at any replica.
_OWN_FAULTS = (httpx.LocalProtocolError, httpx.PoolTimeout, httpx.UnsupportedProtocol)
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

    def _call(self, request: httpx.Request) -> tuple[Call, Rewriter]:
        dispatcher = self._router._dispatcher(self._components[request.url.host])
        rewriter = Rewriter(request, [record.replica for record in dispatcher.records.values()], self._components)
        declared = request.extensions.get("read_only", request.method in self._read_only_methods)
        # A body that is streamed can be sent only once.
        streamed = not isinstance(request.stream, httpx.ByteStream)
        call = Call(dispatcher, bool(declared) and not streamed, partial(_judge, streamed), rewriter.redirected_by)
        call.repeatable = call.repeatable and rewriter.suits_any_replica
        return call, rewriter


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
        if request.url.host not in self._components:
            return self._transport.handle_request(request)
        call, rewriter = self._call(request)

        def send(replica: Replica) -> httpx.Response:
            sent = rewriter.request_for(replica)
            response = self._transport.handle_request(sent)
            rewriter.translate(response, sent.url, replica)
            if response.status_code not in _UNAVAILABLE:
                return response
            try:
                assert isinstance(response.stream, httpx.SyncByteStream)
                raise _UnavailableError(response, b"".join(response.stream))
            finally:
                response.close()

        try:
            return rewriter.accept(threaded.run(call, send, _discard))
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
        if request.url.host not in self._components:
            return await self._transport.handle_async_request(request)
        call, rewriter = self._call(request)

        async def send(replica: Replica) -> httpx.Response:
            sent = rewriter.request_for(replica)
            response = await self._transport.handle_async_request(sent)
            rewriter.translate(response, sent.url, replica)
            if response.status_code not in _UNAVAILABLE:
                return response
            try:
                assert isinstance(response.stream, httpx.AsyncByteStream)
                raise _UnavailableError(response, b"".join([chunk async for chunk in response.stream]))
            finally:
                await response.aclose()

        try:
            return rewriter.accept(await run_on_loop(call, send, _adiscard))
        except _UnavailableError as error:
            return error.response

    async def aclose(self) -> None:
        await self._transport.aclose()


def _judge(streamed: bool, error: Exception) -> Outcome:
    # An inner transport may let a socket's error through, but with a streamed body it may as well be a file's.
    from_network = isinstance(error, httpx.TransportError) or (isinstance(error, OSError) and not streamed)
    failed = isinstance(error, _UnavailableError) or (from_network and not isinstance(error, _OWN_FAULTS))
    return Outcome.FAILURE if failed else Outcome.OWN_FAULT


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
