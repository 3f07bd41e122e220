"""The gRPC face of the registry."""

import time
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from rbc_server.access import is_authorized
from rbc_server.checks import MalformedError, OverLimitError
from rbc_server.registry import Registry
from robinhood._rpc import protocol
from robinhood._rpc import rbc_pb2 as pb

_Context = grpc.aio.ServicerContext[bytes, bytes]

_REFUSALS = (DecodeError, MalformedError, OverLimitError)


class Service:
    """Handlers take bytes, so that a message is parsed only after its sender is known, and refused cleanly if bad."""

    def __init__(self, registry: Registry, tokens: Sequence[str]) -> None:
        self._registry = registry
        self._tokens = tokens

    def handler(self) -> grpc.GenericRpcHandler:
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            protocol.REPORT: grpc.stream_stream_rpc_method_handler(self._report),
            protocol.GET_COUNTS: grpc.unary_unary_rpc_method_handler(self._get_counts),
            protocol.WATCH_ROUTES: grpc.unary_stream_rpc_method_handler(self._watch_routes),
        }
        return grpc.method_handlers_generic_handler(protocol.SERVICE, methods)

    async def _report(self, _: AsyncIterator[bytes], context: _Context) -> None:
        await self._authenticate(context)
        while (receipt := self._receive(await context.read())) is not None:
            await context.write(receipt.SerializeToString())

    def _receive(self, encoded: object) -> pb.Receipt | None:
        """None at the end of the stream. Iterating over it would keep every controller's last batch in memory."""
        if not isinstance(encoded, bytes):
            return None
        try:
            update = pb.Update.FromString(encoded)
            if update.HasField("status"):
                return self._registry.publish(update.status, time.monotonic())
            if update.HasField("batch"):
                return self._registry.report(update.batch, time.monotonic())
            raise MalformedError("this server knows no such update; it may be of an older release")
        except _REFUSALS as error:
            self._count_refusal(error)
            return pb.Receipt(refusal=str(error))

    async def _get_counts(self, request: bytes, context: _Context) -> bytes:
        await self._authenticate(context)
        try:
            return self._registry.counts(pb.CountsRequest.FromString(request), time.monotonic()).SerializeToString()
        except _REFUSALS as error:
            await context.abort(self._count_refusal(error), str(error))

    async def _watch_routes(self, request: bytes, context: _Context) -> AsyncIterator[bytes]:
        await self._authenticate(context)
        try:
            app = self._registry.application(pb.Sender.FromString(request), time.monotonic())
        except _REFUSALS as error:
            await context.abort(self._count_refusal(error), str(error))
        async with aclosing(app.routes.watch()) as plans:
            async for plan in plans:
                yield pb.Routes(plan=plan).SerializeToString()

    async def _authenticate(self, context: _Context) -> None:
        metadata = dict(context.invocation_metadata() or ())
        if not is_authorized(str(metadata.get("authorization", "")), self._tokens):
            self._registry.refused["unauthenticated"] += 1
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, "the token is missing or wrong")

    def _count_refusal(self, error: Exception) -> grpc.StatusCode:
        over_limit = isinstance(error, OverLimitError)
        self._registry.refused["over_limit" if over_limit else "malformed"] += 1
        return grpc.StatusCode.RESOURCE_EXHAUSTED if over_limit else grpc.StatusCode.INVALID_ARGUMENT
