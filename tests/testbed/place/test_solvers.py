import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.place import enumeration, placer, program
from testbed.place.problem import Availability, Demand, Problem
from testbed.place.sites import read_sites


def percentile_of(waits, counts, percentile):
    def covers(bound):
        return 100 * sum(n for wait, n in zip(waits, counts, strict=True) if wait <= bound) >= needed

    needed = Fraction(percentile) * sum(counts)
    return min(filter(covers, [0, *waits]))


def plain_cost(matrix, sides, availability, replicas, read_quorum):
    """The model, written out with no arrays and nothing from the code under test."""
    cost = 0
    quorums = (read_quorum, len(replicas) + 1 - read_quorum)
    if availability != "lat" and min(quorums) < 2:
        return math.inf
    for (counts, percentile, failure_percentile, weight), quorum in zip(sides, quorums, strict=True):
        for lost in [None, *replicas] if availability == "n-1c" else [None]:
            waits = [sorted(row[at] for at in replicas if at != lost)[quorum - 1] for row in matrix]
            share = percentile if lost is None else min(percentile, failure_percentile)
            cost = max(cost, weight * percentile_of(waits, counts, share))
    return cost


@st.composite
def instances(draw):
    users, candidates = draw(st.integers(1, 6)), draw(st.integers(3, 6))

    def row(length, most):
        return draw(st.lists(st.integers(0, most), min_size=length, max_size=length))

    percentiles = st.sampled_from([25, 50, 90, 100])
    sides = [(row(users, 9), draw(percentiles), draw(percentiles), draw(st.sampled_from([0.1, 1, 3]))) for _ in "rw"]
    return [row(candidates, 40) for _ in range(users)], sides, draw(st.integers(3, 6))


@pytest.mark.parametrize("availability", Availability)
@settings(max_examples=50, derandomize=True, deadline=None)
@given(instances())
def test_both_solvers_match_brute_force(availability, instance):
    matrix, sides, most = instance
    demands = (Demand(np.array(counts, float), *rest) for counts, *rest in sides)
    problem = Problem(np.array(matrix, float), *demands, availability, most)
    expected = min(
        (plain_cost(matrix, sides, availability, replicas, quorum), size)
        for size in range(1, most + 1)
        for replicas in combinations(range(len(matrix[0])), size)
        for quorum in range(1, size + 1)
    )
    replicas, read_quorum, _ = placer.solve(problem, 60)
    assert (plain_cost(matrix, sides, availability, replicas, read_quorum), len(replicas)) == expected
    replicas, optimal = program.solve(problem, 60)
    assert (problem.cost(replicas), len(replicas), optimal) == (*expected, True)


def on_a_line(places, counts, percentile, availability):
    demand = Demand(np.array(counts, float), percentile)
    return Problem(np.abs(np.subtract.outer(places, places)).astype(float), demand, demand, availability, 32)


@pytest.mark.parametrize(("percentile", "costs"), [(90, [0, 10, 20]), (95, [0, 10, 20]), (100, [80, 80, 100])])
def test_four_sites_on_a_line(percentile, costs):
    problems = [on_a_line([0, 10, 20, 100], [95, 0, 0, 5], percentile, model) for model in Availability]
    assert [problem.cost(enumeration.solve(problem)) for problem in problems] == costs


def test_the_hundredth_percentile_covers_the_quietest_site():
    problem = on_a_line([0, 50, 100], [1e15, 0, 1], 100, Availability.LATENCY_ONLY)
    assert enumeration.solve(problem) == [1]


def test_of_two_sets_with_one_percentile_the_lower_mean_wins():
    problem = on_a_line([0, 10], [1, 9], 100, Availability.LATENCY_ONLY)
    assert placer.solve(problem, 60) == ([1], 1, True)


def test_with_no_time_there_is_still_a_placement_which_is_not_called_optimal():
    problem = on_a_line([0, 10, 20, 100], [95, 0, 0, 5], 90, Availability.BASIC)
    assert program.solve(problem, 0, start=[1, 2, 3]) == ([1, 2, 3], False)


def test_the_solvers_agree_on_nineteen_real_regions(public_data):
    matrix = read_sites(public_data / "rtt").round_trips(range(19), range(19))
    demand = Demand(np.ones(19), 90)
    problem = Problem(matrix, demand, demand, Availability.CONTINGENCY, 32)
    enumerated, (solved, optimal) = enumeration.solve(problem), program.solve(problem, 150)
    assert (problem.cost(enumerated), len(enumerated), True) == (problem.cost(solved), len(solved), optimal)
