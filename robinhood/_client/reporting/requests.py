"""One request: how long it took, and which backends it waited for."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar, Token
from itertools import takewhile
from time import perf_counter
from types import TracebackType
from typing import Any, Protocol, Self

from robinhood._allocation.blame import critical_path

# A request that makes more queries, or more waits at one level, is recorded up to here.
MAX_QUERIES = 2000
# And up to so many waits in all, with fills nested so deep.
_MAX_WAITS, _MAX_DEPTH = 20_000, 16

# (backend, start_s, end_s, names) of a lookup's hits.
Hits = tuple[str, float, float, Sequence[bytes]]


class Reporter(Protocol):
    """Where requests go when they end."""

    # The request, or the wait inside it, that the current code is running in.
    scope: "Scopes"

    def finish(self, request: "Request") -> None: ...


class Request:
    """One request to the service, timed from entering the `with` block to leaving it.

    `name` is the endpoint that its timeline is filed under, and can be set at any time.
    """

    __slots__ = (
        "_end_s",
        "_failed",
        "_hits",
        "_outer",
        "_recorded",
        "_reporter",
        "_running",
        "_start_s",
        "_token",
        "_trail",
        "_waits",
        "name",
    )

    _sees_calls = True

    def __init__(self, running: Callable[[], Reporter], name: str) -> None:
        self.name = name
        self._running = running
        self._failed, self._recorded = False, 0
        self._outer: Request | None = None
        # For `fills`.
        self._trail: Any = None

    def fail(self) -> None:
        """Mark the request as failed, as an exception would, so that its timeline is kept."""
        self._failed = True
        if self._outer is not None:
            self._outer.fail()

    def __enter__(self) -> Self:
        self._reporter = reporter = self._running()
        scopes = reporter.scope
        scope = scopes.get()
        self._end_s = math.inf
        if scope is not None and scope._request._end_s == math.inf:
            self._outer = scope._request
            return self
        self._hits: list[Hits] = []
        self._waits: list[Wait] = []
        self._token = scopes.set(self)
        self._start_s = perf_counter()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None) -> None:
        if self._outer is not None:
            self._outer.name = self._outer.name or self.name
            return
        if kind is not None and kind is not GeneratorExit:
            self._failed = True
        self._finish()
        _leave(self._reporter.scope, self._token)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None) -> None:
        self.__exit__(kind, error, traceback)

    @property
    def _request(self) -> "Request":
        return self

    def _finish(self) -> None:
        """End the measurement now. Any thread or task may call this, any number of times."""
        if self._end_s == math.inf and self._outer is None:
            self._end_s = perf_counter()
            self._reporter.finish(self)


class Wait:
    """Time spent on a backend: in its loader, waiting for somebody else's load, or in a call that is not cached.

    Inside the `with` block, waits for other backends are theirs and not this one's.
    """

    __slots__ = ("_hits", "_request", "_scopes", "_token", "_waits", "backend", "depth", "end_s", "names", "start_s")

    # Whether discovered calls inside it are theirs too. A backend that the user has named keeps them.
    _sees_calls = False

    def __init__(self, scopes: "Scopes", backend: str, names: Sequence[bytes] = ()) -> None:
        self._scopes, self.backend, self.names = scopes, backend, names
        # How many fills are nested in it.
        self.depth = 0
        self._waits: list[Wait] = []
        self._token: Token[Request | Wait | None] | None = None

    def __enter__(self) -> None:
        # It is listed from its start, so that a request that gives up on it still blames it.
        if self.record(perf_counter(), math.inf):
            self._token = self._scopes.set(self)

    def __exit__(self, *_: object) -> None:
        self.end_s = perf_counter()
        if self._token is not None:
            _leave(self._scopes, self._token)

    def keep_calls(self) -> None:
        """Take the time of the discovered calls inside it for its own."""
        self._waits = [inner for inner in self._waits if type(inner) is not Call]

    def record(self, start_s: float, end_s: float) -> bool:
        self.start_s, self.end_s = start_s, end_s
        if (scope := self._scopes.get()) is None:
            return False
        self._request: Request = scope._request
        self._hits: list[Hits] = scope._hits
        return self.list_in(scope, self._request)

    def list_in(self, scope: "Request | Wait", request: Request) -> bool:
        if len(scope._waits) >= MAX_QUERIES or request._end_s < math.inf:
            return False
        request._recorded += 1
        if request._recorded > _MAX_WAITS:
            return False
        scope._waits.append(self)
        return True


class UnnamedWait(Wait):
    """For a load whose backend is known only once it has made its calls."""

    __slots__ = ()
    _sees_calls = True


class Call(Wait):
    """A discovered call. It is over by the time that it is listed, so it needs nothing of what a scope has."""

    __slots__ = ()

    def __init__(self, backend: str, start_s: float, end_s: float) -> None:
        self.backend, self.start_s, self.end_s = backend, start_s, end_s
        self.names, self.depth, self._waits = (), 0, []


Scopes = ContextVar[Request | Wait | None]


def record_fill(wait: Wait, start_s: float, end_s: float, sees_calls: bool) -> None:
    """Record a wait that is over. The waits that were recorded during it become its inner ones."""
    if (scope := wait._scopes.get()) is None:
        return
    waits = scope._waits
    recent = list(takewhile(lambda other: other.end_s >= start_s, reversed(waits)))[::-1]
    inner = [other for other in recent if other.start_s >= start_s and other.end_s <= end_s]
    wait.depth, first = max((other.depth + 1 for other in inner), default=0), len(waits) - len(recent)
    if wait.depth > _MAX_DEPTH:
        wait.depth, inner = 0, []
    if wait.record(start_s, end_s) and inner:
        wait._waits, taken = inner, set(inner)
        if not sees_calls:
            wait.keep_calls()
        waits[first : first + len(recent)] = [other for other in recent if other not in taken]


def blamed(waits: Sequence[Wait], end_s: float) -> str:
    """The backend that fills most of the critical path of a request that waited at least once."""
    if len(waits) == 1 and not waits[0]._waits:
        return waits[0].backend
    spent_s: dict[str, float] = {}
    _charge(waits, end_s, spent_s)
    return max(spent_s, key=spent_s.__getitem__, default=waits[0].backend)


def _charge(waits: Sequence[Wait], limit_s: float, spent_s: dict[str, float]) -> float:
    """Add the critical path up to `limit_s` to `spent_s`, and return its length."""
    total_s = 0.0
    spans = [(wait, wait.start_s, min(wait.end_s, limit_s)) for wait in waits if wait.start_s <= limit_s]
    for wait, start_s, end_s in critical_path(spans):
        inner_s = _charge(wait._waits, end_s, spent_s) if wait._waits else 0.0
        spent_s[wait.backend] = spent_s.get(wait.backend, 0.0) + end_s - start_s - inner_s
        total_s += end_s - start_s
    return total_s


def _leave(scopes: Scopes, token: "Token[Request | Wait | None]") -> None:
    try:  # noqa: SIM105 - `suppress` would cost a tenth of recording a request.
        scopes.reset(token)
    except ValueError:
        pass  # The block ended in another context. The one that it began in sees that it is over.
