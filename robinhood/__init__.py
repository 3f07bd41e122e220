"""Caching middleware that moves memory to the backend that blocks your slowest requests."""

from robinhood._client.async_cache import AsyncBackend, AsyncCache
from robinhood._client.cache import Backend, Cache
from robinhood._client.counters import Stats
from robinhood._client.requests import Request
from robinhood._client.state import Query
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
