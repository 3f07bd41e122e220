"""Fills: the time in which a missing value is made, by a loader or between a `get` that misses and its `set`.

Each thread or task that has missed keeps a *trail* of its misses and of the calls that were discovered since. A call
also goes on the trails that this one branched from, but not on its siblings'. So two tasks of one request do not take
each other's calls for their own, and a task sees those that it had a thread make.
"""

import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import takewhile
from threading import get_ident
from time import perf_counter

from msgspec import Struct

from robinhood._client.reporting.requests import Request, Scopes

# The backend of a fill that made no call.
CPU = "cpu"

# A `set` this soon after a miss on its key is taken to end a fill.
MAX_FILL_S = 60.0
_MAX_MISSES, _MAX_CALLS, _MAX_DEPTH = 10_000, 2000, 8


class _Misses(Struct):
    """Those of one lookup. They may be set one by one, and then each fill starts where the one before has ended."""

    start_s: float
    backend: str | None = None


class Fill(Struct, frozen=True):
    start_s: float
    end_s: float
    # What it waited for the most.
    backend: str
    # How many missing keys it has filled. It is no load of its own if it only stores what the one before has loaded.
    keys: int
    is_load: bool


class Trail:
    __slots__ = ("calls", "chain", "misses", "request", "strand")

    def __init__(self, outer: "Trail | None", request: Request | None, strand: int) -> None:
        # The request is known by its start, so that a thread does not keep its last one alive.
        self.request, self.strand = request and request._start_s, strand
        # The nearest of those that it branched from, and the first.
        chain = (outer, *outer.chain) if outer else ()
        self.chain: tuple[Trail, ...] = chain[:_MAX_DEPTH] + chain[_MAX_DEPTH:][-1:]
        self.misses: dict[bytes, _Misses] = {}
        self.calls: deque[tuple[str, float, float]] = deque(maxlen=_MAX_CALLS)

    def backend(self, since_s: float = 0.0) -> str | None:
        """The one with a call under way for the longest."""
        spent_s: dict[str, float] = {}
        counted_from_s: dict[str, float] = {}
        for backend, start_s, end_s in reversed(self.calls.copy()):
            if end_s < since_s:
                break
            if since_s <= start_s < (until_s := min(end_s, counted_from_s.get(backend, end_s))):
                spent_s[backend], counted_from_s[backend] = spent_s.get(backend, 0.0) + until_s - start_s, start_s
        return max(spent_s, key=spent_s.__getitem__, default=None)


class Fills:
    def __init__(self, scopes: Scopes) -> None:
        self._scopes = scopes
        self.trails: ContextVar[Trail | None] = ContextVar("robinhood.trail", default=None)

    def note_call(self, request: Request | None, backend: str, start_s: float, end_s: float) -> None:
        if (trail := self._trail_in(request)) is not None:
            trail.calls.append(call := (backend, start_s, end_s))
            for outer in trail.chain:
                outer.calls.append(call)

    def note_wait(self, backend: str, start_s: float, end_s: float) -> None:
        """A named backend's wait has ended. The calls inside it are its own."""
        request, trail = self._current()
        if trail is not None:
            inside = set(takewhile(lambda call: call[1] >= start_s, reversed(trail.calls.copy())))
            for each in (trail, *trail.chain) if inside else ():
                with suppress(IndexError):
                    while each.calls[-1] in inside:
                        each.calls.pop()
            self.note_call(request, backend, start_s, end_s)

    def branch(self) -> Trail:
        """This thread's or task's own trail."""
        (request, trail), strand = self._current(), _strand()
        if trail is None and request is not None:
            # The `set` may come from a context that never sees this one's trail.
            trail = request._trail = Trail(None, request, 0)
        if trail is None or trail.strand != strand:
            self.trails.set(trail := Trail(trail, request, strand))
        return trail

    def note_misses(self, names: Iterable[bytes]) -> None:
        trail, misses = self.branch(), dict.fromkeys(names, _Misses(perf_counter()))
        for each in (trail, *trail.chain):
            if len(each.misses) > _MAX_MISSES:
                each.misses.clear()
            each.misses.update(misses)

    def end(self, names: list[bytes]) -> Fill | None:
        """These keys are about to be set. Returns their fill, if any of them was missed."""
        if (innermost := self._current()[1]) is None:
            return None
        end_s, found = perf_counter(), {}
        for trail in reversed((innermost, *innermost.chain)):
            for name in names if trail.misses else ():
                if (misses := trail.misses.pop(name, None)) is not None and end_s - misses.start_s < MAX_FILL_S:
                    found[name] = misses, trail
        if not found:
            return None
        misses, trail = max(found.values(), key=lambda pair: pair[0].start_s)
        called = trail.backend(misses.start_s)
        fill = Fill(
            misses.start_s, end_s, called or misses.backend or CPU, len(found), bool(called or not misses.backend)
        )
        misses.start_s, misses.backend = end_s, fill.backend
        return fill

    @contextmanager
    def loading(self) -> Iterator[Trail]:
        """Surrounds a loader."""
        (request, outer), before = self._current(), self.trails.get()
        self.trails.set(trail := Trail(outer, request, _strand()))
        try:
            yield trail
        finally:
            self.trails.set(before)

    def _current(self) -> tuple[Request | None, Trail | None]:
        request = None if (scope := self._scopes.get()) is None else scope._request
        return request, self._trail_in(request)

    def _trail_in(self, request: Request | None) -> Trail | None:
        if (trail := self.trails.get()) is not None and trail.request == (request and request._start_s):
            return trail
        return None if request is None else request._trail


def _strand() -> int:
    """Tells apart the tasks and threads that can share a trail, by having a copy of one context."""
    asyncio = sys.modules.get("asyncio.tasks")
    loop = asyncio and hasattr(asyncio, "current_task") and asyncio.events._get_running_loop()
    return id(asyncio.current_task()) if asyncio and loop else get_ident()
