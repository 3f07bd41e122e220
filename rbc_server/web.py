"""The live page, its data and the metrics. Everything is read-only."""

import time
from collections.abc import Sequence
from pathlib import Path

import msgspec
from prometheus_client import generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from rbc_server.access import is_authorized, is_loopback
from rbc_server.application import Application
from rbc_server.metrics import metrics_registry
from rbc_server.registry import Registry
from rbc_server.snapshot import snapshot
from robinhood._wire.otlp import to_otlp

_PAGE = Path(__file__).parent / "page"
_HEALTH_PATH = "/healthz"
_METRICS_TYPE = "text/plain; version=0.0.4"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def build_web_app(registry: Registry, tokens: Sequence[str], local_only: bool) -> Starlette:
    """`local_only` says that listening on loopback is all that protects the page."""

    async def guard(request: Request, call_next: RequestResponseEndpoint) -> Response:
        if request.scope["path"] == _HEALTH_PATH:
            return PlainTextResponse("ok\n")
        # Any web site can point a name of its own at 127.0.0.1, and then read from here through its visitor's browser.
        if local_only and not is_loopback(request.url.hostname or ""):
            return PlainTextResponse("Open this page as localhost, or start the server with --token-file.\n", 403)
        if not is_authorized(request.headers.get("authorization", ""), tokens):
            challenge = {"WWW-Authenticate": 'Basic realm="RobinHood"'}
            return PlainTextResponse("Give the token as the password, with any user name.\n", 401, challenge)
        response = await call_next(request)
        response.headers.update(_HEADERS)
        return response

    views = _Views(registry)
    routes = [
        Route("/", views.page),
        Route("/metrics", views.metrics),
        Route("/slow-requests.otlp.json", views.otlp),
        Route("/page/state.json", views.state),
        Route("/page/slow-requests.json", views.slow_requests),
        Mount("/page", StaticFiles(directory=_PAGE)),
    ]
    return Starlette(routes=routes, middleware=[Middleware(BaseHTTPMiddleware, dispatch=guard)])


class _Views:
    """All are coroutines, so that they run on the event loop that changes the registry, and need no lock."""

    def __init__(self, registry: Registry) -> None:
        self._apps = registry.apps
        self._metrics = metrics_registry(registry)

    async def page(self, request: Request) -> Response:
        return FileResponse(_PAGE / "index.html")

    async def metrics(self, request: Request) -> Response:
        return Response(generate_latest(self._metrics), media_type=_METRICS_TYPE)

    async def state(self, request: Request) -> Response:
        names = sorted(self._apps)
        app = self._apps.get(request.query_params.get("app") or next(iter(names), ""))
        return _json({"apps": names, "app": app and snapshot(app, time.monotonic())})

    async def slow_requests(self, request: Request) -> Response:
        found = self._app(request).slow_requests.timelines(request.query_params.get("backend"))
        return _json([{"server_id": server_id, "timeline": timeline} for server_id, timeline in found])

    async def otlp(self, request: Request) -> Response:
        app = self._app(request)
        found = app.slow_requests.timelines(request.query_params.get("backend"))
        response = _json(to_otlp([timeline for _, timeline in found], app.name))
        response.headers["Content-Disposition"] = 'attachment; filename="slow-requests.otlp.json"'
        return response

    def _app(self, request: Request) -> Application:
        name = request.query_params.get("app", "default")
        if name not in self._apps:
            raise HTTPException(404, f"No application called {name!r} reports here. Choose one with ?app=NAME.\n")
        return self._apps[name]


def _json(value: object) -> Response:
    return Response(msgspec.json.encode(value), media_type="application/json")
