import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen.replay import Replay
from loadgen.scenario import from_table
from loadgen.workload import Generated
from robinhood._eviction.lru import Lru
from testbed.plan import curves
from testbed.plan.accesses import Accesses, sample_accesses
from testbed.scenarios import find_scenario


def whole(keys, sizes=None):
    keys = np.array(keys, np.uint64)
    sizes = np.ones(len(keys), np.int64) if sizes is None else np.array(sizes)[keys]
    return Accesses(keys, sizes, np.arange(len(keys), dtype=float), np.zeros(len(keys), bool), 1.0, len(keys))


def lru_hits(keys, sizes, capacity):
    cache, hits = Lru(capacity), []
    for key in keys:
        hits.append(key in cache)
        cache.hit(key) if hits[-1] else cache.insert(key, sizes[key])
    return hits


def sampled(max_keys, **backend):
    scenario = from_table({"rate": 1000, "duration": "200s", "memory": "64MB", "backends": {"a": backend}}, "test")
    return sample_accesses(scenario, Generated(scenario).chunks(1), max_keys)["a"]


def worst_error(sample, exact):
    return max(abs(curves.miss_ratio(sample, s) - curves.miss_ratio(exact, s)) for s in curves.curve_sizes(exact))


keys = st.lists(st.integers(0, 7), min_size=1, max_size=60)


@given(keys, st.lists(st.integers(1, 5), min_size=8, max_size=8), st.integers(5, 30), st.integers(0, 59))
def test_stack_distances_give_the_hits_of_a_running_and_a_restarted_lru(keys, sizes, capacity, restart):
    accesses = whole(keys, sizes)
    hits = accesses.needed_bytes <= capacity
    assert hits.tolist() == lru_hits(keys, sizes, capacity)
    assert (hits & (accesses.previous >= restart))[restart:].tolist() == lru_hits(keys[restart:], sizes, capacity)


def test_a_sampled_curve_is_near_the_exact_one():
    backend = {"keys": 100_000, "zipf": 0.9, "size_spread": 0.5}
    sample = sampled(8192, **backend)
    assert sample.rate < 0.2
    assert worst_error(sample, sampled(10**9, **backend)) < 0.02


def test_sampled_curves_of_the_shop_are_within_two_points(public_data):
    replay = Replay(find_scenario("demo"), public_data / "requests" / "shop-night.jsonl.xz", whole=True)
    chunks = list(replay.chunks(1))
    samples, exact = sample_accesses(replay.scenario, chunks), sample_accesses(replay.scenario, chunks, 10**9)
    assert max(worst_error(samples[backend], exact[backend]) for backend in exact) < 0.02


@pytest.mark.parametrize(("backend", "floor"), [({"ttl": "1s"}, 1 / 101), ({"writes": "10%"}, 0.1), ({}, 0)])
def test_expiry_and_writes_miss_at_any_size(backend, floor):
    assert curves.miss_ratio(sampled(100, keys=10, zipf=0, **backend), 2**40) == pytest.approx(floor, abs=0.003)


@pytest.mark.parametrize("slots", [4, 100])
def test_a_cycle_of_four_is_warm_after_four_lookups_at_any_size(slots):
    accesses = whole([0, 1, 2, 3] * 10)
    assert curves.cold_lookups(accesses.needed_bytes <= slots, accesses.previous, 8, 4, 0.01) == 4


@given(keys.map(lambda keys: keys * 8), st.floats(0.01, 1), st.floats(0, 1))
def test_warm_up_never_grows_with_the_tolerance(keys, tolerance, more):
    accesses = whole(keys)
    strict, loose = (
        curves.cold_lookups(accesses.needed_bytes <= 4, accesses.previous, len(keys) // 4, 4, each)
        for each in (tolerance, tolerance + more)
    )
    assert strict is None or loose <= strict


def test_a_cache_that_is_still_cold_at_the_end_says_so():
    assert curves.warm_up_s(whole(list(range(500)) * 2), 500) is None
    assert curves.warm_up_s(whole(list(range(100)) * 16), 100) == 100
