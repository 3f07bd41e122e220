"""A site's front end: `python -m testbed.sites.front SCENARIO --config robinhood.toml --router NAME`.

It passes each request, through a router, to either site's business logic.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import httpx
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from loadgen.scenario import Scenario
from loadgen.site_settings import LOGIC
from robinhood.routing import Replica
from testbed.live.app_server import MAX_BODY_BYTES
from testbed.live.serving import Pulse, json_response, run_command, serve
from testbed.scenarios import find_scenario
from testbed.sites.baselines import Redirect
from testbed.sites.tier import ConfigOption, ListenOption, RouterOption, ScenarioArgument, Tier

_ASK_CAPACITY_EVERY_S = 1.0


class Front:
    def __init__(self, scenario: Scenario, config: Path, router: str) -> None:
        self._tier = Tier(scenario, config, router)
        self._pulse = Pulse(scenario.slo_s)
        self._read_only = not any(backend.writes for backend in scenario.backends.values())
        # Every call has a pool of one connection, because the time that httpx spends on a pool grows with its square.
        self._idle: dict[Replica, list[httpx.AsyncHTTPTransport]] = {
            replica: [] for replica in self._tier.replicas[LOGIC]
        }
        self._tls = httpx.create_ssl_context(verify=False)

    def asgi(self) -> Starlette:
        routes = [
            Route("/request", self._forward, methods=["POST"]),
            Route("/traffic", self._tier.traffic),
            Route("/healthz", self._pulse.healthz),
        ]
        return Starlette(routes=routes, lifespan=self._lifespan)

    @asynccontextmanager
    async def _lifespan(self, _: Starlette) -> AsyncIterator[None]:
        for replica in self._idle:
            while not await self._is_healthy(replica):
                await asyncio.sleep(0.1)
        asking = asyncio.create_task(self._keep_asking_capacity())
        async with self._pulse.running():
            yield
        asking.cancel()

    async def _forward(self, request: Request) -> Response:
        if int(request.headers.get("Content-Length", MAX_BODY_BYTES + 1)) > MAX_BODY_BYTES:
            return json_response({"error": f"a request states its length, of at most {MAX_BODY_BYTES:,} bytes"}, 413)
        body = await request.body()
        try:
            answer = await self._tier.call(LOGIC, lambda to: self._send(to, "POST", "/request", body), self._read_only)
        except httpx.HTTPError as error:
            return json_response({"error": f"the business logic failed: {error!r}"}, 502)
        return Response(answer.content, answer.status_code, media_type="application/json")

    async def _send(self, replica: Replica, method: str, path: str, body: bytes = b"") -> httpx.Response:
        idle = self._idle[replica]
        transport = idle.pop() if idle else httpx.AsyncHTTPTransport(self._tls)
        request = httpx.Request(method, f"http://{replica.address}{path}", content=body)
        try:
            answer = await transport.handle_async_request(request)
            await answer.aread()
        finally:
            idle.append(transport)
        if answer.status_code == httpx.codes.BAD_GATEWAY:
            raise httpx.HTTPStatusError(answer.text, request=request, response=answer)
        return answer

    async def _is_healthy(self, replica: Replica) -> bool:
        with suppress(httpx.HTTPError):
            return (await self._send(replica, "GET", "/healthz")).is_success
        return False

    async def _keep_asking_capacity(self) -> None:
        router = self._tier.router
        other = next(replica for replica in self._idle if replica.site != self._tier.site)
        while isinstance(router, Redirect):
            with suppress(httpx.HTTPError):
                router.capacity_per_s = (await self._send(other, "GET", "/capacity")).json()
            await asyncio.sleep(_ASK_CAPACITY_EVERY_S)


def main(
    scenario: ScenarioArgument,
    config: ConfigOption,
    router: RouterOption = "dealer",
    listen: ListenOption = "127.0.0.1:8080",
) -> None:
    """Forward requests until SIGTERM. It starts to listen once it has reached both sites' business logic."""
    serve(Front(find_scenario(scenario), config, router).asgi(), listen)


if __name__ == "__main__":
    run_command(main)
