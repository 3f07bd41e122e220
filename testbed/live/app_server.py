"""An app server: `python -m testbed.live.app_server SCENARIO --config robinhood.toml --backend NAME=HOST:PORT ...`.

It uses the cache through the library's public API alone, and checks every value, cached or loaded, against its key.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import grpc
import typer
from msgspec.structs import replace
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from loadgen.scaling import changed
from loadgen.scenario import Scenario
from loadgen.stream import Batch, Op, Stages
from loadgen.trace import parse_request
from loadgen.workload import Generated
from robinhood import AsyncCache
from robinhood._errors import ConfigError, nearest
from testbed.live import protocol
from testbed.live.serving import Pulse, json_response, run_command, serve
from testbed.live.values import is_value_of
from testbed.scenarios import find_scenario

MAX_BODY_BYTES = 4 * 2**20


class _ShedError(Exception):
    """Raised by a loader, so that nothing is cached and an expired value stays."""


class _Part:
    """One backend's part in a stage. Its misses, uncacheable queries and writes make a single load."""

    def __init__(self, name: str, batch: Batch, call: Any) -> None:
        self.name, self._call = name, call
        self._sizes_bytes = dict(zip(batch.keys, batch.sizes_bytes, strict=True))
        queries = list(dict.fromkeys(zip(batch.keys, batch.ops, strict=True)))
        self.reads = [key for key, op in queries if op == Op.READ]
        self.writes = [key for key, op in queries if op == Op.WRITE]
        self.direct = [key for key, op in queries if op != Op.READ]
        self.values: dict[str, object] = {}
        # The load that has taken the direct queries along may be one in the background.
        self.direct_ended = asyncio.Event()
        # False if a shed load has left it without some of its values.
        self.is_whole = True

    async def load(self, missing: list[str]) -> dict[str, bytes]:
        direct, self.direct = self.direct, []
        keys = [*missing, *direct]
        try:
            values = await self._call(protocol.Load(self.name, keys, [self._sizes_bytes[key] for key in keys]))
        finally:
            if direct:
                self.direct_ended.set()
        if not values:
            self.is_whole = False
            raise _ShedError
        self.values.update(zip(direct, values[len(missing) :], strict=True))
        return dict(zip(missing, values, strict=False))

    def wrong_keys(self) -> list[str]:
        keys = self._sizes_bytes if self.is_whole else self.values
        return [key for key in keys if not is_value_of(self.name, key, self.values.get(key))]


