"""The delay of one path, from a site to a replica, smoothed over the last few windows.

Each window weighs by its number of samples, and half as much as the one after it. The estimate then moves only as far
as the evidence forces it, into two standard errors of that mean, and otherwise creeps. So one freak call in a window
moves no traffic, while a real change shows at once.
"""

import math
from collections import deque
from collections.abc import Sequence

from msgspec import Struct

WINDOWS = 4
RECENCY = 0.5
# A window stays open until it has this many samples, so that a quiet path is judged less often, not less well.
MIN_SAMPLES = 5

_STANDARD_ERRORS = 2.0
_CREEP = 0.05
# How far the time that a replica spends on its own calls may be off, as it is measured by another router.
_DOWNSTREAM_DOUBT = 0.25
# A window that is this many times faster than the estimate is a recovery, and the windows before it are dropped.
_RECOVERY = 3.0


class _Window(Struct):
    samples: int = 0
    total_s: float = 0.0
    squares_s2: float = 0.0
    downstream_s: float = 0.0


class Delay:
    def __init__(self) -> None:
        self.estimate_s: float | None = None
        self.error_s = 0.0
        # The mean of the newest window alone, and how far that may be off.
        self.newest_s = self.newest_error_s = 0.0
        self._open = _Window()
        self._windows: deque[_Window] = deque(maxlen=WINDOWS)

    def add(self, samples: int, total_s: float, squares_s2: float, downstream_s: float = 0.0) -> None:
        """Count finished calls. `downstream_s` is the part of each that the replica spent on calls of its own."""
        window = self._open
        window.samples += samples
        window.total_s += total_s
        window.squares_s2 += squares_s2
        window.downstream_s += samples * downstream_s

    def close_window(self) -> bool:
        """Update the estimate, if there are enough new samples."""
        if self._open.samples < MIN_SAMPLES:
            return False
        self.newest_s, self.newest_error_s = _mean_and_error([self._open])
        if self.estimate_s is not None and _RECOVERY * (self.newest_s + self.newest_error_s) < self.estimate_s:
            self._windows.clear()
        self._windows.appendleft(self._open)
        self._open = _Window()
        mean_s, error_s = _mean_and_error(self._windows)
        self.error_s = error_s
        before_s = mean_s if self.estimate_s is None else self.estimate_s
        crept_s = before_s + max(-_CREEP * before_s, min(mean_s - before_s, _CREEP * max(before_s, mean_s - error_s)))
        self.estimate_s = max(mean_s - error_s, min(crept_s, mean_s + error_s))
        return True

    def forget(self) -> None:
        if self.estimate_s is not None:
            self._open = _Window()
        self.estimate_s = None
        self._windows.clear()


def _mean_and_error(newest_first: Sequence[_Window]) -> tuple[float, float]:
    weight = squared_weights = total_s = squares_s2 = downstream_s = 0.0
    for age, window in enumerate(newest_first):
        recency = RECENCY**age
        weight += recency * window.samples
        squared_weights += recency * recency * window.samples
        total_s += recency * window.total_s
        squares_s2 += recency * window.squares_s2
        downstream_s += recency * window.downstream_s
    mean_s, downstream_s = total_s / weight, downstream_s / weight
    variance = max(0.0, squares_s2 / weight - mean_s * mean_s)
    effective_samples = weight * weight / squared_weights
    error_s = _STANDARD_ERRORS * math.sqrt(variance / (effective_samples - 1)) + _DOWNSTREAM_DOUBT * downstream_s
    return max(0.0, mean_s - downstream_s), error_s
