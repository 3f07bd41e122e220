"""ASGI middleware, for FastAPI, Starlette and the like."""

from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from robinhood import AsyncCache, Cache
from robinhood.integrations._responses import describe

__all__ = ["RobinHoodMiddleware"]

_Message = MutableMapping[str, Any]
_Receive = Callable[[], Awaitable[_Message]]
_Send = Callable[[_Message], Awaitable[None]]


class RobinHoodMiddleware:
    """Reports each HTTP request, up to the start of its response: streamed bodies and background tasks do not count."""

    def __init__(self, app: Callable[..., Awaitable[None]], cache: Cache | AsyncCache) -> None:
        self._app, self._cache = app, cache

    async def __call__(self, scope: _Message, receive: _Receive, send: _Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        with self._cache.request() as request:

            def finish(status: int) -> None:
                # Starlette leaves the route that matched in the scope.
                describe(request, scope.get("method"), getattr(scope.get("route"), "path", None), status)
                request._finish()

            async def watch(message: _Message) -> None:
                if message["type"] == "http.response.start":
                    finish(message["status"])
                await send(message)

            try:
                await self._app(scope, receive, watch)
            except Exception:
                finish(500)
                raise
