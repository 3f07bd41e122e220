"""The settings that only the client reads."""

from msgspec import field

from robinhood._settings import Settings
from robinhood._units import Duration


class Freshness(Settings, frozen=True):
    """How long a backend's entries may be served. Part of each `[backends.NAME]` table."""

    ttl_s: Duration | None = field(default=None, name="ttl")


class ClientConfig(Settings, frozen=True):
    """The `[client]` table."""


class InvalidationConfig(Settings, frozen=True):
    """The `[invalidation]` table."""
