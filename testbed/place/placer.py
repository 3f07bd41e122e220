"""From sites to a placement under each availability model. `--json` prints these under the names of their fields."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from msgspec import Struct

from robinhood._errors import ConfigError
from testbed.place import enumeration
from testbed.place.problem import Availability, Demand, Problem
from testbed.place.sites import Sites

VERSION = 1
# Enumeration takes about a second for this many sets times sites, which is every set of 20 sites.
MAX_ENUMERATED = 20 * 2**20
_MAX_SWAPS_TRIED = 3000


class Goal(Struct, frozen=True, kw_only=True):
    availability: Availability = Availability.BASIC
    read_percentile: float = 90.0
    write_percentile: float = 90.0
    failure_percentile: float | None = None
    read_weight: float = 1.0
    write_weight: float = 1.0
    max_replicas: int


class Operation(Struct, frozen=True):
    """The reads or the writes under one placement."""

    quorum: int
    # The percentile, or None if there is no such traffic.
    latency_ms: float | None
    # The failure percentile after the worst loss of one replica. Infinite, and null in JSON, if no quorum is left.
    after_loss_ms: float | None
    by_site_ms: dict[str, float]


class Placement(Struct, frozen=True):
    replicas: list[str]
    reads: Operation
    writes: Operation
    # What was minimised.
    cost_ms: float
    # False if the solver ran out of time, so that a cheaper placement may exist.
    optimal: bool


class Placements(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    goal: Goal
    read_shares: dict[str, float]
    write_shares: dict[str, float]
    # Under each model for which there are enough sites.
    placements: dict[Availability, Placement]
    notes: list[str]

    @property
    def chosen(self) -> Placement:
        return self.placements[self.goal.availability]


def place(sites: Sites, allowed: Iterable[int], goal: Goal, time_limit_s: float) -> Placements:
    traffic = sites.traffic or dict.fromkeys(range(len(sites.names)), (1.0, 1.0))
    users, candidates = (sorted(group, key=sites.names.__getitem__) for group in (traffic, allowed))
    reads, writes = np.array([traffic[site] for site in users]).T
    asked = Problem(
        sites.round_trips(users, candidates),
        Demand(reads, goal.read_percentile, goal.failure_percentile, goal.read_weight),
        Demand(writes, goal.write_percentile, goal.failure_percentile, goal.write_weight),
        goal.availability,
        goal.max_replicas,
    )
    if not asked.sizes:
        raise ConfigError(
            f"--availability {goal.availability} takes {goal.availability.least_replicas} replicas, and at most"
            f" {min(goal.max_replicas, len(candidates))} can be placed; allow more sites, or use --availability lat"
        )
    user_names, candidate_names = ([sites.names[site] for site in group] for group in (users, candidates))
    placements: dict[Availability, Placement] = {}
    replicas: list[int] = []
    # The strictest comes first: its replicas are a start for the next, which then cannot end up costing more.
    for availability in reversed(Availability):
        if (problem := replace(asked, availability=availability)).sizes:
            replicas, read_quorum, optimal = solve(problem, time_limit_s, replicas)
            placement = _placement(problem, replicas, read_quorum, optimal, user_names, candidate_names)
            placements = {availability: placement} | placements
    notes = sites.notes + ["No traffic was given, so every site counts the same. See --traffic."] * (
        sites.traffic is None
    )
    notes += [
        f"The search for {availability} ran out of time, so a better placement may exist. See --time-limit."
        for availability, placement in placements.items()
        if not placement.optimal
    ]
    read_shares, write_shares = (dict(zip(user_names, d.shares.tolist(), strict=True)) for d in asked.demands)
    return Placements(goal=goal, read_shares=read_shares, write_shares=write_shares, placements=placements, notes=notes)


def solve(problem: Problem, time_limit_s: float, start: Sequence[int] = ()) -> tuple[list[int], int, bool]:
    """The replicas, the read quorum, and whether they are known to be the cheapest."""
    sets = sum(math.comb(problem.candidates, size) for size in problem.sizes)
    if sets * max(problem.round_trip_ms.shape) <= MAX_ENUMERATED:
        replicas, optimal = enumeration.solve(problem), True
    else:
        # OR-Tools pins protobuf, so it stays out of the `analysis` extra.
        from testbed.place import program

        replicas, optimal = program.solve(problem, time_limit_s, start)
    replicas = _break_ties(problem, replicas)
    return replicas, _rank(problem, replicas)[2], optimal


def _rank(problem: Problem, replicas: Sequence[int]) -> tuple[float, float, int]:
    """The cost, the mean latency and the read quorum, for the best quorums by those."""
    waits_ms = problem.waits_ms(replicas)
    reads, writes = (demand.weight * demand.shares @ waits_ms for demand in problem.demands)
    means = (reads + writes[::-1]).round(9)
    return min(zip(problem.costs(replicas).tolist(), means.tolist(), range(1, len(replicas) + 1), strict=True))


def _break_ties(problem: Problem, replicas: list[int]) -> list[int]:
    """Many sets share a percentile. Move one replica at a time, while that lowers the mean at no cost."""
    best, tried = (_rank(problem, replicas)[:2], sorted(replicas)), 0
    while tried < _MAX_SWAPS_TRIED:
        held = set(best[1])
        moves = [(old, new) for new in range(problem.candidates) if new not in held for old in best[1]]
        swaps = [sorted(held - {old} | {new}) for old, new in moves[: _MAX_SWAPS_TRIED - tried]]
        better = min(((_rank(problem, swap)[:2], swap) for swap in swaps), default=best)
        if better[0] >= best[0]:
            break
        best, tried = better, tried + len(swaps)
    return best[1]


def _placement(
    problem: Problem, replicas: list[int], read_quorum: int, optimal: bool, users: list[str], candidates: list[str]
) -> Placement:
    def operation(demand: Demand, quorum: int) -> Operation:
        bounds = (problem.bounds_ms(demand, replicas), problem.bounds_after_loss_ms(demand, replicas))
        latency_ms, after_loss_ms = (float(bound[quorum - 1]) if demand.needed else None for bound in bounds)
        by_site_ms = dict(zip(users, problem.waits_ms(replicas)[:, quorum - 1].tolist(), strict=True))
        return Operation(quorum, latency_ms, after_loss_ms, by_site_ms)

    return Placement(
        replicas=[candidates[replica] for replica in replicas],
        reads=operation(problem.reads, read_quorum),
        writes=operation(problem.writes, len(replicas) + 1 - read_quorum),
        cost_ms=problem.cost(replicas),
        optimal=optimal,
    )
