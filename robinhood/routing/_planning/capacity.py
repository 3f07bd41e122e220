"""What a replica can carry, and how fast it is when it carries less.

The capacity is the knee: the rate at which the replica finished calls when its delay began to rise. While the delay
stays high the replica is *strained*, and is given less than that, to drain its queue. Then it gets a little less than
the knee, slowly a little more, and ever faster much more, so that recovered capacity is noticed.

A replica that is simply slow looks the same at first. The two are told apart by throughput: if the delay is high while
the replica does no more than it lately did with ease, or far less than its knee, then its base delay is what changed.
"""

import math

from msgspec import Struct

# One bad window is a pause or a burst. It takes this many in a row to be a strain, or to be a new base delay.
_PATIENCE = 2
# With nowhere else to go the load cannot be cut, and a delay that has lasted this many windows is the new base.
_MAX_HIGH_WINDOWS = 40
_IDLE_SHARE, _SAME_LOAD, _FAR_FROM_KNEE = 0.75, 1.1, 1.5
# Routers spare a replica that lags. A slow one that got under this share of its usual calls has not shown its knee.
_SPARED_SHARE = 0.25

# A strained replica gets the share of the knee that would drain its queue in `_DRAIN_S`; and less for each window in
# which its throughput has come down that far and its delay has not.
_MILDEST_CUT, _CUT_PER_WINDOW, _DEEPEST_CUT = 0.9, 0.1, 0.25
_DRAIN_S = 1.0
_FALLING = 0.8

_GROWTH_PER_WINDOW = 0.005
_DOUBLING_WINDOWS, _FORGOTTEN_WINDOWS = 40, 80
# A window in which the replica stays well under its capacity does not show that it could take more, and counts little.
_TESTED_SHARE, _UNTESTED_PACE = 0.8, 0.25

# A new base delay follows the smoothed one for as long as that takes to forget the past, and then drifts.
_SETTLING_WINDOWS = 6
_BASE_DRIFT = 0.1
_WEIGHT = 0.3


class _Strain(Struct):
    has_guests: bool
    windows: int = 0
    idle_windows: int = 0
    newest_s: float = 0.0
    cut: float = _MILDEST_CUT


class Capacity:
    def __init__(self, delay_s: float) -> None:
        self.base_s = delay_s
        self.per_s = math.inf
        self.strain: _Strain | None = None
        self._knee_per_s = math.inf
        # The throughput of the last few calm windows.
        self._carried_per_s = 0.0
        self._base_windows, self._calm_windows = 0, 0.0

    def calm(self, delay_s: float, finished_per_s: float, has_guests: bool) -> None:
        """A window in which the delay was tolerable."""
        self.strain = None
        self._carried_per_s += _WEIGHT * (finished_per_s - self._carried_per_s)
        self._base_windows += 1
        self._calm_windows += 1 if self._carried_per_s >= _TESTED_SHARE * self.per_s else _UNTESTED_PACE
        if self._calm_windows >= _FORGOTTEN_WINDOWS or self._knee_per_s == 0:
            self._knee_per_s = math.inf
        growth = _GROWTH_PER_WINDOW * self._calm_windows + (self._calm_windows / _DOUBLING_WINDOWS) ** 4
        self.per_s = self._knee_per_s * (_MILDEST_CUT + growth)
        # Under guests or near the knee a creeping delay is a queue, and must not become the new normal.
        if delay_s < self.base_s or (self._base_windows <= _SETTLING_WINDOWS and not has_guests):
            self.base_s = delay_s
        elif self.per_s > _FAR_FROM_KNEE * self._carried_per_s and not has_guests:
            self.base_s += _BASE_DRIFT * (delay_s - self.base_s)

    def high(self, newest_s: float, finished_per_s: float, has_guests: bool, own_per_s: float) -> None:
        """A window in which the delay was too high. If guests came before it, only they are turned away."""
        strain = self.strain = self.strain or _Strain(has_guests)
        strain.windows += 1
        falling, strain.newest_s = newest_s < _FALLING * strain.newest_s, newest_s
        idle = finished_per_s < self._within_means_per_s(strain) and not (falling and strain.has_guests)
        strain.idle_windows = strain.idle_windows + 1 if idle else 0
        if strain.windows < _PATIENCE:
            return
        if strain.windows == _PATIENCE:
            # Guests that strain it again were given too much, whatever it managed to finish.
            self._knee_per_s = min(finished_per_s, self.per_s) if strain.has_guests else finished_per_s
        elif finished_per_s > self._knee_per_s and not strain.has_guests:
            self._knee_per_s += _WEIGHT * (finished_per_s - self._knee_per_s)
        elif not falling and finished_per_s < self._knee_per_s * (strain.cut + _CUT_PER_WINDOW / 2):
            strain.cut -= _CUT_PER_WINDOW
        floor_per_s = own_per_s if strain.has_guests else 0.0
        cut = max(_DEEPEST_CUT, min(strain.cut, 1 - (newest_s - self.base_s) / _DRAIN_S))
        self._knee_per_s = max(self._knee_per_s, floor_per_s / _MILDEST_CUT)
        self.per_s, self._calm_windows = max(floor_per_s, cut * self._knee_per_s), 0
        if strain.idle_windows >= _PATIENCE or strain.windows >= _MAX_HIGH_WINDOWS:
            self.base_s, self._base_windows, self.strain = newest_s, 0, None
            if self._knee_per_s < _SPARED_SHARE * self._carried_per_s:
                self._knee_per_s = self.per_s = math.inf

    def _within_means_per_s(self, strain: _Strain) -> float:
        """A throughput below which the replica, as it was, would have had no queue."""
        if strain.windows > _PATIENCE:
            return _IDLE_SHARE * max(self._knee_per_s, self._carried_per_s)
        near_knee = strain.has_guests or self.per_s < _FAR_FROM_KNEE * self._carried_per_s
        return self._carried_per_s * (_IDLE_SHARE if near_knee else _SAME_LOAD)
