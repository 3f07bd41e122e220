"""From a subject to a plan. `--json` prints the plan under the names of its fields."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from msgspec import Struct

from loadgen.scaling import with_memory
from robinhood._allocation.policies import POLICIES
from robinhood._config.layout import SHARED_PARTITION
from robinhood._config.schema import MAX_SHM_BYTES, MIN_SHM_BYTES
from robinhood._control.standalone.servers.redis import Redis
from robinhood._errors import InputError
from robinhood._units import MB, format_size
from testbed.plan import curves
from testbed.plan.accesses import Accesses
from testbed.plan.frontier import MIN_POINTS, Point, Search, non_dominated
from testbed.plan.optimum import Optimum, compare_evictions
from testbed.plan.subject import Subject
from testbed.reports.scores import format_ms
from testbed.results import Run
from testbed.simulator.batches import batches_of
from testbed.simulator.caches import overhead_bytes, usable_share
from testbed.simulator.control import least_bytes
from testbed.simulator.simulation import Simulation

VERSION = 1
BASELINE, OURS = "shared", "adaptive"

# The largest size tried holds every key this many times over, since partitions and size classes waste some.
_CEILING_FOOTPRINTS = 2
# When no size meets the SLO, the plan takes the least that comes this close to the best P99.
_NEARLY_BEST = 1.05

Progress = Callable[[float, str], None]


class Frontier(Struct, frozen=True):
    # None if no memory meets the SLO.
    least_memory_bytes: int | None
    # The least that is tried: what the store needs, and a megabyte at least.
    floor_bytes: int
    # Every simulation, by rising memory.
    points: list[Point]


class CurvePoint(Struct, frozen=True):
    size_bytes: int
    miss_ratio: float
    # None if the cache was still not warm when the workload ended.
    warm_up_s: float | None


class Backend(Struct, frozen=True):
    lookup_share: float
    footprint_bytes: int
    key_rate: float
    # With the memory that it has in the plan.
    planned: CurvePoint
    curve: list[CurvePoint]


class MemoryPlan(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    source: str
    kind: str
    store: str
    slo_ms: float
    meets_slo: bool
    # What the configuration file holds. Memory is for each app server.
    policy: str
    memory_bytes: int
    max_p99_ms: float
    frontiers: dict[str, Frontier]
    backends: dict[str, Backend]
    optimum: Optimum | None
    notes: list[str]
    config: str = ""


def make_plan(subject: Subject, seed: int, on_progress: Progress = lambda share, status: None) -> MemoryPlan:
    scenario = subject.workload.scenario
    slo_ms = round(1000 * scenario.slo_s, 6)
    searches = _search(subject, slo_ms, seed, on_progress)
    policy, chosen = _choose(searches)
    on_progress(0.95, "curves and the offline optimum")
    miss_ms = {name: 1000 * (backend.load_time_s + backend.key_time_s) for name, backend in scenario.backends.items()}
    lookups = sum(accesses.lookups for accesses in subject.accesses.values())
    sizes = _partition_bytes(subject, chosen)
    return MemoryPlan(
        source=subject.name,
        kind=subject.kind,
        store=subject.store,
        slo_ms=slo_ms,
        meets_slo=chosen.max_p99_ms <= slo_ms,
        policy=policy,
        memory_bytes=chosen.memory_bytes,
        max_p99_ms=chosen.max_p99_ms,
        frontiers={
            name: Frontier(search.least.memory_bytes if search.least else None, search.floor_bytes, search.points)
            for name, search in searches.items()
        },
        backends={
            name: _backend(accesses, sizes[name], lookups)
            for name, accesses in sorted(subject.accesses.items(), key=lambda item: -item[1].lookups)
        },
        optimum=compare_evictions(
            subject.accesses,
            miss_ms,
            round(chosen.memory_bytes * _usable_share(subject, chosen)),
            _overhead_bytes(subject),
        ),
        notes=subject.notes + _model_check(subject, seed),
    )


def _search(subject: Subject, slo_ms: float, seed: int, on_progress: Progress) -> dict[str, Search]:
    footprint_bytes = sum(_charged_bytes(subject, accesses) for accesses in subject.accesses.values())
    ceiling_bytes = round(_CEILING_FOOTPRINTS * footprint_bytes) + _floor_bytes(subject, OURS)
    if subject.store == "shm":
        ceiling_bytes = min(ceiling_bytes, MAX_SHM_BYTES)
    searches = {policy: Search(_floor_bytes(subject, policy), ceiling_bytes, slo_ms) for policy in (BASELINE, OURS)}
    done = 0

    def report(share: float) -> None:
        # The searches seldom need more points than their minimum.
        expected = max(len(searches) * MIN_POINTS, done + len(trials))
        sizes = ", ".join(f"{policy} {format_size(size)}" for policy, size in trials)
        on_progress(0.95 * (done + share * len(trials)) / expected, sizes if len(trials) <= 2 else "first sizes")

    while trials := [(policy, size) for policy, search in searches.items() for size in search.next_sizes()]:
        for (policy, _), point in zip(trials, _simulate(subject, trials, seed, report), strict=True):
            searches[policy].add(point)
        done += len(trials)
    return searches


def _overhead_bytes(subject: Subject) -> int:
    """For the curves, which know no size classes."""
    return overhead_bytes("shm" if subject.store == "shm" else "memory")


def _usable_share(subject: Subject, point: Point) -> float:
    return usable_share(subject.store, point.memory_bytes, len(point.partition_bytes))


def _charged_bytes(subject: Subject, accesses: Accesses) -> float:
    return accesses.footprint_bytes + accesses.keys * _overhead_bytes(subject)


def _floor_bytes(subject: Subject, policy: str) -> int:
    scenario = subject.workload.scenario
    partitions = 1 if POLICIES[policy].single_partition else len(scenario.backends)
    simulated = math.ceil(least_bytes(scenario) * subject.memory_scale)
    whole = math.ceil(MIN_SHM_BYTES * subject.memory_scale) if subject.store == "shm" else MB
    return max(partitions * max(simulated, Redis.least_bytes if subject.store == "redis" else 0), whole)


def _simulate(
    subject: Subject, trials: Sequence[tuple[str, int]], seed: int, on_progress: Callable[[float], None]
) -> list[Point]:
    """Side by side, so that the requests are only made once."""
    scenario = subject.workload.scenario
    simulations = [
        Simulation(with_memory(scenario, math.ceil(size / subject.memory_scale)), policy, seed)
        for policy, size in trials
    ]
    for batches in batches_of(subject.workload, seed):
        for simulation in simulations:
            simulation.feed(batches)
        on_progress(batches.arrival_s[-1] / scenario.duration_s)
    return [_point(subject, size, each.finish()) for (_, size), each in zip(trials, simulations, strict=True)]


def _point(subject: Subject, memory_bytes: int, run: Run) -> Point:
    if run.max_p99_ms is None or run.median_p99_ms is None:
        raise InputError(f"{subject.name}: no request arrives after the warm-up, so there is no P99 to plan for")
    limits, warmup_s = run.trends.limit_bytes, subject.workload.scenario.warmup_s
    partition_bytes = {
        name: round(float(np.mean(limits.after(name, warmup_s) or limits.after(name, 0))) * subject.memory_scale)
        for name in limits.curves
    }
    return Point(memory_bytes, run.max_p99_ms, run.median_p99_ms, run.slo_violation_pct, partition_bytes)


def _choose(searches: dict[str, Search]) -> tuple[str, Point]:
    """The least memory that meets the SLO, or else that comes near the best P99. `adaptive` wins a tie."""
    candidates = [(policy, search.least) for policy, search in searches.items() if search.least]
    if not candidates:
        points = [(policy, point) for policy, search in searches.items() for point in non_dominated(search.points)]
        best_ms = min(point.max_p99_ms for _, point in points)
        candidates = [(policy, point) for policy, point in points if point.max_p99_ms <= _NEARLY_BEST * best_ms]
    return min(candidates, key=lambda candidate: (candidate[1].memory_bytes, candidate[0] != OURS))


def _partition_bytes(subject: Subject, point: Point) -> dict[str, float]:
    """How much of its values each backend holds, overheads left out."""
    charged = {name: _charged_bytes(subject, accesses) for name, accesses in subject.accesses.items()}
    usable = _usable_share(subject, point)
    limits = {name: size_bytes * usable for name, size_bytes in point.partition_bytes.items()}
    if set(limits) <= {SHARED_PARTITION}:
        limits = curves.shared_sizes(subject.accesses, round(point.memory_bytes * usable), _overhead_bytes(subject))
    return {
        name: min(limits[name] / charged[name], 1) * each.footprint_bytes for name, each in subject.accesses.items()
    }


def _backend(accesses: Accesses, planned_bytes: float, all_lookups: int) -> Backend:
    def at(size_bytes: int) -> CurvePoint:
        warm_up_s = curves.warm_up_s(accesses, size_bytes)
        return CurvePoint(
            size_bytes, round(curves.miss_ratio(accesses, size_bytes), 5), warm_up_s and round(warm_up_s, 3)
        )

    return Backend(
        lookup_share=accesses.lookups / all_lookups,
        footprint_bytes=accesses.footprint_bytes,
        key_rate=accesses.rate,
        planned=at(round(planned_bytes)),
        curve=[at(size_bytes) for size_bytes in curves.curve_sizes(accesses)],
    )


def _model_check(subject: Subject, seed: int) -> list[str]:
    if subject.observed is None:
        return []
    policy, memory_bytes, p99_ms = subject.observed
    if policy not in POLICIES or memory_bytes < _floor_bytes(subject, policy):
        return []
    (point,) = _simulate(subject, [(policy, memory_bytes)], seed, lambda share: None)
    return [
        f"As it was recorded, with {format_size(memory_bytes)} under {policy}, the service had a P99 of"
        f" {format_ms(p99_ms)}. The model gives {format_ms(point.median_p99_ms)}; trust it no further than that."
    ]
