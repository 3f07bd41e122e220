"""The top level of the configuration file, and its `[backends.NAME]` tables."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import field

from robinhood._allocation.counting import DEFAULT_BAND
from robinhood._allocation.policies import DEFAULT_POLICY, POLICIES
from robinhood._allocation.policies.base import DEFAULT_TAX
from robinhood._config.client import CentralConfig, ClientConfig, Freshness, InvalidationConfig
from robinhood._config.control import ControllerConfig, SecurityConfig
from robinhood._config.names import CENTRAL, MAX_BACKENDS, Address, HostPort, Name, parse_name
from robinhood._config.parsing import Settings, choose, parse_version
from robinhood._config.routing import RoutingConfig
from robinhood._errors import ConfigError
from robinhood._eviction import DEFAULT_EVICTION, EVICTIONS
from robinhood._units import GB, KB, MB, Duration, Share, Size, format_size

FORMAT_VERSION = 1
MIN_INTERVAL_S = 0.05
DEFAULT_APP = "default"
MIN_SHM_BYTES, MAX_SHM_BYTES = 1 * MB, 64 * GB


def parse_policy(value: object) -> str:
    return choose(value, POLICIES)


def check_pool_size(size_bytes: int) -> None:
    if not MIN_SHM_BYTES <= size_bytes <= MAX_SHM_BYTES:
        sizes = f"from {format_size(MIN_SHM_BYTES)} to {format_size(MAX_SHM_BYTES)}"
        raise ConfigError(f'memory: store = "shm" takes {sizes}, not {format_size(size_bytes)}')


def _parse_eviction(value: object) -> str:
    return choose(value, EVICTIONS)


class BackendConfig(Freshness, frozen=True):
    address: Address | None = None
    partition: Name | None = None
    memory_bytes: Size | None = field(default=None, name="memory")
    min_bytes: Size = field(default=0, name="min_memory")
    max_bytes: Size | None = field(default=None, name="max_memory")
    # False keeps the entries in the central cache only.
    local: bool = True

    def __post_init__(self) -> None:
        sizes = [size for size in (self.min_bytes, self.memory_bytes, self.max_bytes) if size is not None]
        if sizes != sorted(sizes):
            raise ValueError("min_memory, memory and max_memory must be in rising order")


class Config(Settings, frozen=True):
    version: Annotated[int, partial(parse_version, FORMAT_VERSION)] = FORMAT_VERSION
    app: Name = DEFAULT_APP
    # Optional here because a router needs no cache; see `budget_bytes`.
    memory_bytes: Size | None = field(default=None, name="memory")
    store: Literal["memcached", "memory", "redis", "shm"] = "memcached"
    eviction: Annotated[str, _parse_eviction] = DEFAULT_EVICTION
    policy: Annotated[str, parse_policy] = DEFAULT_POLICY
    mode: Literal["control", "observe"] = "control"
    slo_s: Duration | None = field(default=None, name="slo")
    interval_s: Duration = field(default=5.0, name="interval")
    tax: Share = DEFAULT_TAX
    band: tuple[float, float] = DEFAULT_BAND
    rbc_servers: tuple[HostPort, ...] = field(default=(), name="rbc_server")
    runtime_dir: str = ""
    # For a `runtime_dir` that only the application can reach, such as a pod's volume. It is not in `[security]`:
    # manifests may be newer than the library, and earlier releases ignore an unknown variable only at the top level.
    trust_all_users: bool = False
    # None leaves it to the store; see `discovers`.
    discover: bool | None = None
    defaults: BackendConfig = BackendConfig()
    backends: dict[str, BackendConfig] = field(default_factory=dict)
    client: ClientConfig = ClientConfig()
    invalidation: InvalidationConfig = InvalidationConfig()
    central: CentralConfig = CentralConfig()
    controller: ControllerConfig = ControllerConfig()
    security: SecurityConfig = SecurityConfig()
    routing: RoutingConfig = field(default_factory=RoutingConfig)

    def __post_init__(self) -> None:
        if self.memory_bytes is None and not self.routing.components:
            raise ValueError('memory: give the budget for all partitions together, such as memory = "512MB"')
        if self.memory_bytes is not None and self.memory_bytes <= KB:
            raise ValueError(f'memory: {self.memory_bytes} bytes hold nothing; give a unit, such as "512MB"')
        if self.store == "shm":
            self._check_shm()
        if self.defaults.address is not None and self.store in ("memory", "shm"):
            raise ValueError(f'defaults.address: store = "{self.store}" has no server to attach to')
        if self.interval_s < MIN_INTERVAL_S:
            raise ValueError(f"interval: must be at least {MIN_INTERVAL_S * 1000:.0f}ms")
        if self.slo_s == 0:
            raise ValueError("slo: must be above zero; leave it out to run without one")
        if not 0 <= self.band[0] < self.band[1] <= 100:
            raise ValueError(f"band: expected two rising percentiles such as {list(DEFAULT_BAND)}")
        if len(self.backends) > MAX_BACKENDS:
            raise ValueError(f"backends: {len(self.backends):,} is over the limit of {MAX_BACKENDS:,}")
        for name in self.backends:
            parse_name(name)
        self._check_central()

    def _check_central(self) -> None:
        if self.central.memcached and not self.invalidation.redis:
            raise ValueError("central.memcached: app servers need invalidation.redis to drop their local copies")
        if self.central.is_on and CENTRAL in self.backends:
            raise ValueError(f"backends.{CENTRAL}: that is the central cache's name; choose another")
        tables = {"defaults": self.defaults} | {f"backends.{name}": table for name, table in self.backends.items()}
        for key, table in tables.items():
            if not table.local and not self.central.is_on:
                raise ValueError(f"{key}.local: false needs a central cache; set central.redis")

    def _check_shm(self) -> None:
        if self.memory_bytes is not None:
            check_pool_size(self.memory_bytes)
        if self.app == DEFAULT_APP:
            raise ValueError(
                'app: store = "shm" shares entries among all processes with the same `app`, so give this program a '
                'name of its own, such as app = "shop"'
            )

    @classmethod
    def complete(cls, table: Mapping[str, Any]) -> Mapping[str, Any]:
        """Give each backend's table the keys of `[defaults]` that it lacks."""
        tables = {key.lower(): key for key, value in table.items() if isinstance(value, Mapping)}
        if "defaults" not in tables or "backends" not in tables:
            return table
        defaults, backends = table[tables["defaults"]], dict(table[tables["backends"]])
        for name, own in backends.items():
            if isinstance(own, Mapping):
                given = {str(key).lower() for key in own}
                backends[name] = {**own, **{key: value for key, value in defaults.items() if key.lower() not in given}}
        # First, so that a mistake in them is reported as theirs.
        return {tables["defaults"]: defaults, **table, tables["backends"]: backends}

    def backend(self, name: str) -> BackendConfig:
        return self.backends.get(name, self.defaults)

    def is_local(self, backend: str) -> bool:
        """Whether app servers keep its entries."""
        return not self.central.is_on or (backend != CENTRAL and self.backend(backend).local)

    @property
    def notices_url(self) -> str | None:
        """The Redis that carries invalidations between app servers."""
        return self.invalidation.redis or self.central.redis

    @property
    def discovers(self) -> bool:
        return self.store == "shm" if self.discover is None else self.discover

    @property
    def budget_bytes(self) -> int:
        """The memory for all partitions together: none in a file that only routes."""
        return self.memory_bytes or 0
