"""Wrapping a library's method, where its own hooks are slow, or belong to clients that the application makes."""

import inspect
from collections.abc import Callable
from functools import wraps
from time import perf_counter
from typing import Any

from robinhood._discovery.observers import report

_wrapped: set[tuple[type, str]] = set()


def time_method(owner: type, method: str, name: Callable[[Any, tuple[Any, ...], dict[str, Any]], str | None]) -> bool:
    """`name` is given the instance and the arguments of a call. False while a test's mock is in the method's place."""
    if (owner, method) in _wrapped:
        return True
    if not hasattr(type(inspect.getattr_static(owner, method)), "__get__"):
        return False
    original = getattr(owner, method)

    def blocking(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        start_s = perf_counter()
        try:
            return original(self, *args, **kwargs)
        finally:
            report(start_s, name, self, args, kwargs)

    async def awaited(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        start_s = perf_counter()
        try:
            return await original(self, *args, **kwargs)
        finally:
            report(start_s, name, self, args, kwargs)

    is_async = inspect.iscoroutinefunction(original) or inspect.iscoroutinefunction(inspect.unwrap(original))
    # Without its attributes, or another tool would take our wrapper for its own.
    setattr(owner, method, wraps(original, updated=())(awaited if is_async else blocking))
    _wrapped.add((owner, method))
    return True
