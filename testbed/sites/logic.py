"""A site's business logic: `python -m testbed.sites.logic SCENARIO --config robinhood.toml --router NAME`.

It is the testbed's app server, cache and all, whose loads go through a router to either site's backends.
"""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

import grpc
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response

from loadgen.scenario import Scenario
from loadgen.stream import Stages
from testbed.live import protocol
from testbed.live.app_server import AppServer
from testbed.live.serving import json_response, run_command, serve
from testbed.scenarios import find_scenario
from testbed.sites.tier import ConfigOption, ListenOption, RouterOption, ScenarioArgument, Tier

# A backend whose workers are busier than this has a queue.
_KNEE = 0.85
# The work that a request takes is averaged over about this many.
_RECENT_REQUESTS = 500


class Logic(AppServer):
    def __init__(self, scenario: Scenario, config: Path, router: str) -> None:
        super().__init__(scenario, config, addresses={})
        self._tier = Tier(scenario, config, router)
        self._methods: dict[str, Any] = {}
        self._requests = 0.0
        self._work_s = dict.fromkeys(scenario.backends, 0.0)

    def asgi(self) -> Starlette:
        app = super().asgi()
        app.add_route("/traffic", self._tier.traffic)
        app.add_route("/capacity", self._capacity)
        return app

    @asynccontextmanager
    async def _lifespan(self, app: Starlette) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for address in {replica.address for replicas in self._tier.replicas.values() for replica in replicas}:
                channel = await stack.enter_async_context(grpc.aio.insecure_channel(address, protocol.CHANNEL_OPTIONS))
                await channel.channel_ready()
                self._methods[address] = protocol.load_method(channel)
            self._calls = {backend: partial(self._load, backend) for backend in self._scenario.backends}
            await stack.enter_async_context(super()._lifespan(app))
            yield

    async def _load(self, backend: str, load: protocol.Load) -> Any:
        settings = self._scenario.backends[backend]
        self._work_s[backend] += settings.load_time_s + settings.key_time_s * len(load.keys)
        return await self._tier.call(backend, lambda replica: self._methods[replica.address](load), not settings.writes)

    async def _answer(self, stages: Stages, name: str) -> Response:
        self._requests += 1
        if self._requests >= 2 * _RECENT_REQUESTS:
            self._requests /= 2
            self._work_s = {backend: work_s / 2 for backend, work_s in self._work_s.items()}
        return await super()._answer(stages, name)

    async def _capacity(self, _: Request) -> Response:
        """The requests a second that this site's tightest backend can carry when healthy. Only `redirect` asks."""
        backends = self._scenario.backends
        rates = (_KNEE * backends[name].workers * self._requests / work for name, work in self._work_s.items() if work)
        return json_response(min(rates, default=0.0))


def main(
    scenario: ScenarioArgument,
    config: ConfigOption,
    router: RouterOption = "dealer",
    listen: ListenOption = "127.0.0.1:8000",
) -> None:
    """Serve a scenario's requests until SIGTERM. It starts to listen once it has reached both sites' backends."""
    serve(Logic(find_scenario(scenario), config, router).asgi(), listen)


if __name__ == "__main__":
    run_command(main)
