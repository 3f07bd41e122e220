"""What the testbed's HTTP services share: how they are served, and how they watch their own health."""

import asyncio
import gc
import resource
import signal
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import msgspec
import typer
import uvicorn
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp

from robinhood._config.names import split_host_port
from robinhood._errors import ConfigError, RobinHoodError
from testbed.live.deployment import Vitals
from testbed.live.validity import late_s, machine_ticks

_HEARTBEAT_S = 0.02
_OPEN_FILES = 16_384


def run_command(command: Callable[..., None]) -> None:
    """The `main` of a service: a Typer command whose expected errors are printed without a traceback."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(command)
    # So that `with` blocks still end. uvicorn raises the signal again once it has shut down.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        app()
    except RobinHoodError as error:
        sys.exit(f"error: {error}")


def serve(app: ASGIApp, listen: str) -> None:
    """Serve until SIGTERM or SIGINT."""
    try:
        host, port = split_host_port(listen)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    # An open-loop generator opens a connection for every request that is waiting.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    # A full collection over everything that was imported would show in the P99.
    gc.freeze()
    uvicorn.run(
        app,
        # asyncio takes `::` for IPv6 alone, and no host for both families.
        host="" if host == "::" else host,
        port=port,
        lifespan="on",
        log_level="warning",
        access_log=False,
        backlog=4096,
        timeout_keep_alive=3600,
        timeout_graceful_shutdown=1,
    )


def json_response(document: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(document), status, media_type="application/json")


class Pulse:
    """Measures how long the event loop was held up, so that a slow testbed is not taken for a slow backend."""

    def __init__(self, slo_s: float) -> None:
        self._late_s = late_s(slo_s)
        self._stalled_s = 0.0
        self.wrong_values = 0

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        beating = asyncio.create_task(self._beat())
        try:
            yield
        finally:
            beating.cancel()

    async def healthz(self, _: Request) -> Response:
        return json_response(Vitals(time.process_time(), self._stalled_s, self.wrong_values, machine_ticks()))

    async def _beat(self) -> None:
        while True:
            due_s = time.monotonic() + _HEARTBEAT_S
            await asyncio.sleep(_HEARTBEAT_S)
            self._stalled_s += max(0.0, time.monotonic() - due_s - self._late_s)
