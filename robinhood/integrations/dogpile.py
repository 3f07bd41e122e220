"""A backend for dogpile.cache: `make_region().configure("robinhood", arguments={"memory": "256MB"})`."""

import logging
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from dogpile.cache.api import NO_VALUE, CacheBackend

from robinhood._config import Config
from robinhood._config.names import DEFAULT_BACKEND
from robinhood.integrations._former_place import former_place
from robinhood.integrations._opening import shared_cache, warn_of_fleet

__all__ = ["RobinHoodBackend"]

_FORMER_ARGUMENTS = ("url", "sentinels", "startup_nodes"), ("host",), ("port",), ("db",), ("filename", "service_name")

_log = logging.getLogger("robinhood.client")


class RobinHoodBackend(CacheBackend):
    """`arguments` holds the settings, or names their file as `config`. It may name a `backend` too.

    The region decides when a value has expired. `cache` is for the middleware.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        options = _nested(arguments)
        backend, file = options.pop("backend", DEFAULT_BACKEND), options.pop("config", None)
        given = ([value for key in keys if (value := options.pop(key, None))] for keys in _FORMER_ARGUMENTS)
        place = former_place(*(values[0] if values else None for values in given))
        self._scope = place, options.pop("key_prefix", "")
        # dogpile.cache's backends pass over arguments that are not theirs, such as those of the backend before this.
        known = Config.__struct_encode_fields__
        if foreign := [key for key in options if not get_close_matches(key, known, cutoff=0.8)]:
            _log.warning("these arguments are not RobinHood's settings, and are ignored: %s", ", ".join(foreign))
        settings = {key: value for key, value in options.items() if key not in foreign}
        self.cache = shared_cache(file, settings, '"config" in arguments').open()
        self._backend = self.cache.backend(backend)
        warn_of_fleet(self.cache, "dogpile.cache")

    def get(self, key: str) -> Any:
        return self._backend.get(self._name(key), default=NO_VALUE)

    def get_multi(self, keys: Iterable[str]) -> list[Any]:
        names = list(map(self._name, keys))
        found: dict[object, Any] = self._backend.get_many(names)
        return [found.get(name, NO_VALUE) for name in names]

    def set(self, key: str, value: Any) -> None:
        self._backend.set(self._name(key), value)

    def set_multi(self, mapping: Mapping[str, Any]) -> None:
        self._backend.set_many({self._name(key): value for key, value in mapping.items()})

    def delete(self, key: str) -> None:
        self._backend.delete(self._name(key))

    def delete_multi(self, keys: Iterable[str]) -> None:
        self._backend.delete_many(map(self._name, keys))

    def _name(self, key: str) -> object:
        return (*self._scope, key) if any(self._scope) else key


def _nested(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """An ini file gives a table's keys with dots."""
    options: dict[str, Any] = {}
    for dotted, value in arguments.items():
        first, *inner = dotted.split(".")
        if first.lower() == "backends" and len(inner) > 2:
            inner = [".".join(inner[:-1]), inner[-1]]
        table, key = options, first.lower()
        for part in inner:
            table, key = table.setdefault(key, {}), part
        table[key] = dict(value) if isinstance(value, Mapping) else value
    return options
