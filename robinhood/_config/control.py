"""The settings that only the controller reads."""

from robinhood._config.names import HostPort
from robinhood._config.parsing import Settings


class ControllerConfig(Settings, frozen=True):
    """The `[controller]` table."""

    # Where to serve /metrics, /healthz and /readyz.
    listen: HostPort | None = None


class SecurityConfig(Settings, frozen=True):
    """The `[security]` table: how the controller and the RBC server come to trust each other."""

    token_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
