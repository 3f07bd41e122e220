import itertools
import math
import os
import time
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood import Cache
from robinhood._stores.base import Write, run_sync
from robinhood._stores.shm import merge, segments, victims, writer
from robinhood._stores.shm.census import Census
from robinhood._units import KB, MB

UNLIMITED = math.inf


@pytest.fixture
def later(monkeypatch):
    ahead_s = [0]
    for module in (merge, segments, victims):
        monkeypatch.setattr(module, "monotonic", lambda: time.monotonic() + sum(ahead_s))
    return ahead_s.append


def shares(pool, *names):
    return [used / pool.config.budget_bytes for used in pool.store.used_bytes(names).values()]


def test_small_entries_fill_half_of_the_budget_with_payload(open_pool, pool_dir):
    keys = [f"key:{number:016d}" for number in range(80_000)]
    with Cache(memory="8MB", store="shm", app="small", runtime_dir=str(pool_dir)) as cache:
        for at in range(0, len(keys), 20):
            cache.backend("a").set_many({key: os.urandom(50) for key in keys[at : at + 20]})
        assert len(cache.backend("a").get_many(keys)) * 70 >= 4 * MB


def test_items_that_are_read_outlast_a_scan(pool):
    hot = pool.fill(b"hot", 2000)
    for scan in range(10):
        assert pool.count(hot) == len(hot)
        pool.fill(b"scan%d-" % scan, 3000)


def test_a_new_working_set_displaces_one_that_is_no_longer_read(pool):
    pool.count(pool.fill(b"old", 8000))
    keys = [b"new%d" % number for number in range(4000)]
    for _ in range(12):
        missing = [key for key in keys if pool.get(key) is None and pool.set(key, bytes(200))]
    assert missing == []


def test_of_items_that_are_read_as_often_the_small_ones_stay(pool):
    small, large = [], []
    for number in range(200):
        small += pool.fill(b"small%d-" % number, 10, 50)
        large += pool.fill(b"large%d-" % number, 1, 1500)
    pool.count(small + large)
    pool.fill(b"scan", 8000)
    assert (pool.count(small), pool.count(large) < 50) == (len(small), True)


def test_expired_segments_are_freed_whole_before_anything_is_evicted(pool, later):
    lasting = []
    for number in range(30):
        lasting += pool.fill(b"lasting%d-" % number, 100)
        pool.fill(b"brief%d-" % number, 100, ttl_s=0.5)
    later(3)
    pool.fill(b"new", 3500)
    assert pool.count(lasting) == len(lasting)


@pytest.mark.parametrize("ttl_s", [0.5, 7, 100, 3600, 10**9, math.inf])
def test_no_item_expires_early_for_sharing_a_segment(pool, later, ttl_s):
    pool.set(b"first", b"", ttl_s)
    later(min(ttl_s, 10**8) * 0.9)
    pool.set(b"second", b"", ttl_s)
    later(min(ttl_s, 10**8) * 0.5)
    victims.Survey(pool.store.pool.segments)
    assert pool.get(b"second") == b""


def test_idle_memory_is_lent_and_taken_back(pool):
    pool.store.set_limits({"a": (MB / 2, UNLIMITED), "b": (3 * MB / 2, UNLIMITED)})
    pool.fill(b"a", 9000)
    assert shares(pool, "a") > [0.95]
    pool.fill(b"b", 9000, partition="b")
    assert shares(pool, "a", "b") == pytest.approx([0.25, 0.75], abs=0.03)


def test_a_partition_that_nobody_uses_any_more_goes_first(pool):
    pool.fill(b"gone", 3000, partition="gone")
    pool.store.set_limits({"a": (2 * MB, UNLIMITED)})
    pool.fill(b"a", 9000)
    assert shares(pool, "gone") < [0.02]


def test_a_partition_that_the_controller_has_yet_to_hear_of_keeps_its_first_items(pool):
    pool.store.set_limits({"a": (2 * MB, UNLIMITED)})
    pool.fill(b"a", 9000)
    keys = pool.fill(b"new", 300, partition="new")
    pool.fill(b"more", 1000)
    assert pool.count(keys) == len(keys)


