"""What a replica can carry, and how fast it is when it carries less.

The capacity is the knee: the rate at which the replica finished calls when its delay began to rise. While the delay
stays high the replica is given well under that, to drain its queue. Then it gets a little less than the knee, slowly a
little more, and ever faster much more, so that recovered capacity is noticed.

A replica that is simply slow looks the same at first. The two are told apart by that very cut: if it now does far less
than it has shown that it can, and is as slow as before, then no queue is to blame and its base delay is what changed.
"""

import math

# One bad window is a pause or a burst. It takes this many in a row to be overload, or to be a new base delay.
_PATIENCE = 2
# While the delay is high the replica gets this share of the knee: the higher, and the longer, the less.
_MILDEST_CUT, _FIRST_CUT, _CUT_PER_WINDOW, _DEEPEST_CUT = 0.9, 0.5, 0.1, 0.25
_IDLE_SHARE = 0.75
# With nowhere else to go the load cannot be cut, and a delay that has lasted this many windows is the new base.
_MAX_HIGH_WINDOWS = 40
_GROWTH_PER_WINDOW = 0.005
_DOUBLING_WINDOWS = 40
_FORGOTTEN_WINDOWS = 80
_SETTLING_WINDOWS = 10
_BASE_DRIFT = 0.1
_CARRIED_WEIGHT = 0.3


class Capacity:
    def __init__(self, delay_s: float) -> None:
        self.base_s = delay_s
        self.per_s = math.inf
        self._knee_per_s = math.inf
        self._carried_per_s = 0.0
        self._windows = self._high_windows = self._idle_windows = self._calm_windows = 0

    @property
    def strained(self) -> bool:
        """Whether the delay that is measured now includes a queue."""
        return self._high_windows > 0

    def calm(self, delay_s: float, finished_per_s: float, has_guests: bool) -> None:
        """A window in which the delay was tolerable."""
        self._windows += 1
        self._carried_per_s += _CARRIED_WEIGHT * (finished_per_s - self._carried_per_s)
        self._high_windows = self._idle_windows = 0
        self._calm_windows += 1
        growth = _GROWTH_PER_WINDOW * self._calm_windows + (self._calm_windows / _DOUBLING_WINDOWS) ** 4
        if self._calm_windows >= _FORGOTTEN_WINDOWS:
            self._knee_per_s = math.inf
        self.per_s = self._knee_per_s * (_MILDEST_CUT + growth)
        # Under guests or near the knee a creeping delay is a queue, and must not become the new normal.
        if self._windows <= _SETTLING_WINDOWS or (self.per_s == math.inf and not has_guests):
            self.base_s += _BASE_DRIFT * (delay_s - self.base_s)
        self.base_s = min(self.base_s, delay_s)

    def strain(self, delay_s: float, excess: float, finished_per_s: float, floor_per_s: float) -> None:
        """A window in which the delay was `excess` times what is tolerable. The capacity stays above the floor."""
        self._high_windows += 1
        shown_per_s = max(self._carried_per_s, self._knee_per_s if self._high_windows > _PATIENCE else 0.0)
        self._idle_windows = self._idle_windows + 1 if finished_per_s < _IDLE_SHARE * shown_per_s else 0
        if self._high_windows < _PATIENCE:
            return
        self._calm_windows = 0
        if self._high_windows == _PATIENCE:
            self._knee_per_s = finished_per_s
        self._knee_per_s = max(self._knee_per_s, finished_per_s, floor_per_s / _MILDEST_CUT)
        cut = max(_FIRST_CUT, min(1 / excess, _MILDEST_CUT)) - _CUT_PER_WINDOW * (self._high_windows - _PATIENCE)
        self.per_s = max(floor_per_s, self._knee_per_s * max(cut, _DEEPEST_CUT))
        if self._idle_windows >= _PATIENCE or self._high_windows >= _MAX_HIGH_WINDOWS:
            self.base_s = delay_s
            self._high_windows = self._idle_windows = 0
