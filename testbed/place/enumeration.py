"""Try every set of replicas, the smallest first.

A set's cost is not computed unless it beats the best so far. To see whether it does, it is enough to count the replicas
that each site has within that cost, which is done for thousands of sets at once.
"""

import numpy as np

from testbed.arrays import Array
from testbed.place.problem import Availability, Problem

_SETS_AT_ONCE = 4096


def solve(problem: Problem) -> list[int]:
    """The cheapest set of replicas, and of those the smallest."""
    best = list(range(problem.sizes[0]))
    cost = problem.cost(best)
    every_set = np.arange(problem.candidates, dtype=np.int16)[:, None]
    for size in problem.sizes:
        while every_set.shape[1] < size:
            every_set = _one_larger(every_set, problem.candidates)
        for start in range(0, len(every_set), _SETS_AT_ONCE):
            sets = every_set[start : start + _SETS_AT_ONCE]
            while cost > 0 and len(sets := _cheaper_sets(problem, sets, cost)):
                best = sets[len(sets) // 2].tolist()
                cost = problem.cost(best)
    return best


def _one_larger(sets: Array, candidates: int) -> Array:
    """A set is a row of rising numbers, and the rows are in order of their last."""
    below = np.searchsorted(sets[:, -1], np.arange(candidates))
    added = np.repeat(np.arange(candidates, dtype=sets.dtype), below)
    return np.column_stack([np.concatenate([sets[:count] for count in below]), added])


def _cheaper_sets(problem: Problem, sets: Array, cost: float) -> Array:
    size = sets.shape[1]
    near = [np.ascontiguousarray(problem.cheaper(demand, cost).T, np.uint8) for demand in problem.demands]
    quorums = np.full((2, len(sets)), size + 1 - problem.availability.least_quorum)
    losses = range(size if problem.availability is Availability.CONTINGENCY else 0)
    for lost in (None, *losses):
        survivors = (sets if lost is None else np.delete(sets, lost, axis=1)).T
        for side, demand in enumerate(problem.demands):
            if needed := demand.needed if lost is None else demand.needed_after_loss:
                counts = near[side].take(survivors, axis=0).sum(axis=0, dtype=np.uint8)
                quorums[side] = np.minimum(quorums[side], _largest_quorums(counts, demand.parts, needed, size))
        intersect = quorums.sum(axis=0) > size
        sets, quorums = sets[intersect], quorums[:, intersect]
        if not len(sets):
            break
    return sets


def _largest_quorums(counts: Array, parts: Array, needed: int, size: int) -> Array:
    """For each row of the sites' counts of replicas, the largest count that enough of the traffic has."""
    quorums = np.zeros(len(counts), np.uint8)
    for power in reversed(range(size.bit_length())):
        larger = quorums + 2**power
        # Not `@`: on a busy machine, BLAS's threads make products this small ten times slower.
        covered = np.einsum("ij,j->i", counts >= larger[:, None], parts)
        quorums = np.where(covered >= needed, larger, quorums)
    return quorums
