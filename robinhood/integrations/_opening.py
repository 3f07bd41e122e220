"""Opening the cache that a framework's settings describe."""

import logging
import os
import sys
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from robinhood import Cache, ConfigError
from robinhood._config import Config, build_config, load_config
from robinhood._config.load import default_runtime_dir

_log = logging.getLogger("robinhood.client")


class SharedCache:
    """Frameworks make a backend for every thread, alias or region. Those with the same settings have one of these."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._opened: dict[None, Cache] = {}

    def open(self) -> Cache:
        # Of threads that race, all get the first one's.
        return self._opened.get(None) or self._opened.setdefault(None, Cache._from(self.config))


_shared: dict[tuple[str, str], SharedCache] = {}


def shared_cache(file: str | os.PathLike[str] | None, settings: Mapping[str, Any], file_key: str) -> SharedCache:
    """`file_key` is what the framework calls the setting that names the file."""
    key = os.fspath(file or ""), _identity(settings)
    return _shared.get(key) or _shared.setdefault(key, SharedCache(_config_of(file, settings, file_key)))


def _config_of(file: str | os.PathLike[str] | None, settings: Mapping[str, Any], file_key: str) -> Config:
    if file and settings:
        raise ConfigError(f"with a {file_key}, settings belong in that file: {', '.join(settings)}")
    if file:
        return load_config(file)
    if "memory" not in settings:
        raise ConfigError(f'give a configuration file as {file_key}, or a budget such as {{"memory": "256MB"}}')
    config = build_config({"store": "memory", **settings}, "Cache")
    if config.store != "memory" or config.runtime_dir:
        return config
    # So that `robinhood status` finds the workers.
    project = getattr(sys.modules.get(os.environ.get("DJANGO_SETTINGS_MODULE", "")), "__file__", None) or sys.path[0]
    return replace(config, runtime_dir=default_runtime_dir(os.path.normpath(project) + _identity(settings)))


def _identity(settings: Mapping[str, Any]) -> str:
    return repr(sorted((key, _identity(v) if isinstance(v, Mapping) else repr(v)) for key, v in settings.items()))


def warn_of_fleet(cache: Cache, library: str) -> None:
    if cache._core.config.invalidation.redis and not cache._core.config.central.is_on:
        _log.warning(
            "%s stores values that differ on every app server, so with invalidation.redis each drops the others' "
            "copies and few reads hit; set central.redis",
            library,
        )
