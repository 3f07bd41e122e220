"""A backend for dogpile.cache: `make_region().configure("robinhood", arguments={"memory": "256MB"})`."""

import logging
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from dogpile.cache.api import NO_VALUE, CacheBackend

from robinhood._config import Config
from robinhood._config.names import DEFAULT_BACKEND
from robinhood.integrations._opening import shared_cache

__all__ = ["RobinHoodBackend"]

_log = logging.getLogger("robinhood.client")


class RobinHoodBackend(CacheBackend):
    """`arguments` holds the settings, or names their file as `config`. It may name a `backend` too.

    The region decides when a value has expired. `cache` is for the middleware.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        options = {key.lower(): value for key, value in arguments.items()}
        backend, file = options.pop("backend", DEFAULT_BACKEND), options.pop("config", None)
        # dogpile.cache's backends pass over arguments that are not theirs, such as those of the backend before this.
        if foreign := [
            key for key in options if not get_close_matches(key, Config.__struct_encode_fields__, cutoff=0.8)
        ]:
            _log.warning("these arguments are not RobinHood's settings, and are ignored: %s", ", ".join(foreign))
        settings = {key: value for key, value in options.items() if key not in foreign}
        self.cache = shared_cache(file, settings, '"config" in arguments').open()
        self._backend = self.cache.backend(backend)

    def get(self, key: str) -> Any:
        return self._backend.get(key, default=NO_VALUE)

    def get_multi(self, keys: Iterable[str]) -> list[Any]:
        found: dict[str, Any] = self._backend.get_many(keys := list(keys))
        return [found.get(key, NO_VALUE) for key in keys]

    def set(self, key: str, value: Any) -> None:
        self._backend.set(key, value)

    def set_multi(self, mapping: Mapping[str, Any]) -> None:
        self._backend.set_many(mapping)

    def delete(self, key: str) -> None:
        self._backend.delete(key)

    def delete_multi(self, keys: Iterable[str]) -> None:
        self._backend.delete_many(keys)
