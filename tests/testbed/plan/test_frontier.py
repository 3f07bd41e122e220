from hypothesis import given
from hypothesis import strategies as st

from robinhood._units import GB, KB, MB
from testbed.plan.frontier import MAX_POINTS, TOLERANCE, Point, Search, non_dominated


def point(memory_bytes, p99_ms):
    return Point(memory_bytes, p99_ms, p99_ms, 0, {})


def search(p99_at, slo_ms):
    search = Search(12 * KB, 64 * GB, slo_ms)
    while sizes := search.next_sizes():
        for size in sizes:
            search.add(point(size, p99_at(size)))
    return search


def test_only_points_that_nothing_beats_survive():
    points = [point(100, 0.5), point(200, 0.4), point(150, 0.6)]
    assert non_dominated(points) == points[:2]


@given(st.integers(MB, 64 * GB))
def test_a_cliff_is_found_in_few_simulations(cliff):
    found = search(lambda size: 50 if size >= cliff else 2000, slo_ms=150)
    assert cliff <= found.least.memory_bytes <= cliff * (1 + TOLERANCE)
    assert len(found.points) <= 14


def test_an_easy_slo_is_met_at_the_floor():
    assert search(lambda size: 5, slo_ms=150).least.memory_bytes == 12 * KB


def test_an_impossible_slo_still_gives_a_frontier():
    found = search(lambda size: 200 + 1000 * GB / size, slo_ms=150)
    assert found.least is None
    assert 10 <= len(non_dominated(found.points)) <= MAX_POINTS
