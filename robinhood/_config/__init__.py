"""The configuration file, which the client, the controller and the router all read."""

from robinhood._config.load import build_config, load_config
from robinhood._config.schema import BackendConfig, Config

__all__ = ["BackendConfig", "Config", "build_config", "load_config"]
