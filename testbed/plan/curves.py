"""A backend's miss ratio at any size of an LRU cache, and how long such a cache takes to warm up."""

from collections.abc import Mapping

import numpy as np

from testbed.arrays import Array
from testbed.plan.accesses import Accesses

# A restarted cache is warm once its hit ratio stays this close to that of one that never stopped.
WARM_TOLERANCE = 0.01

_DOUBLINGS, _POINTS_PER_DOUBLING = 8, 2
_RESTARTS = (1 / 8, 2 / 8, 3 / 8)
_MIN_WINDOWS, _MAX_WINDOWS = 16, 1000
# In a window with fewer lookups, chance alone would exceed the tolerance.
_WINDOW_LOOKUPS = 1000


def curve_sizes(accesses: Accesses) -> list[int]:
    """From a small part of the backend's footprint up to all of it."""
    shares = np.logspace(-_DOUBLINGS, 0, _DOUBLINGS * _POINTS_PER_DOUBLING + 1, base=2)
    return sorted({max(round(share * accesses.footprint_bytes), 1) for share in shares.tolist()})


def miss_ratio(accesses: Accesses, size_bytes: float) -> float:
    """By SHARDS (Waldspurger et al., FAST 2015), with its adjustment.

    Whether a few very popular keys fall in the sample changes its hits greatly and its misses hardly at all. So the
    misses are divided by the lookups that the sample was expected to have, not by those that it has.
    """
    misses = int(np.count_nonzero(accesses.needed_bytes[accesses.first_counted :] > size_bytes))
    return min(misses / (accesses.rate * accesses.lookups), 1.0)


def warm_up_s(accesses: Accesses, size_bytes: float) -> float | None:
    """The longest that an emptied cache took to become warm, over a few restarts; None if one of them never did.

    The definition is from "When is the Cache Warm?" (Zhang et al., HotCloud 2020).
    """
    first, counted = accesses.first_counted, len(accesses.key) - accesses.first_counted
    window = max(counted // min(max(counted // _WINDOW_LOOKUPS, _MIN_WINDOWS), _MAX_WINDOWS), 1)
    # As in `miss_ratio`, the ratios are over the lookups that a window was expected to have.
    tolerance = WARM_TOLERANCE * accesses.rate * accesses.lookups / counted
    hits, longest_s = accesses.needed_bytes <= size_bytes, 0.0
    for restart in (first + int(share * counted) for share in _RESTARTS):
        cold = cold_lookups(hits, accesses.previous, restart, window, tolerance)
        if cold is None:
            return None
        longest_s = max(longest_s, float(accesses.time_s[restart + cold] - accesses.time_s[restart]))
    return longest_s


def cold_lookups(hits: Array, previous: Array, restart: int, window: int, tolerance: float) -> int | None:
    """How many lookups pass after a restart before the hit ratio is within `tolerance` in every remaining window.

    No second cache has to be simulated: an emptied LRU cache has exactly those hits of the other whose keys were last
    used after the restart.
    """
    lost = hits[restart:] & (previous[restart:] < restart)
    windows = len(lost) // window
    cold = np.flatnonzero(lost[: windows * window].reshape(windows, window).mean(axis=1) >= tolerance)
    cold_windows = int(cold.max(initial=-1)) + 1
    # A calm window or two at the very end may be luck.
    return cold_windows * window if cold_windows <= 0.8 * windows else None


def shared_sizes(accesses: Mapping[str, Accesses], memory_bytes: int, overhead_bytes: int) -> dict[str, float]:
    """What each backend holds of one LRU cache at the end: the most recently used keys, whoever's they are."""
    times_s, sizes, owners = [], [], []
    for number, backend in enumerate(accesses.values()):
        is_last = np.ones(len(backend.key), bool)
        is_last[backend.previous[backend.previous >= 0]] = False
        times_s.append(backend.time_s[is_last])
        sizes.append((backend.size_bytes[is_last] + overhead_bytes) / backend.rate)
        owners.append(np.full(len(sizes[-1]), number))
    newest_first = np.argsort(-np.concatenate(times_s))
    size, owner = np.concatenate(sizes)[newest_first], np.concatenate(owners)[newest_first]
    held = np.bincount(owner, size * (np.cumsum(size) <= memory_bytes), len(accesses))
    return dict(zip(accesses, held.tolist(), strict=True))
