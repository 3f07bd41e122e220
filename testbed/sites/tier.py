"""What the front end and the business logic share: a router, the link between the sites, and a count of their calls."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer
from msgspec import Struct, field
from starlette.requests import Request
from starlette.responses import Response

from loadgen.scenario import Scenario
from loadgen.site_settings import LOGIC, ROUTERS, SitesSettings
from robinhood._config import load_config
from robinhood._config.parsing import one_of
from robinhood._errors import ConfigError
from robinhood.routing import Replica, Router
from testbed.live.serving import json_response
from testbed.sites.baselines import LeastLoaded, Nearest, Redirect

T = TypeVar("T")

ScenarioArgument = Annotated[str, typer.Argument(help="A scenario with [sites]: its name or file.")]
ConfigOption = Annotated[Path, typer.Option(help="A robinhood.toml with this tier's [routing] table.")]
RouterOption = Annotated[str, typer.Option(help=f"One of {', '.join(ROUTERS)}.")]
ListenOption = Annotated[str, typer.Option(help="host:port for HTTP.")]


class Traffic(Struct):
    """One tier's calls to one component, since it started. GET /traffic has one of these for each."""

    # By the site that they went to. Retries count, and probes do not.
    calls: dict[str, int] = field(default_factory=dict)
    probes: int = 0
    # When the latest call was sent that failed at the caller's own site.
    last_failure_unix_s: float = 0.0


def sites_of(scenario: Scenario) -> SitesSettings:
    if scenario.sites is None:
        raise ConfigError(f"{scenario.name}: has no [sites] table")
    return scenario.sites


class Tier:
    def __init__(self, scenario: Scenario, config: Path, router: str) -> None:
        routing = load_config(config).routing
        if routing.site is None or not routing.components:
            raise ConfigError(f"{config}: needs a [routing] table with a site and components")
        self.site, self._one_way_s = routing.site, sites_of(scenario).round_trip_s / 2
        self.replicas = {
            component: [Replica(name, replica.site, replica.address) for name, replica in settings.replicas.items()]
            for component, settings in routing.components.items()
        }
        self._traffic = {component: Traffic() for component in self.replicas}
        self.router: Router | LeastLoaded | Redirect | Nearest
        match one_of("--router", router, ROUTERS):
            case "dealer":
                self.router = Router.from_config(config)
            case "least-loaded":
                self.router = LeastLoaded(self.replicas)
            case "redirect" if LOGIC in self.replicas:
                self.router = Redirect(self.replicas, self.site)
            case _:
                self.router = Nearest(self.replicas, self.site)

    async def call(self, component: str, send: Callable[[Replica], Awaitable[T]], read_only: bool) -> T:
        traffic, caller = self._traffic[component], asyncio.current_task()

        async def counted(replica: Replica) -> T:
            # Whichever the router, a probe is the one attempt that runs in a task of its own.
            if asyncio.current_task() is not caller:
                traffic.probes += 1
                return await self._over_link(replica, send)
            traffic.calls[replica.site] = traffic.calls.get(replica.site, 0) + 1
            sent_unix_s = time.time()
            try:
                return await self._over_link(replica, send)
            except Exception:
                if replica.site == self.site:
                    traffic.last_failure_unix_s = max(traffic.last_failure_unix_s, sent_unix_s)
                raise

        return await self.router.acall(component, counted, read_only=read_only)

    async def traffic(self, _: Request) -> Response:
        return json_response(self._traffic)

    async def _over_link(self, replica: Replica, send: Callable[[Replica], Awaitable[T]]) -> T:
        if replica.site == self.site:
            return await send(replica)
        await asyncio.sleep(self._one_way_s)
        try:
            return await send(replica)
        finally:
            await asyncio.sleep(self._one_way_s)
