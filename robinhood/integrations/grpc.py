"""Server interceptors that report gRPC calls as requests.

A call with one response is timed until its handler returns. Streams of responses are passed through unreported.
"""

import inspect
from collections.abc import Awaitable, Callable
from functools import update_wrapper
from typing import Any

import grpc

from robinhood import AsyncCache, Cache

__all__ = ["AsyncRobinHoodInterceptor", "RobinHoodInterceptor"]


class RobinHoodInterceptor(grpc.ServerInterceptor):
    """For `grpc.server(..., interceptors=[...])`."""

    def __init__(self, cache: Cache | AsyncCache) -> None:
        self._cache = cache

    def intercept_service(self, continuation: Callable[[Any], Any], handler_call_details: Any) -> Any:
        return _reported(self._cache, continuation(handler_call_details), handler_call_details.method)


class AsyncRobinHoodInterceptor(grpc.aio.ServerInterceptor):
    """For `grpc.aio.server(interceptors=[...])`."""

    def __init__(self, cache: Cache | AsyncCache) -> None:
        self._cache = cache

    async def intercept_service(self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any) -> Any:
        return _reported(self._cache, await continuation(handler_call_details), handler_call_details.method)


def _reported(cache: Cache | AsyncCache, handler: Any, method: str) -> Any:
    if handler is None or handler.response_streaming:
        return handler
    handle = handler.stream_unary if handler.request_streaming else handler.unary_unary

    def blocking(request: object, context: object) -> Any:
        with cache.request(method):
            return handle(request, context)

    async def awaited(request: object, context: object) -> Any:
        with cache.request(method):
            return await handle(request, context)

    make = grpc.stream_unary_rpc_method_handler if handler.request_streaming else grpc.unary_unary_rpc_method_handler
    # gRPC reads attributes of a handler, such as its own thread pool.
    wrapper = update_wrapper(awaited if inspect.iscoroutinefunction(handle) else blocking, handle)
    return make(wrapper, handler.request_deserializer, handler.response_serializer)
