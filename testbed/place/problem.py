"""What is minimised, for a set of replicas and its quorums.

Every read quorum meets every write quorum, so their sizes add up to one more than the number of replicas. A request
goes to all replicas and waits for the quorum's slowest. The cost is the reads' percentile or the writes', whichever is
larger once each is multiplied by its weight.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from testbed.arrays import Array

# Traffic is counted in whole parts, so that every solver agrees on whether a percentile is reached.
_PARTS = 10**9


class Availability(StrEnum):
    LATENCY_ONLY = "lat"
    # Both quorums survive the loss of a replica.
    BASIC = "ba"
    # The percentiles also count after the loss of any one replica.
    CONTINGENCY = "n-1c"

    @property
    def least_quorum(self) -> int:
        return 1 if self is Availability.LATENCY_ONLY else 2

    @property
    def least_replicas(self) -> int:
        return 2 * self.least_quorum - 1


class Demand:
    """The reads, or the writes, of every site."""

    def __init__(
        self, counts: Array, percentile: float, failure_percentile: float | None = None, weight: float = 1.0
    ) -> None:
        self.percentile, self.weight = percentile, weight
        self.failure_percentile = min(failure_percentile or percentile, percentile)
        self.shares: Array = counts / (counts.sum() or 1)
        self.parts: Array = np.ceil(self.shares * _PARTS)
        # How many parts a bound has to cover, with all replicas and after a loss.
        self.needed, self.needed_after_loss = self._needed(percentile), self._needed(self.failure_percentile)

    def _needed(self, percentile: float) -> int:
        total = int(self.parts.sum())
        rounding = len(self.parts) if percentile < 100 else 0
        return max(math.ceil(total * percentile / 100) - rounding, min(total, 1))

    def bound(self, waits_ms: Array, needed: int) -> Array:
        """For each column of the sites' waits, the least time that covers the `needed` parts."""
        if not needed:
            return np.zeros(waits_ms.shape[1])
        order = np.argsort(waits_ms, axis=0)
        last = np.argmax(np.cumsum(self.parts[order], axis=0) >= needed, axis=0)
        columns = np.arange(waits_ms.shape[1])
        bounds: Array = waits_ms[order[last, columns], columns]
        return bounds


@dataclass(frozen=True)
class Problem:
    # From each site that has users, to each site that may hold a replica. A replica is a column's number.
    round_trip_ms: Array
    reads: Demand
    writes: Demand
    availability: Availability
    max_replicas: int

    @property
    def demands(self) -> tuple[Demand, Demand]:
        return self.reads, self.writes

    @property
    def candidates(self) -> int:
        return int(self.round_trip_ms.shape[1])

    @property
    def sizes(self) -> range:
        return range(self.availability.least_replicas, min(self.max_replicas, self.candidates) + 1)

    def waits_ms(self, replicas: Sequence[int]) -> Array:
        """How long each site waits for a quorum of one, of two, and so on."""
        return np.sort(self.round_trip_ms[:, list(replicas)], axis=1)

    def bounds_ms(self, demand: Demand, replicas: Sequence[int]) -> Array:
        """The percentile for each size of quorum."""
        return demand.bound(self.waits_ms(replicas), demand.needed)

    def bounds_after_loss_ms(self, demand: Demand, replicas: Sequence[int]) -> Array:
        """The same after the worst loss of one replica. A quorum of all of them is never reached."""
        survivors = np.hstack([self.waits_ms([other for other in replicas if other != lost]) for lost in replicas])
        bounds = demand.bound(survivors, demand.needed_after_loss).reshape(len(replicas), len(replicas) - 1)
        return np.append(bounds.max(axis=0), math.inf)

    def costs(self, replicas: Sequence[int]) -> Array:
        """The cost with a read quorum of one, of two, and so on. It is infinite where the model forbids the quorums."""
        sides = []
        for demand in self.demands:
            bounds = self.bounds_ms(demand, replicas)
            if self.availability is Availability.CONTINGENCY:
                bounds = np.maximum(bounds, self.bounds_after_loss_ms(demand, replicas))
            bounds[: self.availability.least_quorum - 1] = math.inf
            sides.append(demand.weight * bounds)
        costs: Array = np.maximum(sides[0], sides[1][::-1])
        return costs

    def cost(self, replicas: Sequence[int]) -> float:
        return float(self.costs(replicas).min())

    def cheaper(self, demand: Demand, cost: float) -> Array:
        """For each site, the candidates that it could wait for at less than `cost`."""
        near: Array = demand.weight * self.round_trip_ms < cost
        return near
