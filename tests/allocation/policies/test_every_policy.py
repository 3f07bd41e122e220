import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robinhood._allocation.policies import POLICIES
from robinhood._allocation.policies.base import PartitionState, Round
from robinhood._wire.reports import Traffic, latency_bucket


def decide(policy, **partitions):
    """Three full partitions of 1000 bytes, unless their fields say otherwise."""
    fields = {name: {"limit_bytes": 1000, "used_bytes": 1000} | partitions.get(name, {}) for name in "abc"}
    return POLICIES[policy]().decide(Round([PartitionState(name, **fields[name]) for name in "abc"], 5)).limits


def traffic(**fields):
    return {"fleet": Traffic(**fields)}


def test_the_papers_rule_shares_a_one_percent_tax_by_blocking_count():
    assert decide("robinhood", a={"blocking": 3}, b={"blocking": 1}) == {"a": 1012.5, "b": 997.5, "c": 990}


def test_the_papers_rule_ignores_a_backend_that_has_not_filled_its_space():
    limits = decide("robinhood", a={"blocking": 3, "used_bytes": 760}, b={"blocking": 1, "used_bytes": 770})
    assert limits == {"a": 990, "b": 1020, "c": 990}


def test_cliffhanger_follows_shadow_hits():
    assert decide("cliffhanger", a=traffic(shadow_hits=2), b=traffic(shadow_hits=1)) == {"a": 1010, "b": 1000, "c": 990}


def test_fair_feeds_the_backends_below_the_mean_hit_ratio():
    hits = {name: traffic(hits=hits, misses=100 - hits) for name, hits in zip("abc", (10, 20, 90), strict=True)}
    assert decide("fair", **hits) == pytest.approx({"a": 1010, "b": 1000, "c": 990})


def test_lama_feeds_slow_queries_however_rare_but_counts_hits_as_fast():
    slow, fast = latency_bucket(100_000), latency_bucket(1000)
    limits = decide(
        "lama",
        a=traffic(misses=1, loads={slow: 1}),
        b=traffic(misses=1000, loads={fast: 1000}),
        c=traffic(hits=1000, misses=5, loads={slow: 5}),
    )
    assert limits == {"a": 1020, "b": 990, "c": 990}


counts = st.sampled_from([0, 1, 300, 10**7])
shares = st.sampled_from([0, 0.01, 0.8, 1])
traffics = st.builds(Traffic, counts, counts, counts, loads=st.dictionaries(st.integers(0, 255), counts, max_size=2))
readings = st.dictionaries(st.sampled_from("abcd"), st.tuples(shares, counts, traffics), min_size=1)


@pytest.mark.parametrize("name", POLICIES)
@settings(max_examples=25)
@given(st.lists(st.tuples(readings, counts, counts), max_size=6), shares, st.sampled_from([1, 1.01, math.inf]))
def test_any_history_leaves_the_sum_the_floors_and_the_ceilings_alone(name, rounds, floor, ceiling):
    policy, start = POLICIES[name](), dict(zip("abcd", (0, 1e3, 1e7, 1e11), strict=True))
    limits = dict(start)
    for seen, requests, p99_ms in rounds:
        partitions = [
            PartitionState(n, limits[n], used * limits[n], floor * start[n], ceiling * (start[n] or 1), blocking, t, t)
            for n, (used, blocking, t) in seen.items()
        ]
        decision = policy.decide(Round(partitions, 1, requests, window_s=1, p99_ms=p99_ms, slo_ms=150))
        assert sum(decision.limits.values()) == pytest.approx(sum(limits[n] for n in seen), rel=1e-12)
        assert all(p.min_bytes - 1e-3 <= decision.limits[p.name] <= p.max_bytes + 1e-3 for p in partitions)
        assert decision.reason
        limits |= decision.limits