@pytest.mark.parametrize("ceiling_bytes", [40 * KB, MB / 2])
def test_a_ceiling_holds_while_memory_is_idle(pool, ceiling_bytes):
    pool.store.set_limits({"a": (ceiling_bytes, ceiling_bytes)})
    keys = pool.fill(b"a", 5000)
    assert ceiling_bytes / 3 < pool.store.used_bytes(["a"])["a"] <= ceiling_bytes
    assert pool.get(keys[-1])


def test_many_small_partitions_with_many_ttls_fit_side_by_side(open_pool):
    pool, names = open_pool("16MB"), [f"backend{number}" for number in range(200)]
    pool.store.set_limits(dict.fromkeys(names, (16 * MB / 200, UNLIMITED)))
    keys = [
        key
        for ttl_s in (30, 600, 10**5)
        for n in names
        for key in pool.fill(f"{n}-{ttl_s}-".encode(), 10, ttl_s=ttl_s, partition=n)
    ]
    assert pool.count(keys) == len(keys)


def test_generations_outlast_any_number_of_entries_and_leases(pool):
    pool.set(b"generation", b"12345678", math.inf, pinned=True)
    for number in range(30_000):
        pool.set(b"%d" % number, bytes(60), pinned=True)
        # A tenth of the loads never end.
        pool.set(b"%d" % number, bytes(100)) if number % 10 else None
    assert pool.get(b"generation") == b"12345678"


@pytest.mark.parametrize("sizes", [[200], [400 * KB], [200] * 2000], ids=["small", "large", "many"])
def test_a_call_does_a_bounded_part_of_a_merge_however_hot_the_pool(pool, monkeypatch, sizes):
    pool.count(pool.fill(b"hot", 12_000, 150))
    # With this clock a step takes 50 microseconds.
    ticks, steps, step = itertools.count(), [], merge.Merger._step
    for module in (merge, writer):
        monkeypatch.setattr(module, "perf_counter", lambda: next(ticks) * 50e-6)
    monkeypatch.setattr(writer, "UPKEEP_S", 200e-6)
    monkeypatch.setattr(merge.Merger, "_step", lambda *given: steps.append(call) or step(*given))
    for call in range(max(3, 400 // len(sizes) // (1 + sizes[0] // KB))):
        writes = [Write(b"%d-%d" % (call, number), bytes(size), 3600) for number, size in enumerate(sizes)]
        run_sync(pool.partition().set(writes))
        assert pool.get(writes[-1].key) == writes[-1].data
    assert max(map(steps.count, steps), default=0) <= (4 if sizes == [200] else 8)
    # A write of a fifth of the pool spends its time on freeing whole segments.
    assert steps or sizes == [400 * KB]


@given(st.lists(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 3)), max_size=9), max_size=9))
def test_the_census_follows_any_changes(rounds):
    owners = memoryview(bytearray(400)).cast("I")
    census = Census(owners)
    for changes in rounds:
        for number, owner in changes:
            owners[number] = owner
        assert dict(census.update()) == dict(Counter(owners))


@pytest.mark.parametrize("ceiling_bytes", [MB / 2, UNLIMITED])
@pytest.mark.parametrize("size_bytes", [1000, 100 * KB])
def test_a_bulk_write_is_paid_for_by_its_own_partition(pool, monkeypatch, ceiling_bytes, size_bytes):
    pool.store.set_limits({"a": (3 * MB / 2, UNLIMITED), "b": (MB / 2, ceiling_bytes)})
    keys = pool.fill(b"a", 4500)
    monkeypatch.setattr(writer, "UPKEEP_S", 0)
    run_sync(pool.partition("b").set([Write(b"%d" % n, bytes(size_bytes), 60) for n in range(4 * MB // size_bytes)]))
    assert pool.count(keys) == len(keys)


def test_large_values_that_are_read_outlast_a_scan_with_no_time_for_merging(pool, monkeypatch):
    monkeypatch.setattr(writer, "UPKEEP_S", 0)
    hot = pool.fill(b"hot", 5, 60 * KB)
    for scan in range(30):
        assert pool.count(hot) == len(hot)
        pool.fill(b"scan%d-" % scan, 3, 60 * KB)
