"""Bisect the cost, asking OR-Tools' CP-SAT solver at each step for any set of replicas that beats it."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from ortools.sat.python import cp_model

from testbed.place.problem import Availability, Demand, Problem

# No step may take more than this share of the time, so that a hard one leaves some for those that may still succeed.
_STEP_SHARE = 0.25


def solve(problem: Problem, time_limit_s: float, start: Sequence[int] = ()) -> tuple[list[int], bool]:
    """The cheapest and smallest set that was found in the time, no worse than `start`, and whether none is cheaper."""
    deadline_s = time.monotonic() + time_limit_s
    costs = np.union1d([demand.weight * problem.round_trip_ms for demand in problem.demands], [0])
    central = np.argsort((problem.reads.shares + problem.writes.shares) @ problem.round_trip_ms)
    best = list(start) or central[: problem.sizes[0]].tolist()
    # The optimum is in `costs`, from `low` to `high`, unless a step ran out of time.
    low, high, proven = 0, int(np.searchsorted(costs, problem.cost(best))), True
    while low < high:
        middle = (low + high) // 2
        step_s = min(_STEP_SHARE * time_limit_s, deadline_s - time.monotonic())
        found, decided = _search(problem, costs[middle + 1], step_s)
        if found:
            best, high = found, int(np.searchsorted(costs, problem.cost(found)))
        else:
            # If nothing beats this cost, nothing beats those that were left undecided before.
            low, proven = middle + 1, decided
    just_above = float(np.nextafter(problem.cost(best), np.inf))
    step_s = min(_STEP_SHARE * time_limit_s, deadline_s - time.monotonic())
    return _search(problem, just_above, step_s, fewer_than=len(best))[0] or best, proven


def _search(problem: Problem, cost: float, time_s: float, fewer_than: int | None = None) -> tuple[list[int], bool]:
    """Replicas that cost less than `cost`, if any were found, and whether the answer is certain."""
    if time_s <= 0:
        return [], False
    model, least = cp_model.CpModel(), problem.availability.least_quorum
    hosts = [model.new_bool_var("") for _ in range(problem.candidates)]
    quorums = [model.new_int_var(least, problem.sizes[-1], "") for _ in problem.demands]
    model.add(sum(quorums) == sum(hosts) + 1)
    model.add(sum(hosts) <= problem.sizes[-1])
    if fewer_than is not None:
        model.add(sum(hosts) < fewer_than)
        model.minimize(sum(hosts))
    for demand, quorum in zip(problem.demands, quorums, strict=True):
        _cover(model, problem, demand, cost, hosts, quorum)
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = time_s
    # One worker gives the same answer every time.
    solver.parameters.num_workers = 1
    # This brings the conditional constraints into the linear relaxation, which shortens the proofs.
    solver.parameters.linearization_level = 2
    status = solver.solve(model)
    if status in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return [candidate for candidate, host in enumerate(hosts) if solver.value(host)], True
    return [], status == cp_model.INFEASIBLE


def _cover(model: Any, problem: Problem, demand: Demand, cost: float, hosts: list[Any], quorum: Any) -> None:
    """Require that enough of the demand comes from sites that have a quorum within the cost."""
    near, parts = problem.cheaper(demand, cost), demand.parts.astype(int).tolist()

    def covered(spare: int) -> list[Any]:
        flags = [model.new_bool_var("") for _ in parts]
        for flag, row in zip(flags, near, strict=True):
            model.add(sum(hosts[at] for at in np.flatnonzero(row)) >= quorum + spare).only_enforce_if(flag)
        return flags

    with_quorum = covered(spare=0)
    model.add(cp_model.LinearExpr.weighted_sum(with_quorum, parts) >= demand.needed)
    if problem.availability is Availability.CONTINGENCY:
        # A site outlasts a loss if it has a replica to spare, or did not count on the lost one.
        with_spare = covered(spare=1)
        for weaker, stronger in zip(with_quorum, with_spare, strict=True):
            model.add_implication(stronger, weaker)
        for lost, host in enumerate(hosts):
            flags = [(with_spare if row[lost] else with_quorum)[site] for site, row in enumerate(near)]
            model.add(cp_model.LinearExpr.weighted_sum(flags, parts) >= demand.needed_after_loss).only_enforce_if(host)
