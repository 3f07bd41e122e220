"""Caching middleware that moves memory to the backend that blocks your slowest requests."""

import importlib as _importlib
import typing as _typing

from robinhood._errors import ConfigError, RobinHoodError, UnstableKeyError

__all__ = [
    "AsyncBackend",
    "AsyncCache",
    "Backend",
    "Cache",
    "ConfigError",
    "Query",
    "Request",
    "RobinHoodError",
    "Stats",
    "UnstableKeyError",
]

if _typing.TYPE_CHECKING:
    from robinhood._client.async_cache import AsyncBackend, AsyncCache
    from robinhood._client.backend.state import Query
    from robinhood._client.cache import Backend, Cache
    from robinhood._client.reporting.counters import Stats
    from robinhood._client.reporting.requests import Request
else:
    # Loaded on first use, so that the commands and the router do not pay for the client, nor `Cache` for asyncio.
    _MODULES = {
        "AsyncBackend": "async_cache",
        "AsyncCache": "async_cache",
        "Backend": "cache",
        "Cache": "cache",
        "Query": "backend.state",
        "Request": "reporting.requests",
        "Stats": "reporting.counters",
    }

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f"robinhood._client.{_MODULES[name]}"), name)

    def __dir__():
        return sorted({*globals(), *__all__})
