import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._allocation.policies import POLICIES
from robinhood._allocation.policies.base import PartitionState, Round
from robinhood._control import budget
from robinhood._control.standalone.servers import slabs
from robinhood._units import MB

FREE = (0, math.inf)
sizes = st.integers(0, 10**10)


@given(sizes, st.lists(st.tuples(sizes, sizes, sizes), min_size=1, max_size=8))
def test_a_spread_keeps_its_bounds_and_its_total_where_they_allow(total, rows):
    bounds = {str(number): (floor, floor + room) for number, (_, floor, room) in enumerate(rows)}
    result = budget.spread(total, {str(number): row[0] for number, row in enumerate(rows)}, bounds)
    assert all(bounds[name][0] <= size <= bounds[name][1] for name, size in result.items())
    floors, ceilings = map(sum, zip(*bounds.values(), strict=True))
    assert sum(result.values()) == pytest.approx(min(max(total, floors), ceilings), abs=0.01)


@pytest.mark.parametrize(
    ("pinned", "current", "fill", "expected"),
    [
        ({}, {}, True, [400, 400, 400]),
        ({"a": 600}, {}, True, [600, 300, 300]),
        ({}, {"a": 900, "b": 300}, True, [600, 200, 400]),
        ({"a": 100, "b": 200, "c": 300}, {}, True, [200, 400, 600]),
        ({"a": 100, "b": 200, "c": 300}, {}, False, [100, 200, 300]),
    ],
)
def test_starting_limits(pinned, current, fill, expected):
    limits = budget.starting_limits(1200, dict.fromkeys("abc", FREE), pinned, current, fill)
    assert list(limits.values()) == pytest.approx(expected)


@given(st.lists(st.tuples(st.floats(0, 100 * MB), st.integers(0, 100)), min_size=1, max_size=12))
def test_whole_pages_stay_close_use_what_there_is_and_are_stable(rows):
    limits = {str(number): limit for number, (limit, _) in enumerate(rows)}
    pages = budget.whole_pages(limits, {str(number): row[1] * MB for number, row in enumerate(rows)}, MB)
    assert all(size % MB == 0 and abs(size - limits[name]) <= MB for name, size in pages.items())
    assert -1 <= sum(limits.values()) - sum(pages.values()) < MB
    assert budget.whole_pages(limits, pages, MB) == pages


def test_a_limit_that_hovers_moves_no_page():
    pages = {"a": 10 * MB, "b": 10 * MB}
    for wobble in (0.9, -0.9, 0.5, -0.6):
        assert budget.whole_pages({"a": (10 + wobble) * MB, "b": (10 - wobble) * MB}, pages, MB) == pages


def test_steps_far_smaller_than_a_page_add_up():
    policy, limits, pages = POLICIES["robinhood"](), {"a": 12.0 * MB, "b": 12.0 * MB}, {}
    for _ in range(20):
        partitions = [PartitionState(name, size, size, blocking=10 * (name == "a")) for name, size in limits.items()]
        limits = policy.decide(Round(partitions, interval_s=5, requests=1000)).limits
        pages = budget.whole_pages(limits, pages, MB)
    assert pages == {"a": 14 * MB, "b": 10 * MB}


@given(st.lists(st.tuples(st.integers(1, 10**9), st.floats(0, 3)), min_size=1, max_size=8))
def test_a_loan_keeps_the_sum_and_never_takes_what_is_in_use(rows):
    shares = {str(number): share for number, (share, _) in enumerate(rows)}
    used = {str(number): int(share * fill) for number, (share, fill) in enumerate(rows)}
    limits = budget.lend_idle(shares, used, dict.fromkeys(shares, FREE))
    assert sum(limits.values()) == pytest.approx(sum(shares.values()))
    assert all(limits[name] >= min(used[name], shares[name]) - 0.01 for name in shares)


@given(st.integers(12, 4096), st.integers(1, 200))
def test_a_page_for_every_size_class_fits_the_share(share_mb, partitions):
    chunks = slabs.chunk_sizes(slabs.highest_floor(share_mb * MB, partitions))
    assert slabs.floor_bytes(len(chunks)) <= share_mb * MB
    assert (chunks[0], chunks[-1]) == (96, 512 * 1024)
    assert chunks == sorted(set(chunks))


def test_empty_pages_are_freed_first_then_old_ones_and_never_a_last_one():
    classes = {1: slabs.SizeClass(1, 0), 2: slabs.SizeClass(3, 1), 3: slabs.SizeClass(3, 0)}
    assert slabs.pages_to_free(classes, {1: 999, 2: 1, 3: 60}, 10) == [2, 3, 3, 2]
