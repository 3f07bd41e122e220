"""A scenario's `[sites]` table, which runs it on two sites with a router between the tiers.

Each site has a front end, business logic with a cache, and a replica of every backend. The users are split evenly.
"""

from collections.abc import Collection
from typing import Annotated

from msgspec import field

from robinhood._allocation.policies import DEFAULT_POLICY
from robinhood._config.names import Name
from robinhood._config.parsing import Settings, choose
from robinhood._config.schema import parse_policy
from robinhood._errors import nearest
from robinhood._units import Duration

ROUTERS = ("nearest", "redirect", "least-loaded", "dealer")
# The component that front ends call.
LOGIC = "logic"
MAX_ROUND_TRIP_S = 2.0


def _parse_router(value: object) -> str:
    return choose(value, ROUTERS)


class Loss(Settings, frozen=True):
    """A `[[sites.losses]]` table: the first site's replica of a backend is killed, and started again after `hold`."""

    backend: Name
    start_s: Duration = field(name="start")
    hold_s: Duration = field(name="hold")


class SitesSettings(Settings, frozen=True):
    # Trouble strikes the first.
    names: tuple[Name, ...] = ("east", "west")
    round_trip_s: Duration = field(default=0.02, name="round_trip")
    # The backends whose spikes and walks strike the first site alone. Other backends' strike both.
    one_sided: tuple[Name, ...] = ()
    losses: tuple[Loss, ...] = ()
    # What `robinhood experiment` compares unless it is told otherwise.
    routers: tuple[Annotated[str, _parse_router], ...] = ROUTERS
    policies: tuple[Annotated[str, parse_policy], ...] = (DEFAULT_POLICY,)

    def __post_init__(self) -> None:
        if len(self.names) != 2 or self.names[0] == self.names[1]:
            raise ValueError('names: expected two different names, such as ["east", "west"]')
        if self.round_trip_s > MAX_ROUND_TRIP_S:
            raise ValueError(f'round_trip: is over the limit of {MAX_ROUND_TRIP_S:g}s; write milliseconds as "24ms"')
        if not self.routers or not self.policies:
            raise ValueError("routers and policies: each needs at least one name")
        if len({loss.backend for loss in self.losses}) < len(self.losses):
            raise ValueError("losses: a backend can be lost only once")

    def check(self, backends: Collection[str], duration_s: float) -> None:
        """Raises `ValueError` unless this table fits the rest of its scenario."""
        if LOGIC in backends:
            raise ValueError(f"backends.{LOGIC}: with [sites], that is the name of the middle tier")
        for key, names in (("one_sided", self.one_sided), ("losses", [loss.backend for loss in self.losses])):
            for name in names:
                if name not in backends:
                    raise ValueError(f"sites.{key}: no backend {name!r}; {nearest(name, backends)}")
        for number, loss in enumerate(self.losses, 1):
            if loss.start_s >= duration_s or loss.hold_s == 0:
                raise ValueError(f"sites.losses.{number}: must start before the end of the run, and last a while")