class AppServer:
    def __init__(self, scenario: Scenario, config: Path, addresses: Mapping[str, str]) -> None:
        self._scenario, self._config, self._addresses = scenario, config, addresses
        self._pulse = Pulse(scenario.slo_s)
        self._types = Generated(scenario).types
        self._streams: dict[int, Iterator[Stages]] = {}
        self._calls: dict[str, Any] = {}

    def asgi(self) -> Starlette:
        routes = [
            Route("/request", self._post_request, methods=["POST"]),
            Route("/types", self._list_types),
            Route("/types/{number:int}", self._get_type),
            Route("/healthz", self._pulse.healthz),
        ]
        return Starlette(routes=routes, lifespan=self._lifespan)

    @asynccontextmanager
    async def _lifespan(self, _: Starlette) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for address in set(self._addresses.values()):
                channel = await stack.enter_async_context(grpc.aio.insecure_channel(address, protocol.CHANNEL_OPTIONS))
                await channel.channel_ready()
                names = [name for name in self._addresses if self._addresses[name] == address]
                self._calls |= dict.fromkeys(names, protocol.load_method(channel))
            self._cache = AsyncCache.from_config(self._config)
            stack.push_async_callback(self._cache.close)
            await stack.enter_async_context(self._pulse.running())
            yield

    async def _post_request(self, request: Request) -> Response:
        body = bytearray()
        async for piece in request.stream():
            body += piece
            if len(body) > MAX_BODY_BYTES:
                return json_response({"error": f"a request is at most {MAX_BODY_BYTES:,} bytes"}, 413)
        try:
            stages = parse_request(bytes(body))
            self._check(stages)
        except ValueError as error:
            return json_response({"error": str(error)}, 400)
        return await self._answer(stages, "request")

    async def _list_types(self, _: Request) -> Response:
        shares = enumerate(self._types.shares.tolist())
        return json_response([{"type": n, "share": share, "backends": self._backends_of(n)} for n, share in shares])

    async def _get_type(self, request: Request) -> Response:
        number, types = request.path_params["number"], len(self._types.shares)
        if number >= types:
            return json_response({"error": f"the request types are 0 to {types - 1}"}, 404)
        if number not in self._streams:
            self._streams[number] = _requests_to(self._scenario, self._backends_of(number))
        return await self._answer(next(self._streams[number]), f"type {number}")

    def _backends_of(self, number: int) -> list[str]:
        return [name for name, used in zip(self._scenario.backends, self._types.uses[number], strict=True) if used]

    def _check(self, stages: Stages) -> None:
        batches = [item for stage in stages for item in stage.items()]
        for name, batch in batches:
            if name not in self._calls:
                raise ValueError(f"no backend {name!r}; {nearest(name, self._calls)}")
            if len(batch.keys) > protocol.MAX_LOAD_KEYS:
                raise ValueError(f"a batch has at most {protocol.MAX_LOAD_KEYS:,} keys")
        if sum(sum(batch.sizes_bytes) for _, batch in batches) > protocol.MAX_LOAD_BYTES:
            raise ValueError(f"a request's values are at most {protocol.MAX_LOAD_BYTES:,} bytes in all")

    async def _answer(self, stages: Stages, name: str) -> Response:
        parts: list[_Part] = []
        try:
            async with self._cache.request(name):
                for stage in stages:
                    parts += await self._run_stage(stage)
        except grpc.aio.AioRpcError as error:
            return json_response({"error": f"a backend failed: {error.details()}"}, 502)
        if wrong := [key for part in parts for key in part.wrong_keys()]:
            self._pulse.wrong_values += len(wrong)
            return json_response({"error": f"the values of these keys were wrong: {wrong}"}, 500)
        return json_response({"values": sum(len(part.values) for part in parts)})

    async def _run_stage(self, stage: Mapping[str, Batch]) -> list[_Part]:
        parts = [_Part(name, batch, self._calls[name]) for name, batch in stage.items()]
        cached = self._read([part for part in parts if not part.direct])
        mixed: list[Awaitable[None]] = [self._read_and_call(part) for part in parts if part.direct]
        await (asyncio.gather(cached, *mixed) if mixed else cached)
        return parts

    async def _read(self, parts: list[_Part]) -> None:
        queries = [self._cache.backend(part.name).query(part.reads, part.load) for part in parts]
        try:
            for part, values in zip(parts, await self._cache.gather(*queries), strict=True):
                part.values.update(values)
        except _ShedError:
            for part in parts:
                part.is_whole = False

    async def _read_and_call(self, part: _Part) -> None:
        backend = self._cache.backend(part.name)
        await self._read([part])
        # With no miss, there was no load for the other queries to join.
        if not part.direct_ended.is_set():
            with suppress(_ShedError), backend.timed():
                await (part.load([]) if part.direct else part.direct_ended.wait())
        await backend.delete_many(part.writes)


def _requests_to(scenario: Scenario, names: list[str]) -> Iterator[Stages]:
    """Endless requests that use exactly these backends, with the scenario's keys."""
    backends = {name: replace(scenario.backends[name], requests=1.0, fan_out=None) for name in names}
    workload = Generated(changed(scenario, backends=backends, spikes=(), walks=()))
    return (request.stages for seed in count() for request in workload.requests(seed))


def main(
    scenario: Annotated[str, typer.Argument(help="A scenario's name or file.")],
    config: Annotated[Path, typer.Option(help="The robinhood.toml that its controller reads too.")],
    backend: Annotated[list[str] | None, typer.Option(help="NAME=host:port; repeat it for more.")] = None,
    backends: Annotated[str, typer.Option(help="host:port of those not named.")] = "127.0.0.1:7500",
    listen: Annotated[str, typer.Option(help="host:port for HTTP.")] = "127.0.0.1:8000",
) -> None:
    """Serve a scenario's requests until SIGTERM. It starts to listen once it has reached every backend."""
    settings = find_scenario(scenario)
    addresses = dict.fromkeys(settings.backends, backends)
    for name, _, address in (text.rpartition("=") for text in backend or ()):
        if name not in addresses:
            raise ConfigError(f"--backend: no backend {name!r}; {nearest(name, addresses)}")
        addresses[name] = address
    serve(AppServer(settings, config, addresses).asgi(), listen)


if __name__ == "__main__":
    run_command(main)
