"""Serves some of a scenario's backends: `python -m testbed.live.backend SCENARIO --backend NAME ...`."""

import zlib
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated, Any

import grpc
import msgspec
import typer
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from robinhood._errors import ConfigError, ServiceError, nearest
from testbed.live import protocol
from testbed.live.databases import Databases
from testbed.live.engines import MAX_ROWS, Engine
from testbed.live.processes import Processes
from testbed.live.quota import BurningQuota, Quota
from testbed.live.serving import Pulse, json_response, run_command, serve
from testbed.live.values import make_value
from testbed.scenarios import find_scenario


class Service:
    """One backend: its engine, behind its quota."""

    def __init__(self, engine: Engine, rows: int, quota: Quota) -> None:
        self.quota = quota
        self._engine, self._rows = engine, rows

    async def load(self, load: protocol.Load) -> list[bytes]:
        async with self.quota.turn(len(load.keys)) as is_served:
            if not is_served:
                return []
            rows = [zlib.crc32(key.encode()) % self._rows for key in load.keys]
            # On the event loop: handing this to a thread would cost more than the lookup itself.
            records = self._engine(rows)
        # Only now, or a long queue would hold all its answers in memory.
        return [make_value(load.backend, *item) for item in zip(load.keys, load.sizes_bytes, records, strict=True)]


def admin_app(services: Mapping[str, Service], listen: str, pulse: Pulse, databases: Processes) -> Starlette:
    """The admin routes. The gRPC server at `listen` lives as long as they do."""

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        server = _grpc_server(services, listen)
        await server.start()
        async with pulse.running():
            yield
        await server.stop(0)

    async def backends(request: Request) -> Response:
        if request.method == "PUT":
            try:
                _apply(services, msgspec.json.decode(await request.body(), type=dict[str, protocol.Change]))
            except (msgspec.DecodeError, ConfigError) as error:
                return json_response({"error": str(error)}, 400)
        return json_response({name: protocol.Change(s.quota.share, s.quota.delay_s) for name, s in services.items()})

    async def healthz(request: Request) -> Response:
        try:
            databases.check()
        except ServiceError as error:
            return Response(str(error), 503, media_type="text/plain")
        return await pulse.healthz(request)

    routes = [Route("/healthz", healthz), Route("/backends", backends, methods=["GET", "PUT"])]
    return Starlette(routes=routes, lifespan=lifespan)


def _apply(services: Mapping[str, Service], changes: Mapping[str, protocol.Change]) -> None:
    for name in changes:
        _require(name, services)
    for name, change in changes.items():
        quota = services[name].quota
        quota.share = change.quota or quota.share
        quota.delay_s = quota.delay_s if change.delay_s is None else change.delay_s


def _require(name: str, known: Mapping[str, object]) -> None:
    if name not in known:
        raise ConfigError(f"no backend {name!r} here; {nearest(name, known)}")


def _grpc_server(services: Mapping[str, Service], listen: str) -> grpc.aio.Server:
    decoder = msgspec.msgpack.Decoder(protocol.Load)

    async def handle(body: bytes, context: Any) -> bytes:
        try:
            load = decoder.decode(body)
            _require(load.backend, services)
        except (msgspec.DecodeError, ConfigError) as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        return msgspec.msgpack.encode(await services[load.backend].load(load))

    methods: dict[str, Any] = {protocol.METHOD: grpc.unary_unary_rpc_method_handler(handle)}
    # gRPC would otherwise share a port that is taken, and split the calls with a stranger.
    server = grpc.aio.server(options=[("grpc.so_reuseport", 0)])
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(protocol.SERVICE, methods)])
    server.add_insecure_port(listen)
    return server


def main(
    scenario: Annotated[str, typer.Argument(help="A scenario's name or file.")],
    backend: Annotated[list[str] | None, typer.Option(help="One to serve; repeat it for more. Default: all.")] = None,
    listen: Annotated[str, typer.Option(help="host:port for loads, over gRPC.")] = "127.0.0.1:7500",
    admin: Annotated[str, typer.Option(help="host:port for /healthz and /backends.")] = "127.0.0.1:7501",
    scratch: Annotated[Path, typer.Option(help="Where the databases' temporary folder goes.")] = Path("/tmp"),
    logs: Annotated[Path | None, typer.Option(help="Where to keep the databases' logs.")] = None,
    seed: int = 1,
    builtin: Annotated[bool, typer.Option(help="Use a dictionary and SQLite, not Redis and MariaDB.")] = False,
    burn: Annotated[bool, typer.Option(help="Spend loads' work as CPU time, so that CPU limits bite.")] = False,
) -> None:
    """Serve backends of a scenario until SIGTERM."""
    settings = find_scenario(scenario)
    with Processes(logs, scratch) as processes:
        databases, services = Databases(processes, builtin), {}
        for name in dict.fromkeys(backend or settings.backends):
            _require(name, settings.backends)
            own = settings.backends[name]
            rows = min(own.keys, MAX_ROWS)
            engine = databases.engine(own.kind, list(settings.backends).index(name), rows)
            services[name] = Service(engine, rows, (BurningQuota if burn else Quota)(own, (seed, name)))
        serve(admin_app(services, listen, Pulse(settings.slo_s), processes), admin)


if __name__ == "__main__":
    run_command(main)
