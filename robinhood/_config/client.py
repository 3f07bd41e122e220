"""The settings that only the client reads."""

from typing import Annotated, Literal

from msgspec import field

from robinhood._config.names import Address
from robinhood._config.parsing import Settings
from robinhood._units import KB, MB, Duration, Share, Size

MAX_CENTRAL_SERVERS = 256

_REDIS_SCHEMES = ("redis://", "rediss://", "unix://", "redis+sentinel://", "rediss+sentinel://")


def _parse_secret(value: object) -> str:
    if not isinstance(value, str | bytes) or not value:
        raise ValueError("expected text that is not empty")
    return value if isinstance(value, str) else value.decode(errors="surrogateescape")


def _parse_redis_url(value: object) -> str:
    # The value may hold a password, so the message leaves it out.
    if not isinstance(value, str) or not value.startswith(_REDIS_SCHEMES):
        raise ValueError(f"expected a URL that starts with one of {', '.join(_REDIS_SCHEMES)}")
    return value


class Freshness(Settings, frozen=True):
    """How long a backend's entries may be served. Part of each `[backends.NAME]` table."""

    ttl_s: Duration | None = field(default=None, name="ttl")
    # Each entry's TTL is cut by a random part of itself, up to this share.
    jitter: Share = 0.0
    # How long past its TTL an entry is served while it is loaded again in the background.
    stale_while_revalidate_s: Duration = field(default=0.0, name="stale_while_revalidate")
    # How long past its TTL an entry is served when its loader raises.
    stale_if_error_s: Duration = field(default=0.0, name="stale_if_error")
    # How long past its TTL an entry is served while its backend is slow and blocks the slow requests.
    stale_if_slow_s: Duration = field(default=0.0, name="stale_if_slow")
    # Whether hot keys are loaded again in the background just before they expire.
    refresh_ahead: bool = False


class ClientConfig(Settings, frozen=True):
    """The `[client]` table."""

    serializer: Literal["pickle", "msgpack", "json"] = "pickle"
    compress_above_bytes: Size = field(default=16 * KB, name="compress_above")
    # A value that is larger than this once serialised is not cached.
    max_value_bytes: Size = field(default=16 * MB, name="max_value")
    # Signs entries, so that a forged one is a miss.
    secret: Annotated[str, _parse_secret] | None = None
    # How long a cache server may stay silent before it counts as down.
    timeout_s: Duration = field(default=0.5, name="timeout")
    # How long callers wait for somebody else's load before one of them starts another.
    lease_s: Duration = field(default=10.0, name="lease")
    # Per worker process: keys refreshed ahead of their expiry, and slow requests whose timelines are exported.
    refreshes_per_s: float = field(default=20.0, name="refreshes_per_second")
    timelines_per_s: float = field(default=20.0, name="timelines_per_second")

    def __post_init__(self) -> None:
        for key, seconds in {"timeout": self.timeout_s, "lease": self.lease_s}.items():
            if not 0.001 <= seconds <= 3600:
                raise ValueError(f"{key}: must be from 1ms to 1h")
        rates = {"refreshes_per_second": self.refreshes_per_s, "timelines_per_second": self.timelines_per_s}
        for key, rate in rates.items():
            if not 0 <= rate <= 10_000:
                raise ValueError(f"{key}: must be from 0 to 10,000")


class InvalidationConfig(Settings, frozen=True):
    """The `[invalidation]` table."""

    # The Redis server that carries invalidations between app servers.
    redis: Annotated[str, _parse_redis_url] | None = None
    # How many messages the stream keeps. An app server that falls further behind drops its entries.
    backlog: int = 100_000

    def __post_init__(self) -> None:
        if not 1 <= self.backlog <= 100_000_000:
            raise ValueError("backlog: must be from 1 to 100,000,000 messages")


class CentralConfig(Settings, frozen=True):
    """The `[central]` table: a cache that all app servers share, behind their own."""

    redis: Annotated[str, _parse_redis_url] | None = None
    memcached: tuple[Address, ...] = ()
    # Whether memcached's entries outlast the loss of one server.
    redundancy: bool = False

    def __post_init__(self) -> None:
        if self.redis and self.memcached:
            raise ValueError("give either redis or memcached, not both")
        if len(self.memcached) > MAX_CENTRAL_SERVERS:
            raise ValueError(f"memcached: {len(self.memcached):,} servers are over the limit of {MAX_CENTRAL_SERVERS}")
        if twice := {address for address in self.memcached if self.memcached.count(address) > 1}:
            raise ValueError(f"memcached: {min(twice)} is listed twice")
        if self.redundancy and len(self.memcached) < 2:
            raise ValueError("redundancy: needs at least two servers in memcached")

    @property
    def is_on(self) -> bool:
        return bool(self.redis or self.memcached)
