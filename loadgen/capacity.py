"""Each backend's capacity over time, as a scenario's spikes and walks leave it."""

import math
import random
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Scenario, Spike, Walk


class Degraded(NamedTuple):
    backend: str
    start_s: float
    end_s: float


class Capacity:
    """The same scenario and seed give the same capacities in every process."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario = scenario
        self._walks = [(walk, self._wander(walk, f"{seed}/{number}")) for number, walk in enumerate(scenario.walks)]

    def at(self, backend: str, time_s: float) -> float:
        """The share of its capacity that a backend has left: above 0, and at most 1."""
        return float(self.over(backend, np.array([time_s]))[0])

    def over(self, backend: str, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        shares = np.ones(len(times_s))
        for spike in self._scenario.spikes:
            if spike.backend == backend:
                shares *= _spike_shares(spike, times_s)
        for walk, levels in self._walks:
            if walk.backend == backend:
                steps = np.floor((times_s - self._scenario.warmup_s) / walk.every_s).astype(np.int64)
                shares *= np.where(steps < 0, 1.0, levels[steps.clip(0, len(levels) - 1)])
        return shares

    def degraded(self) -> list[Degraded]:
        """The spans of time in which a backend is below its full capacity, in order."""
        end_s = self._scenario.duration_s
        spans = [Degraded(spike.backend, spike.start_s, min(spike.end_s, end_s)) for spike in self._scenario.spikes]
        for walk, levels in self._walks:
            edges = np.flatnonzero(np.diff(levels < 1, prepend=False, append=False))
            times_s = np.minimum(self._scenario.warmup_s + edges * walk.every_s, end_s)
            spans += [Degraded(walk.backend, *span) for span in times_s.reshape(-1, 2).tolist()]
        return sorted(spans, key=lambda span: span.start_s)

    def _wander(self, walk: Walk, seed: str) -> NDArray[np.float64]:
        coin = random.Random(seed)
        depths = [walk.steps // 2]
        for _ in range(math.ceil((self._scenario.duration_s - self._scenario.warmup_s) / walk.every_s) - 1):
            depths.append(min(max(depths[-1] + coin.choice((-1, 1)), 0), walk.steps))
        return np.asarray(np.power(walk.capacity, np.array(depths) / walk.steps), np.float64)


def _spike_shares(spike: Spike, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
    corners_s = spike.start_s + np.cumsum([0, spike.ramp_s, spike.hold_s, spike.recover_s])
    return np.interp(times_s, corners_s, [1, spike.capacity, spike.capacity, 1])
