"""Everything that a worker reports. Requests only append to bounded queues; the link's thread does the rest."""

import sys
from array import array
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from hashlib import blake2b
from time import time
from typing import Protocol

from robinhood import _clock
from robinhood._client.reporting.counters import Counters
from robinhood._client.reporting.fills import Fills
from robinhood._client.reporting.requests import MAX_QUERIES, Call, Request, Scopes, Wait, blamed
from robinhood._client.reporting.timelines import TimelineSampler, drain
from robinhood._config import Config
from robinhood._config.names import MAX_BACKENDS
from robinhood._wire.reports import NOBODY, Access, Advice, WorkerReport, pack_report

# Between two reports, a quarter of a second apart.
MAX_REQUESTS = 200_000
MAX_ACCESSES = 100_000
# A page with a query for every row must leave room for its slower waits.
_MAX_QUICK_CALLS, _QUICK_S = MAX_QUERIES // 2, 0.005


class Tracer(Protocol):
    def lookup(self, backend: str, duration_s: float, hits: int, misses: int) -> None:
        """A lookup that has just ended."""

    def load(self, backend: str, keys: int) -> AbstractContextManager[Callable[[Exception], None]]:
        """Surrounds a loader, and gives a function that is told what the loader raised."""


class Recorder:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._hash_secret = blake2b((config.client.secret or "").encode(errors="surrogateescape")).digest()
        self._ids: dict[str, int] = {}
        self.counters: dict[str, Counters] = {}
        self.scope: Scopes = ContextVar("robinhood.scope", default=None)
        self.fills = Fills(self.scope)
        self.tracer: Tracer | None = None
        self.reset()

    def reset(self) -> None:
        """Start from nothing, as a forked child must, or it would report its parent's requests again."""
        self._reports = array("Q")
        self._dropped = 0
        self._accesses: deque[tuple[str, Sequence[bytes], list[int], bool, float]] = deque()
        self._waiting_accesses = 0
        self._timelines = TimelineSampler(self._config.client.timelines_per_s, self._config.slo_s, self._hash_key)
        for counters in self.counters.values():
            counters.reset()
        self.advise(Advice())

    def add_backend(self, name: str) -> Counters:
        self._number(name)
        return self.counters.get(name) or self.counters.setdefault(name, Counters(name))

    def can_blame(self, backend: str) -> bool:
        """Whether a discovered backend has a number in the reports, or could be given one."""
        if backend not in self._ids and len(self._ids) < MAX_BACKENDS:
            self._number(backend)
        return backend in self._ids

    def note_call(self, backend: str, start_s: float, end_s: float) -> None:
        """A discovered call has ended in this context."""
        if (scope := self.scope.get()) is None:
            self.fills.note_call(None, backend, start_s, end_s)
        elif not scope._sees_calls:
            assert isinstance(scope, Wait)
            self.fills.note_call(scope._request, scope.backend, start_s, end_s)
        else:
            self.fills.note_call(request := scope._request, backend, start_s, end_s)
            if _has_room(scope, end_s - start_s) and (backend in self._ids or self.can_blame(backend)):
                Call(backend, start_s, end_s).list_in(scope, request)

    def note_wait(self, backend: str, start_s: float, end_s: float) -> None:
        """A wait has ended that is `backend`'s wherever it is, and names no fill."""
        if (scope := self.scope.get()) is not None and _has_room(scope, end_s - start_s):
            Wait(self.scope, backend).record(start_s, end_s)

    def _number(self, backend: str) -> None:
        """In two steps, so that threads need no lock."""
        if not self._ids.setdefault(backend, NOBODY) and (at := list(self._ids).index(backend)) < MAX_BACKENDS:
            self._ids[backend] = at + 1

    def advise(self, advice: Advice) -> None:
        self.rbc_shares, self.key_rate = advice.rbc_shares, advice.key_rate
        self.reload_shares = advice.reload_shares
        self._timelines.advise(advice)
        _clock.catch_up(advice.clock_lead_s)

    def finish(self, request: Request) -> None:
        latency_s = request._end_s - request._start_s
        if len(self._reports) < MAX_REQUESTS:
            backend_id = self._ids[blamed(request._waits, request._end_s)] if request._waits else NOBODY
            self._reports.append(pack_report(int(latency_s * 1e6), backend_id))
        else:
            self._dropped += 1
        self._timelines.note(request, latency_s)

    def note_accesses(self, backend: str, names: Sequence[bytes], sizes_bytes: list[int], hit: bool) -> None:
        """Call this only while `key_rate` is above zero. A size is that of the entry's data, or zero."""
        if names and self._waiting_accesses < MAX_ACCESSES:
            self._waiting_accesses += len(names)
            self._accesses.append((backend, names, sizes_bytes, hit, time()))

    def collect(self) -> WorkerReport | None:
        reports = self._reports[:]
        del self._reports[: len(reports)]
        if sys.byteorder == "big":
            reports.byteswap()
        dropped, self._dropped = self._dropped, 0
        traffic = {name: new for name, counters in self.counters.copy().items() if (new := counters.take_traffic())}
        key_rate = self.key_rate
        accesses, timelines = self._sample_accesses(key_rate), self._timelines.export()
        if not (reports or traffic or accesses or timelines):
            return None
        backends = list(self._ids)[:MAX_BACKENDS]
        uncached = [name for name in backends if name not in self.counters or not self._config.is_local(name)]
        return WorkerReport(backends, reports.tobytes(), traffic, timelines, key_rate, accesses, b"", dropped, uncached)

    def _sample_accesses(self, key_rate: float) -> list[Access]:
        self._waiting_accesses = 0
        limit = key_rate * 2**64
        sampled = [
            Access(backend, key_hash, size_bytes and len(name) + size_bytes, hit, int(unix_s * 1e6))
            for backend, names, sizes_bytes, hit, unix_s in drain(self._accesses)
            for name, size_bytes in zip(names, sizes_bytes, strict=True)
            if (key_hash := self._hash_key(name)) < limit
        ]
        return sampled[:MAX_ACCESSES]

    def _hash_key(self, name: bytes) -> int:
        return int.from_bytes(blake2b(self._hash_secret[:32] + name, digest_size=8).digest())


def _has_room(scope: Request | Wait, duration_s: float) -> bool:
    return len(scope._waits) < _MAX_QUICK_CALLS or duration_s > _QUICK_S
