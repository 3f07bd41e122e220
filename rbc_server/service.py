"""The gRPC face of the registry."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, asynccontextmanager
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from rbc_server.access import is_authorized
from rbc_server.checks import MalformedError, OverLimitError
from rbc_server.registry import Registry
from robinhood.control.rpc import protocol
from robinhood.control.rpc import rbc_pb2 as pb

M = TypeVar("M", bound=Message)


class Service:
    """Handlers take bytes, so that a message is parsed only after its sender is known, and refused cleanly if bad."""

    def __init__(self, registry: Registry, tokens: Sequence[str]) -> None:
        self._registry = registry
        self._tokens = tokens

    def handler(self) -> grpc.GenericRpcHandler:
        unary, registry = grpc.unary_unary_rpc_method_handler, self._registry
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            protocol.REPORT: unary(self._unary(pb.Batch, registry.report)),
            protocol.GET_COUNTS: unary(self._unary(pb.CountsRequest, registry.counts)),
            protocol.PUBLISH: unary(self._unary(pb.Status, registry.publish)),
            protocol.WATCH_ROUTES: grpc.unary_stream_rpc_method_handler(self._watch_routes),
        }
        return grpc.method_handlers_generic_handler(protocol.SERVICE, methods)

    def _unary(self, kind: type[M], answer: Callable[[M, float], Message]) -> Callable[..., Awaitable[bytes]]:
        async def handle(request: bytes, context: "grpc.aio.ServicerContext[bytes, bytes]") -> bytes:
            async with self._guard(context):
                return answer(kind.FromString(request), time.monotonic()).SerializeToString()

        return handle

    async def _watch_routes(
        self, request: bytes, context: "grpc.aio.ServicerContext[bytes, bytes]"
    ) -> AsyncIterator[bytes]:
        async with self._guard(context):
            app = self._registry.application(pb.Sender.FromString(request), time.monotonic())
        async with aclosing(app.routes.watch()) as plans:
            async for plan in plans:
                yield pb.Routes(plan=plan).SerializeToString()

    @asynccontextmanager
    async def _guard(self, context: "grpc.aio.ServicerContext[bytes, bytes]") -> AsyncIterator[None]:
        refused = self._registry.refused
        metadata = dict(context.invocation_metadata() or ())
        if not is_authorized(str(metadata.get("authorization", "")), self._tokens):
            refused["unauthenticated"] += 1
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, "the token is missing or wrong")
        try:
            yield
        except (DecodeError, MalformedError) as error:
            refused["malformed"] += 1
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        except OverLimitError as error:
            refused["over_limit"] += 1
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, str(error))
