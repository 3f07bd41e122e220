"""Run the gRPC service and the page on one event loop, until a signal says to stop."""

import asyncio
import contextlib
import gc
import signal
import socket
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

import grpc
import structlog
import uvicorn
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from msgspec import Struct

from rbc_server.access import is_loopback
from rbc_server.registry import Registry
from rbc_server.service import Service
from rbc_server.web import build_web_app
from robinhood._config.control import SecurityConfig
from robinhood._config.names import bindable_host
from robinhood._errors import ConfigError, ServiceError
from robinhood._rpc import protocol
from robinhood._rpc.credentials import Credentials, read_credentials

_REVIEW_S, _REPLAN_S, _HISTORY_S = 0.25, 0.1, 1.0
_GRACE_S = 1
_GRPC_OPTIONS = [
    # By default gRPC lets a second server bind the same port, and each would then count a part of the fleet.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", protocol.MAX_MESSAGE_BYTES),
    ("grpc.max_concurrent_streams", 128),
    ("grpc.http2.min_ping_interval_without_data_ms", protocol.KEEPALIVE_MS // 2),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.keepalive_time_ms", 6 * protocol.KEEPALIVE_MS),
]

WhileListening = Callable[[str, str], contextlib.AbstractAsyncContextManager[None]]

_log = structlog.get_logger()


class Options(Struct, frozen=True):
    listen: tuple[str, int]
    http: tuple[str, int]
    security: SecurityConfig
    allow_unauthenticated: bool
    max_apps: int
    max_rate: float
    http_flag: str = "--http"


class _WebServer(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """`serve` handles the signals, for both servers."""
        yield


async def serve(options: Options, while_listening: WhileListening | None = None) -> None:
    """`while_listening` is given the gRPC address and the page's URL, in place of the log."""
    if options.security.ca_file is not None and options.security.cert_file is None:
        raise ConfigError("--ca-file turns on mutual TLS, so the server needs --cert-file and --key-file as well")
    credentials = read_credentials(options.security)
    authenticates = bool(credentials.tokens) or credentials.ca_pem is not None
    guarded = authenticates or options.allow_unauthenticated
    # gRPC binds its own socket, but would not say why it cannot.
    with _bind("--listen", options.listen, guarded) as probe:
        grpc_address = _address(probe)
        exposed = not is_loopback(probe.getsockname()[0])
        # On port 0 the page must not be given the port that was found for gRPC.
        http_socket = _bind(options.http_flag, options.http, guarded)
    if exposed and credentials.cert_pem is None:
        _log.warning("not_encrypted", hint="anybody on the network path can read the traffic; see --cert-file")

    registry = Registry(options.max_apps, options.max_rate)
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    web = _web_server(registry, options.security, credentials, local_only=not guarded)
    async with _grpc_server(registry, grpc_address, credentials), asyncio.TaskGroup() as tasks:
        tasks.create_task(web.serve([http_socket]))
        chores = [tasks.create_task(_repeat(registry, period_s, chore)) for period_s, chore in _CHORES]
        scheme = "http" if credentials.cert_pem is None else "https"
        async with (while_listening or _log_listening)(grpc_address, f"{scheme}://{_address(http_socket)}/"):
            # Or every full collection would walk the libraries' objects too, and hold up all calls meanwhile.
            gc.freeze()
            await stopping.wait()
        web.should_exit = True
        for task in chores:
            task.cancel()
    _log.info("stopped")


@contextlib.asynccontextmanager
async def _log_listening(grpc_address: str, page: str) -> AsyncIterator[None]:
    _log.info("listening", grpc=grpc_address, page=page)
    yield


def _bind(flag: str, address: tuple[str, int], guarded: bool) -> socket.socket:
    host, port = address
    try:
        # One address only, IPv4 first. Given a name with two, gRPC is content to bind whichever is free.
        family, _, _, _, resolved = min(socket.getaddrinfo(bindable_host(host), port, type=socket.SOCK_STREAM))
        if not guarded and not is_loopback(str(resolved[0])):
            raise ConfigError(
                f"{flag} {host} is open to other machines, and nothing checks who calls. Give --token-file, or "
                "--ca-file for mutual TLS, or pass --allow-unauthenticated"
            )
        return socket.create_server(resolved, family=family, dualstack_ipv6=resolved[0] == "::")
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ServiceError(f"cannot listen on {host}:{port}: {reason}. Choose another address with {flag}") from None


def _address(bound: socket.socket) -> str:
    host, port = bound.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@contextlib.asynccontextmanager
async def _grpc_server(registry: Registry, address: str, credentials: Credentials) -> AsyncIterator[None]:
    server = grpc.aio.server(handlers=[Service(registry, credentials.tokens).handler()], options=_GRPC_OPTIONS)
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    await checks.set(protocol.SERVICE, health_pb2.HealthCheckResponse.SERVING)
    try:
        if credentials.cert_pem is None or credentials.key_pem is None:
            server.add_insecure_port(address)
        else:
            identity, mutual = [(credentials.key_pem, credentials.cert_pem)], credentials.ca_pem is not None
            server.add_secure_port(address, grpc.ssl_server_credentials(identity, credentials.ca_pem, mutual))
    except RuntimeError:
        raise ServiceError(f"cannot listen on {address}. Choose another address with --listen") from None
    await server.start()
    try:
        yield
    finally:
        await checks.enter_graceful_shutdown()
        await server.stop(_GRACE_S)


def _web_server(registry: Registry, files: SecurityConfig, credentials: Credentials, local_only: bool) -> _WebServer:
    config = uvicorn.Config(
        build_web_app(registry, credentials.tokens, local_only),
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=_GRACE_S,
        ssl_certfile=files.cert_file,
        ssl_keyfile=files.key_file,
        ssl_ca_certs=files.ca_file,
        ssl_cert_reqs=ssl.CERT_NONE if files.ca_file is None else ssl.CERT_REQUIRED,
    )
    return _WebServer(config)


async def _review(registry: Registry) -> None:
    registry.review(time.monotonic())


async def _replan(registry: Registry) -> None:
    plans = [app.routes.replan(time.monotonic()) for app in registry.apps.values()]
    # Wait for all of them even if one fails, or the next turn would enter a coordinator that is still at work.
    for outcome in await asyncio.gather(*plans, return_exceptions=True):
        if outcome is not None:
            raise outcome


async def _record_history(registry: Registry) -> None:
    for app in list(registry.apps.values()):
        app.record_history(time.monotonic())
        # Counting a full ring takes milliseconds, and calls should not wait for every application's.
        await asyncio.sleep(0)


_CHORES = [(_REVIEW_S, _review), (_REPLAN_S, _replan), (_HISTORY_S, _record_history)]


async def _repeat(registry: Registry, period_s: float, chore: Callable[[Registry], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(period_s)
        try:
            await chore(registry)
        except Exception:
            # What one application sent must not stop the server for the others.
            _log.exception("chore_failed", chore=chore.__name__)
