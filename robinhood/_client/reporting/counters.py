"""What happened to one backend's queries in this process."""

import logging

from msgspec import Struct
from msgspec.structs import replace

from robinhood._wire.reports import MAX_LATENCY_US, Traffic, latency_bucket

_MAX_COMPLAINTS = 20

_log = logging.getLogger("robinhood.client")


class Stats(Struct, frozen=True):
    """One backend's totals in this process."""

    # Keys that were served from the cache, and keys that were not.
    hits: int = 0
    misses: int = 0
    # Keys that were served past their TTL.
    stale: int = 0
    # Calls of a loader, and `timed` blocks.
    loads: int = 0
    # Failures of the cache itself, which no caller saw.
    errors: int = 0


class Counters:
    """Reports are differences between totals, so counting needs no lock."""

    def __init__(self, backend: str) -> None:
        self._backend = backend
        self._complaints: set[tuple[str, type]] = set()
        self.reset()

    def reset(self) -> None:
        self.hits = self.misses = self.stale = self.errors = 0
        # The keys in loads, beyond the first of each.
        self.further_keys = self._stale_ms = 0
        self.last_load_s = 0.0
        self._loads = [0] * (latency_bucket(MAX_LATENCY_US) + 1)
        self._reported = Stats(), self._loads.copy(), 0, 0

    def count_load(self, duration_s: float) -> None:
        self.last_load_s = duration_s
        self._loads[latency_bucket(min(duration_s * 1e6, MAX_LATENCY_US))] += 1

    def count_stale(self, past_ttl_s: float) -> None:
        self._stale_ms += max(round(past_ttl_s * 1000), 0)
        self.stale += 1

    def complain(self, problem: str, error: Exception) -> None:
        """Log the first failure of each kind. It would otherwise show only as a poor hit ratio."""
        if (problem, type(error)) not in self._complaints and len(self._complaints) < _MAX_COMPLAINTS:
            self._complaints.add((problem, type(error)))
            _log.warning("backend %r: %s: %s: %s", self._backend, problem, type(error).__name__, error)

    def stats(self) -> Stats:
        return Stats(self.hits, self.misses, self.stale, sum(self._loads), self.errors)

    def take_traffic(self) -> Traffic | None:
        """What has happened since the last call, if anything."""
        before, loads_before, stale_before_ms, keys_before = self._reported
        # A miss that has been reported may since have been found to be another backend's.
        if (now := replace(self.stats(), misses=max(self.misses, before.misses))) == before:
            return None
        loads, stale_ms, keys = self._loads.copy(), self._stale_ms, self.further_keys
        self._reported = now, loads, stale_ms, keys
        return Traffic(
            hits=now.hits - before.hits,
            misses=now.misses - before.misses,
            errors=now.errors - before.errors,
            stale=now.stale - before.stale,
            stale_ms=stale_ms - stale_before_ms,
            further_keys=keys - keys_before,
            loads={
                bucket: new - old
                for bucket, (new, old) in enumerate(zip(loads, loads_before, strict=True))
                if new > old
            },
        )
