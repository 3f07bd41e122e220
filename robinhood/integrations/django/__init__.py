"""A cache backend and middleware for Django."""

from robinhood.integrations.django._backend import RobinHoodCache, get_cache
from robinhood.integrations.django._middleware import RobinHoodMiddleware

__all__ = ["RobinHoodCache", "RobinHoodMiddleware", "get_cache"]
