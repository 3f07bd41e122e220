"""The caches that want to hear of calls."""

import logging
from collections.abc import Callable
from time import perf_counter
from typing import Any, Protocol
from weakref import ref

from robinhood._interruptions import raise_if_interruption

_log = logging.getLogger("robinhood.client")


class Observer(Protocol):
    def note_call(self, backend: str, start_s: float, end_s: float) -> None:
        """A call has ended in this context. The times are readings of `perf_counter`."""


_observers: list["ref[Observer]"] = []
_complaints: set[object] = set()


def add(observer: Observer) -> None:
    _observers.append(ref(observer, _observers.remove))


def report(start_s: float, name: Callable[..., str | None], *subject: Any) -> None:
    """Tell of a call that ends now. `name(*subject)` gives its backend, or None for a call to leave out."""
    end_s = perf_counter()
    try:
        if _observers and (backend := name(*subject)) is not None:
            for reference in _observers:
                if (observer := reference()) is not None:
                    observer.note_call(backend, start_s, end_s)
    except Exception as error:
        raise_if_interruption(error)
        complain(name.__module__, error)


def complain(hook: str, error: Exception) -> None:
    """Once for each hook. The error's message could quote a query or a URL."""
    if hook not in _complaints:
        _complaints.add(hook)
        _log.warning("%s met a %s, so some calls are not discovered", hook, type(error).__name__)
