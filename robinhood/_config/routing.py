"""The `[routing]` table: components, their replicas and sites."""

from collections.abc import Mapping
from typing import Annotated

from msgspec import field

from robinhood._config.names import Name, parse_name
from robinhood._config.parsing import Settings
from robinhood._errors import nearest
from robinhood._units import Duration, Share

MAX_COMPONENTS = 256
MAX_REPLICAS = 64
MAX_SITES = 32
MIN_WINDOW_S, MAX_WINDOW_S = 0.1, 60.0
MAX_HEDGE = 0.25


class ReplicaConfig(Settings, frozen=True):
    # Handed to the caller as it is. The httpx transports need a base URL.
    address: str
    site: Name


def _parse_replicas(value: object) -> dict[str, ReplicaConfig]:
    if not isinstance(value, Mapping) or not 0 < len(value) <= MAX_REPLICAS:
        raise ValueError(f'expected a table of 1 to {MAX_REPLICAS} replicas, such as {{ east = "http://10.0.0.1" }}')
    return {parse_name(name): _parse_replica(name, replica) for name, replica in value.items()}


def _parse_replica(name: str, value: object) -> ReplicaConfig:
    """A replica is its address alone, when its site has the same name, or a table with `address` and `site`."""
    table = (
        {str(key).lower(): item for key, item in value.items()} if isinstance(value, Mapping) else {"address": value}
    )
    for key in table.keys() - set(ReplicaConfig.__struct_fields__):
        raise ValueError(f"{name}.{key}: unknown key; {nearest(key, ReplicaConfig.__struct_fields__)}")
    address = table.get("address")
    if not isinstance(address, str) or not address.strip():
        raise ValueError(f'{name}: expected an address such as "http://10.0.0.1:8080", got {address!r}')
    return ReplicaConfig(address.strip(), parse_name(table.get("site", name)))


class ComponentConfig(Settings, frozen=True):
    """A `[routing.components.NAME]` table."""

    replicas: Annotated[dict[str, ReplicaConfig], _parse_replicas]
    # The replica that takes every call that is not declared read-only.
    primary: Name | None = None
    # Whether the calls of one session stay on one replica.
    stateful: bool = False
    # The share of read-only calls that may be sent to a second replica because the first is late.
    hedge: Share = 0.0

    def __post_init__(self) -> None:
        if self.primary is not None and self.primary not in self.replicas:
            raise ValueError(f"primary: no replica is named {self.primary!r}; {nearest(self.primary, self.replicas)}")
        if self.hedge > MAX_HEDGE:
            raise ValueError(f"hedge: at most {MAX_HEDGE:.0%}, or hedges would overload the replicas themselves")


class RoutingConfig(Settings, frozen=True):
    # Where this process runs. A router needs it; a controller that shares the file does not.
    site: Name | None = None
    # The component that this process is a replica of, if other routers call it.
    caller: Name | None = None
    # How often delays are summed up and the split is planned again.
    window_s: Duration = field(default=0.5, name="window")
    # How long a replica that has recovered from failure takes to get its whole share back.
    ramp_s: Duration = field(default=10.0, name="ramp")
    components: dict[str, ComponentConfig] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not MIN_WINDOW_S <= self.window_s <= MAX_WINDOW_S:
            raise ValueError(f"window: must be from {MIN_WINDOW_S * 1000:.0f}ms to {MAX_WINDOW_S:.0f}s")
        if len(self.components) > MAX_COMPONENTS:
            raise ValueError(f"components: {len(self.components):,} is over the limit of {MAX_COMPONENTS}")
        for name in self.components:
            parse_name(name)
