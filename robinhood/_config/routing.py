"""The `[routing]` table: components, their replicas and sites."""

from msgspec import field

from robinhood._settings import Settings


class ComponentConfig(Settings, frozen=True):
    """A `[routing.components.NAME]` table."""


class RoutingConfig(Settings, frozen=True):
    components: dict[str, ComponentConfig] = field(default_factory=dict)
