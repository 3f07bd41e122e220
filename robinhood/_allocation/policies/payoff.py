"""What a partition gets out of memory, learnt from how its misses changed whenever its size did.

The payoff is an elasticity: at 0.5, one percent more memory saves half a percent of the misses. Even a cold start
measures it, because a partition that is filling passes through every size on the way.
"""

import math

from msgspec import Struct

from robinhood._allocation.policies.base import PartitionState

# What is assumed until a partition has been measured, and the standard error of that.
_TYPICAL, _TYPICAL_DOUBT = 0.4, 0.25
# How far the payoff may differ from one size to the next.
_DOUBT_PER_STEP = 0.1
_LEAST = 0.05

# A reading ends when the size has changed by this factor, or when it has become this exact.
_SIZE_STEP = math.log(1.3)
_EXACT = 0.005
_LEAST_LOOKUPS = 200
# Misses that change by this factor at much the same size mean that the workload has changed.
_NEW_WORKLOAD = math.log(1.15)
# A partition is not called futile before it has had this share of the budget.
_FAIR_TRIAL = 0.1
# Misses that change by less than this share have not changed.
_NO_CHANGE = 0.02
# A partition that has been cut back may be too small to show that its workload has changed, so verdicts lapse.
_VERDICT_ROUNDS = 360


class _Reading(Struct):
    hits: int = 0
    misses: int = 0
    byte_lookups: float = 0.0

    @property
    def lookups(self) -> int:
        return self.hits + self.misses

    @property
    def size_bytes(self) -> float:
        return max(1.0, self.byte_lookups / self.lookups)

    @property
    def miss_ratio(self) -> float:
        return (self.misses + 1) / (self.lookups + 1)

    @property
    def error(self) -> float:
        """The standard error of the miss ratio, as a share of it."""
        return math.sqrt((self.hits + 1) / (self.misses + 1) / self.lookups)

    def against(self, old: "_Reading") -> tuple[float, float, float]:
        """The growth in size and the saving in misses, as logarithms, and the standard error of the saving."""
        growth, saving = math.log(self.size_bytes / old.size_bytes), math.log(old.miss_ratio / self.miss_ratio)
        return growth, saving, math.hypot(old.error, self.error)


class Payoff:
    def __init__(self) -> None:
        self._payoff, self._doubt = _TYPICAL, _TYPICAL_DOUBT
        self._reading = _Reading()
        self._reference: _Reading | None = None
        self._unchanged_since: _Reading | None = None
        self._futile_rounds = 0
        self._used_bytes: float | None = None

    @property
    def futile(self) -> bool:
        """It has been given a fair amount of memory, and its misses stayed as they were."""
        return self._futile_rounds > 0

    def observe(self, partition: PartitionState, budget_bytes: float) -> None:
        # Other app servers' partitions may be of another size, so only this one's lookups count.
        reading, traffic, used_bytes = self._reading, partition.local, partition.used_bytes
        before_bytes = used_bytes if self._used_bytes is None else self._used_bytes
        reading.hits += traffic.hits
        reading.misses += traffic.misses
        reading.byte_lookups += (traffic.hits + traffic.misses) * (before_bytes + used_bytes) / 2
        self._used_bytes = used_bytes
        self._futile_rounds = max(0, self._futile_rounds - 1)
        if reading.lookups < _LEAST_LOOKUPS:
            return
        # The reading's size is a mean, so it trails a steady change by half.
        if reading.error < _EXACT or abs(math.log(max(1.0, used_bytes) / reading.size_bytes)) > _SIZE_STEP / 2:
            self._learn(reading)
            self._judge(reading, budget_bytes)
            self._reading = _Reading()

    def estimate(self, hit_ratio: float) -> float:
        # A cache's first bytes earn the most, so more of them cannot earn more hits per byte than it has now.
        bound = hit_ratio / (1 - hit_ratio) if hit_ratio < 0.5 else 1.0
        # Hits may yet begin at a larger size, so only a trial can bring the payoff to nothing.
        return min(_LEAST, bound) if self.futile else max(_LEAST, min(self._payoff, bound))

    def _learn(self, new: _Reading) -> None:
        growth, saving, error = new.against(self._reference or new)
        if self._reference is None or abs(growth) >= _SIZE_STEP:
            self._reference = new
        if abs(growth) < _SIZE_STEP:
            if new.error < _EXACT and abs(saving) > abs(growth) + _NEW_WORKLOAD:
                self._reference, self._payoff, self._doubt = new, _TYPICAL, _TYPICAL_DOUBT
        # More memory never causes more misses: there the workload changed, and the reading says nothing.
        elif (measured := saving / growth) + 2 * (error := error / abs(growth)) > 0:
            doubt = math.hypot(self._doubt, _DOUBT_PER_STEP)
            trust = doubt**2 / (doubt**2 + error**2)
            self._payoff += trust * (min(measured, 1.0) - self._payoff)
            self._doubt = doubt * math.sqrt(1 - trust)

    def _judge(self, new: _Reading, budget_bytes: float) -> None:
        """One step is too short to tell a small payoff from none, so this looks back as far as nothing has changed."""
        first = self._unchanged_since = self._unchanged_since or new
        growth, saving, error = new.against(first)
        if abs(saving) > 3 * error + _NO_CHANGE:
            self._unchanged_since, self._futile_rounds = new, 0
        elif abs(saving) + 2 * error < _LEAST * growth and new.size_bytes > _FAIR_TRIAL * budget_bytes:
            self._futile_rounds = _VERDICT_ROUNDS
