from functools import cache
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.plan import optimum
from testbed.plan.optimum import best_saving

FAST, SLOW = 1, {"read": 2, "write": 5}


def paper_cost(accesses, slots):
    key = np.array([ord(item) for _, item in accesses])
    slow = np.array([SLOW[kind] for kind, _ in accesses], float)
    return slow.sum() - best_saving(key, np.ones(len(key), int), slow - FAST, slots, promotion=1, eviction=5)


def brute_force(keys, sizes, savings, capacity, promotion=0, eviction=0):
    """The best of all schedules. An item enters the cache only when it is used."""

    @cache
    def best(now, held):
        if now == len(keys):
            return -eviction * len(held)
        may_hold = held | {keys[now]}
        choices = (frozenset(kept) for count in range(len(may_hold) + 1) for kept in combinations(may_hold, count))
        return savings[now] * (keys[now] in held) + max(
            best(now + 1, kept) - promotion * len(kept - held) - eviction * len(held - kept)
            for kept in choices
            if sum(sizes[key] for key in kept) <= capacity
        )

    return best(0, frozenset())


def test_the_dearer_item_is_held_although_the_other_has_more_hits():
    assert paper_cost([("write", "a"), ("read", "b")] * 3 + [("read", "b")], slots=1) == 21


def test_caching_has_to_pay_for_its_moves():
    assert [paper_cost([("read", "a")] * reads, slots=1) for reads in (7, 8)] == [14, 15]


accesses = st.lists(st.tuples(st.integers(0, 4), st.integers(0, 9)), min_size=1, max_size=14)


@given(accesses, st.integers(0, 3), st.integers(0, 2), st.integers(0, 3))
def test_the_flow_equals_brute_force_and_never_loses_by_a_slot(accesses, slots, promotion, eviction):
    keys, savings = zip(*accesses, strict=True)
    arrays = np.array(keys), np.ones(len(keys), int), np.array(savings, float)
    saving = best_saving(*arrays, slots, promotion, eviction)
    assert saving == pytest.approx(brute_force(keys, [1] * 5, savings, slots, promotion, eviction))
    assert best_saving(*arrays, slots + 1, promotion, eviction) >= saving - 1e-9


@given(accesses, st.lists(st.integers(1, 6), min_size=5, max_size=5), st.integers(0, 12), st.integers(1, 20))
def test_with_unequal_sizes_and_few_moments_it_is_still_a_bound(monkeypatch, accesses, sizes, capacity, moments):
    monkeypatch.setattr(optimum, "_MAX_MOMENTS", moments)
    keys, savings = zip(*accesses, strict=True)
    saving = best_saving(np.array(keys), np.array(sizes)[list(keys)], np.array(savings, float), capacity)
    assert saving >= brute_force(keys, sizes, savings, capacity) - 1e-3
