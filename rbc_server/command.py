"""`robinhood rbc-server` and `robinhood page`."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

import typer

from robinhood._cli.target import DEFAULT_CONFIG, App, ConfigFile, find_config
from robinhood._errors import ConfigError

_MAX_PORT = 65535
_MAX_RATE = 200_000


def _file(text: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar="FILE", help=text)
    return option


def rbc_server(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where controllers connect.")] = "127.0.0.1:7400",
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="The page and /metrics. By default, the port after that of --listen."),
    ] = None,
    token_file: Annotated[str | None, _file("Require one of the tokens in this file, which has one a line.")] = None,
    cert_file: Annotated[str | None, _file("Serve TLS with this certificate.")] = None,
    key_file: Annotated[str | None, _file("The certificate's key.")] = None,
    ca_file: Annotated[str | None, _file("Require a client certificate from this authority (mutual TLS).")] = None,
    allow_unauthenticated: Annotated[
        bool, typer.Option("--allow-unauthenticated", help="Listen beyond loopback with no token and no mutual TLS.")
    ] = False,
    max_rate: Annotated[
        int, typer.Option(min=100, help="Reports a second above which an application's requests are sampled.")
    ] = _MAX_RATE,
    max_apps: Annotated[int, typer.Option(min=1, help="How many applications may report here.")] = 32,
) -> None:
    """Count which backends block the fleet's slow requests, and serve a live page and metrics."""
    import asyncio

    from rbc_server.server import Options, serve
    from robinhood._config.control import SecurityConfig
    from robinhood._control.logs import configure_service_logging

    host, port = _host_port("--listen", listen)
    next_port = port + 1 if 0 < port < _MAX_PORT else 0
    options = Options(
        listen=(host, port),
        http=(host, next_port) if http is None else _host_port("--http", http),
        security=SecurityConfig(token_file=token_file, ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        allow_unauthenticated=allow_unauthenticated,
        max_apps=max_apps,
        max_rate=max_rate,
    )
    configure_service_logging()
    asyncio.run(serve(options))


def page(
    config: ConfigFile = DEFAULT_CONFIG,
    app: App = None,
    port: Annotated[int, typer.Option(min=0, max=_MAX_PORT, help="On loopback. Zero takes a free one.")] = 7401,
) -> None:
    """Serve the live page for this host's cache, which needs no `rbc_server` setting and no restart."""
    import asyncio
    import logging

    import structlog

    from rbc_server.server import Options, serve
    from rbc_server.watcher import watch
    from robinhood._config.control import SecurityConfig
    from robinhood._control.status_client import fetch_status

    settings = find_config(config, app)
    status = fetch_status(settings)

    @asynccontextmanager
    async def watching(grpc_address: str, url: str) -> AsyncIterator[None]:
        client = watch(settings, status, grpc_address)
        print(f"The live page of app {status.app!r} is at {url}. Ctrl-C stops it.", flush=True)
        yield
        await asyncio.to_thread(client.close)

    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING))
    options = Options(
        listen=("127.0.0.1", 0),
        http=("127.0.0.1", port),
        security=SecurityConfig(),
        allow_unauthenticated=False,
        max_apps=1,
        max_rate=_MAX_RATE,
        http_flag="--port",
    )
    asyncio.run(serve(options, watching))


def _host_port(flag: str, text: str) -> tuple[str, int]:
    from robinhood._config.names import split_host_port

    try:
        return split_host_port(text)
    except ValueError as error:
        raise ConfigError(f"{flag}: {error}") from None
