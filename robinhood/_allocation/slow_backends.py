"""When `stale_if_slow` serves a backend's expired entries, and how many of those reads load them again.

It comes on when the backend's loads are slower than usual and it blocks the slow requests. The share of the reads that
reload is then cut while loads stay slow, and doubled while they do not. So the most read keys are renewed first, and
the backend takes each doubling of that load before it gets the next.
"""

import math

from robinhood._allocation.policies.harm import Harm
from robinhood._wire.reports import Counts, Traffic

_SLOWDOWN = 1.5
_BLOCKING_SHARE = 0.1
_FIRST_SHARE, _LEAST_SHARE, _CUT = 1 / 16, 1 / 256, 4
# The share goes on doubling to this, so that the backend has had all reloads for a while when it goes off.
_LAST_SHARE = 4
# How far back "recent" and "usual" reach, in loads and in rounds with loads.
_RECENT_LOADS, _USUAL_ROUNDS = 20, 120
# Until it has had a load in this many rounds, and this many loads, the usual is not known.
_LEAST_ROUNDS, _LEAST_LOADS = 6, 40
# A slow round counts this much toward the usual, so that in the end a lasting change is accepted.
_SLOW_WEIGHT = 0.05
# If this many reads should have reloaded and no load has ended, the loads hang.
_MISSING_LOADS = 3


class SlowBackend:
    def __init__(self) -> None:
        self._harm = Harm()
        # Those that were not slow.
        self._rounds = self._loads = 0
        self._share: float | None = None
        # The keys in a load: lately, and usually.
        self._keys = self._usual_keys = 1.0

    def decide(self, name: str, counts: Counts, local: Traffic) -> float | None:
        """Once a round: the share of the reads of an expired entry that reload it, or None to serve none.

        `local` is this app server's part of the backend's traffic.
        """
        traffic = counts.traffic.get(name) or Traffic()
        if loads := sum(local.loads.values()):
            self._keys += (1 - math.exp(-loads / _RECENT_LOADS)) * (1 + local.further_keys / loads - self._keys)
        is_slow = bool(traffic.loads) and self._observe(traffic)
        if self._share is None:
            # Without shares, no request is marked or there are too few to tell.
            if is_slow and (not counts.shares or counts.shares.get(name, 0.0) >= _BLOCKING_SHARE):
                self._share = _FIRST_SHARE
        elif is_slow:
            self._share = max(min(self._share, 1.0) / _CUT, _LEAST_SHARE)
        elif traffic.loads and self._harm.slowdown > _SLOWDOWN:
            # Slow, but no more so than the loads are larger. They shrink again once all reads reload.
            self._share = min(2 * self._share, 1.0)
        elif traffic.loads or not (traffic.misses or local.stale):
            self._share = 2 * self._share if self._share < _LAST_SHARE else None
        elif not traffic.misses and self._share < 1 and self._share * local.stale / self._keys < _MISSING_LOADS:
            # No load has ended, perhaps because no read was chosen.
            self._share *= 2
        return self._share and min(self._share, 1.0)

    def _observe(self, traffic: Traffic) -> bool:
        """Whether loads are slow. While it is on they are few, and old ones would hide a recovery for long."""
        loads = sum(traffic.loads.values())
        self._harm.observe(traffic, 0.0 if self._share else math.exp(-loads / _RECENT_LOADS))
        # While it is on, expired keys pile up and make each load larger, which would keep it on for good.
        growth = max(self._keys / self._usual_keys, 1.0) if self._share else 1.0
        is_known = self._rounds >= _LEAST_ROUNDS and self._loads >= _LEAST_LOADS
        is_slow = is_known and self._harm.slowdown > _SLOWDOWN * growth
        if is_slow or self._share:
            self._harm.update_baseline(_SLOW_WEIGHT / _USUAL_ROUNDS)
        else:
            self._rounds, self._loads = self._rounds + 1, self._loads + loads
            pace = max(2 / (self._rounds + 1), 1 / _USUAL_ROUNDS)
            self._harm.update_baseline(pace)
            self._usual_keys += pace * (self._keys - self._usual_keys)
        return is_slow
