"""For libraries whose own hooks belong to one client, which is the application's to make: their method is wrapped."""

import inspect
from collections.abc import Callable
from functools import wraps
from time import perf_counter
from typing import Any

from robinhood._discovery.observers import report


def time_method(owner: type, method: str, name: Callable[[Any, tuple[Any, ...], dict[str, Any]], str | None]) -> None:
    """`name` is given the instance and the arguments of a call."""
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
    setattr(owner, method, wraps(original)(awaited if is_async else blocking))
