"""How far eviction policies are from the offline optimum, by CHOPT (Zhang et al., SIGMETRICS 2020).

The optimum knows the future and may decline to cache. It is a minimum-cost flow in which a unit of flow is a unit of
cache. The paper's items all have one size; here an item takes as many units as it has bytes, and may be kept in part.
That can only help the optimum, so it remains a bound. What it bounds is the total time spent on misses, not the P99.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from robinhood._eviction import EVICTIONS
from testbed.arrays import Array
from testbed.plan.accesses import Accesses, previous_uses

# One sample's result depends on which keys fall in it, so several disjoint ones are solved.
SAMPLES = 3
LOOKUPS_PER_SAMPLE = 40_000
# The solver's time grows with the square of this. In a longer sample the cache's size is only enforced so many times,
# which again can only help the optimum.
_MAX_MOMENTS = 2000
_LARGEST_COST = 10**6


class Gap(Struct, frozen=True):
    """A policy's total miss time, as a multiple of the optimum's."""

    ratio: float
    lowest_ratio: float
    highest_ratio: float


class Optimum(Struct, frozen=True):
    memory_bytes: int
    samples: int
    key_rate: float
    # Miss time for each lookup, at the optimum.
    miss_ms_per_lookup: float
    policies: dict[str, Gap]


class _Sample(NamedTuple):
    key: Array
    size_bytes: Array
    must_miss: Array
    # Zero for lookups that only warm the cache.
    miss_ms: Array


def best_saving(
    key: Array, size: Array, saving: Array, capacity: int, promotion: float = 0, eviction: float = 0
) -> float:
    """The most that any cache could save, if a hit on access `i` saves `saving[i]`. A key has one size throughout."""
    count, previous = len(key), previous_uses(key)
    hit = np.flatnonzero(previous >= 0)
    # The nodes outside the cache are moments. Those inside it are only told apart if moving in or out has a price.
    outside = np.arange(count) * min(count, _MAX_MOMENTS) // count
    inside = count + np.arange(count) if promotion or eviction else outside
    free = inside[previous[hit]] == inside[hit]
    free_saving, hit = float(saving[hit[free]].sum()), hit[~free]
    if not len(hit):
        return free_saving
    arcs = [(inside[previous[hit]], inside[hit], size[hit], -saving[hit] / size[hit])]
    if promotion or eviction:
        arcs += [(outside, inside, size, promotion / size), (inside, outside, size, eviction / size)]
    # Idle space may also skip ahead. That changes no solution, and spares the solver walking the whole timeline.
    for stride in 4 ** np.arange(6):
        stops = np.arange(0, outside[-1] + 1, stride)
        arcs.append((stops[:-1], stops[1:], np.full(len(stops) - 1, capacity), np.zeros(len(stops) - 1)))
    tails, heads, capacities, costs = map(np.concatenate, zip(*arcs, strict=True))
    return free_saving - _least_cost(tails, heads, capacities, costs, int(outside[-1]), capacity)


def _least_cost(tails: Array, heads: Array, capacities: Array, costs: Array, sink: int, flow: int) -> float:
    network = SimpleMinCostFlow()
    whole_costs = np.rint(costs * _LARGEST_COST / (np.abs(costs).max() or 1)).astype(np.int64)
    arcs = network.add_arcs_with_capacity_and_unit_cost(tails, heads, capacities, whole_costs)
    network.set_node_supply(0, flow)
    network.set_node_supply(sink, -flow)
    if (status := network.solve()) != network.OPTIMAL:
        raise ArithmeticError(f"the flow solver answered {status}")
    return float(network.flows(arcs) @ costs)


def compare_evictions(
    accesses: Mapping[str, Accesses], miss_ms: Mapping[str, float], memory_bytes: int, overhead_bytes: int
) -> Optimum | None:
    """Each policy in one cache of `memory_bytes` for all backends. None if the samples spend no time on misses."""
    available = min(backend.rate for backend in accesses.values())
    lookups = sum(b.lookups * len(b.key) / (len(b.key) - b.first_counted) for b in accesses.values())
    wanted = LOOKUPS_PER_SAMPLE / lookups
    samples, rate = (1, available) if wanted * SAMPLES >= available else (SAMPLES, wanted)
    capacity = round(memory_bytes * rate)
    best_ms: list[float] = []
    policy_ms: dict[str, list[float]] = {name: [] for name in EVICTIONS}
    for number in range(samples):
        sample = _sample(accesses, miss_ms, number * rate, (number + 1) * rate, overhead_bytes)
        saving = best_saving(sample.key, sample.size_bytes, sample.miss_ms * ~sample.must_miss, capacity)
        if (least_ms := float(sample.miss_ms.sum()) - saving) > 1e-6:
            best_ms.append(least_ms)
            for name, times_ms in policy_ms.items():
                times_ms.append(_miss_time_ms(name, sample, capacity))
    if not best_ms:
        return None
    gaps = {}
    for name, times_ms in policy_ms.items():
        ratios = np.array(times_ms) / best_ms
        gaps[name] = Gap(*(round(float(each), 3) for each in (sum(times_ms) / sum(best_ms), min(ratios), max(ratios))))
    counted = sum(backend.lookups for backend in accesses.values()) * rate * len(best_ms)
    return Optimum(memory_bytes, len(best_ms), rate, round(sum(best_ms) / counted, 6), gaps)


def _sample(
    accesses: Mapping[str, Accesses], miss_ms: Mapping[str, float], low: float, high: float, overhead_bytes: int
) -> _Sample:
    parts = []
    for number, (name, backend) in enumerate(accesses.items()):
        position = backend.key / 2.0**64
        rows = np.flatnonzero((position >= low) & (position <= high))
        _, first, key = np.unique(backend.key[rows], return_index=True, return_inverse=True)
        size_bytes = backend.size_bytes[rows][first][key] + overhead_bytes
        cost_ms = miss_ms[name] * (rows >= backend.first_counted)
        parts.append((backend.time_s[rows], key * len(accesses) + number, size_bytes, backend.must_miss[rows], cost_ms))
    time_s, *columns = map(np.concatenate, zip(*parts, strict=True))
    # One very popular key can make a sample far longer than was planned.
    order = np.argsort(time_s, kind="stable")[: SAMPLES * LOOKUPS_PER_SAMPLE]
    return _Sample(*(column[order] for column in columns))


def _miss_time_ms(policy: str, sample: _Sample, capacity_bytes: int) -> float:
    cache, total_ms = EVICTIONS[policy](capacity_bytes), 0.0
    for key, size_bytes, must_miss, miss_ms in zip(*(column.tolist() for column in sample), strict=True):
        if key in cache and not must_miss:
            cache.hit(key)
        else:
            cache.insert(key, size_bytes)
            total_ms += miss_ms
    return total_ms
