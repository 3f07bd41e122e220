"""The simulator against the real thing, and against theory."""

import math
import random
import time
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loadgen import queueing
from loadgen.replay import Replay
from loadgen.trace import write_trace
from loadgen.workload import Generated
from robinhood import Cache, ConfigError
from robinhood._allocation.blame import blame
from robinhood._eviction.lru import Lru
from robinhood._stores.memory import ENTRY_OVERHEAD_BYTES
from robinhood._units import MB
from robinhood._wire.reports import BACKEND_MASK, BACKEND_SHIFT, LATENCY_SHIFT
from testbed.simulator import lru, simulate
from testbed.simulator.batches import batches_of
from testbed.simulator.caches import CLIENT_OVERHEAD_BYTES, Caches
from testbed.simulator.queues import new_queues, run_queues
from testbed.simulator.tally import new_tally, settle
from tests.support.scenarios import scenario_of, write_requests
from tests.support.waiting import eventually

OVERHEAD_BYTES = CLIENT_OVERHEAD_BYTES + ENTRY_OVERHEAD_BYTES


@pytest.mark.parametrize("policy", ["shared", "static"])
def test_hit_counts_equal_the_embedded_stores(tmp_path, policy):
    shape = {"batch": 6, "keys": 2000, "zipf": 0.9, "size": 2000, "size_spread": 0.4}
    scenario = scenario_of({"a": shape, "b": shape | {"requests": 0.3}}, duration=5, static_training=0)
    write_trace(tmp_path / "trace", (request.stages for request in Generated(scenario).requests(1)))
    workload = Replay(scenario, tmp_path / "trace", whole=True, memory_bytes=MB)

    cache = Cache(memory=MB, policy=policy, eviction="lru", backends={"a": {}, "b": {}})
    cache.backend("a").set("0" * 16, bytes(1000))
    real_overhead_bytes = sum(used for _, used in cache._core.partitions.store.sizes().values()) - 1000
    assert real_overhead_bytes == pytest.approx(OVERHEAD_BYTES, abs=30)
    cache.backend("a").delete("0" * 16)
    for request in workload.requests(1):
        for name, batch in request.stages[0].items():
            pairs = zip(batch.keys, batch.sizes_bytes, strict=True)
            values = {key: bytes(size + OVERHEAD_BYTES - real_overhead_bytes) for key, size in pairs}
            cache.backend(name).get_many(batch.keys, lambda keys, values=values: {key: values[key] for key in keys})
    stats = cache.stats().values()
    cache.close()

    real = {"hits": sum(s.hits for s in stats), "misses": sum(s.misses for s in stats)}
    assert simulate(workload, policy, 1).figures == real
    assert min(real.values()) > 1000


@pytest.mark.parametrize(
    ("policy", "size_bytes", "zipf"), [("shared", 300, 0.9), ("static", 1000, 0.7), ("shared", 3000, 1.0)]
)
def test_hit_ratios_are_near_those_of_a_real_pool(pool_dir, monkeypatch, policy, size_bytes, zipf):
    # So that how far merging comes does not depend on other processes.
    for module in ("merge", "writer"):
        monkeypatch.setattr(f"robinhood._stores.shm.{module}.perf_counter", time.thread_time)
    shape = {"batch": 6, "keys": 40_000_000 // size_bytes, "zipf": zipf, "size": size_bytes, "size_spread": 0.2}
    scenario = scenario_of(
        {"a": shape, "b": shape | {"requests": 0.3}},
        rate=1000,
        duration=10,
        memory="4MB",
        store="shm",
        static_training=0,
    )
    settings = {"backends": {"a": {}, "b": {}}, "client": {"compress_above": "1MB"}, "runtime_dir": str(pool_dir)}
    with Cache(memory="4MB", store="shm", app="a", policy=policy, **settings) as cache:
        cache.backend("a").get("warm")
        eventually(cache._core.partitions.store.has_limits)
        for request in Generated(scenario).requests(1):
            for name, batch in request.stages[0].items():
                values = dict(zip(batch.keys, map(bytes, batch.sizes_bytes), strict=True))
                cache.backend(name).get_many(batch.keys, lambda keys, values=values: {key: values[key] for key in keys})
        hits, misses = (sum(getattr(s, count) for s in cache.stats().values()) for count in ("hits", "misses"))
    simulated = simulate(Generated(scenario), policy, 1).figures
    assert simulated["hits"] / sum(simulated.values()) == pytest.approx(hits / (hits + misses), abs=0.03)


@pytest.mark.parametrize(("policy", "stored"), [("adaptive", True), ("static", False)])
def test_a_pool_lends_room_for_a_value_that_is_larger_than_its_partition(policy, stored):
    backends = {f"small{number}": {"keys": 5, "size": 100} for number in range(7)} | {
        "big": {"keys": 1, "size": "1500KB"}
    }
    scenario = scenario_of(backends, rate=100, duration=2, memory="8MB", store="shm", static_training=0)
    assert (simulate(Generated(scenario), policy, 1).hit_ratios["big"] > 0.9) == stored


@pytest.mark.parametrize(("memory", "problem"), [("4KB", "from 1MB"), ("100GB", "to 64GB"), ("1MB", "needs 2MB")])
def test_a_pool_that_cannot_be_made_or_modelled_is_refused(memory, problem):
    scenario = scenario_of({name: {} for name in "abcdefgh"}, memory=memory, store="shm")
    with pytest.raises(ConfigError, match=problem):
        simulate(Generated(scenario), "adaptive", 1)


@pytest.mark.parametrize("policy", ["adaptive", "cliffhanger"])
def test_policies_move_a_simulated_pools_memory(policy):
    backends = {
        "hungry": {"keys": 3000, "zipf": 0.3, "load_time": 0.01},
        "idle": {"keys": 10**6, "zipf": 0, "load_time": 0},
    }
    scenario = scenario_of(backends, rate=200, duration=300, interval=1, memory="4MB", store="shm", static_training=0)
    moved, fixed = (simulate(Generated(scenario), each, 1).hit_ratios["hungry"] for each in (policy, "static"))
    assert moved > fixed + 0.1


@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(1, 3), st.lists(st.integers(0, 200_000), min_size=1, max_size=4))
def test_the_logs_behave_as_plain_lru_through_resizes_writes_and_compaction(seed, servers, limits):
    shape = {"batch": 4, "keys": 150, "size_spread": 1, "writes": 0.03, "uncacheable": 0.03}
    scenario = scenario_of({"db": shape}, duration=4, app_servers=servers)
    records, queries, *_ = next(batches_of(Generated(scenario), seed))
    requests = Generated(scenario).requests(seed)
    caches, plain = Caches(scenario, 1, 30_000, seed), [Lru(0) for _ in range(servers)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lru, "_LEAST_ROOM", 16)
        for limit, part in zip(limits, np.array_split(records, len(limits)), strict=True):
            caches.resize(np.full((servers, 1), limit))
            caches.look_up(part, queries)
            for cache in plain:
                cache.resize(limit)
            assert part["hits"].tolist() == [_plain_hits(plain, next(requests)) for _ in part]


def _plain_hits(caches, request):
    own, hits, missed, seen = caches[request.app_server], 0, {}, set()
    for key, size_bytes, op in zip(*request.stages[0]["db"], strict=True):
        if op == 2:
            for cache in caches:
                cache.remove(key)
        elif op == 1 and key not in seen:
            seen.add(key)
            if key in own:
                own.hit(key)
                hits += 1
            else:
                missed[key] = size_bytes
    for key, size_bytes in missed.items():
        own.insert(key, size_bytes + OVERHEAD_BYTES)
    return hits


def test_shadow_hits_are_what_a_larger_cache_would_have_gained():
    scenario = scenario_of({"db": {"keys": 3000, "zipf": 0.6}}, rate=400)

    def totals(limit_bytes, shadow_bytes):
        records, queries, *_ = next(batches_of(Generated(scenario), 1))
        caches = Caches(scenario, 1, shadow_bytes, 1)
        caches.resize(np.array([[limit_bytes]]))
        caches.look_up(records, queries)
        return records["hits"].sum(), records["shadow_hits"].sum()

    item_bytes = 1024 + OVERHEAD_BYTES
    hits, shadow_hits = totals(500 * item_bytes, 100 * item_bytes)
    assert (hits + shadow_hits, shadow_hits > 100) == (totals(600 * item_bytes, 0)[0], True)


@pytest.mark.parametrize(("store", "hot_items_survive"), [("memory", True), ("memcached", False)])
def test_only_memcached_loses_hot_items_when_it_shrinks(tmp_path, store, hot_items_survive):
    cold, hot = [f"cold{n}" for n in range(12_000)], [f"hot{n}" for n in range(2000)]
    path = write_requests(tmp_path / "trace", [{"db": cold + hot}], [{"db": hot}])
    workload = Replay(scenario_of({"db": {}}, store=store), path, whole=True, memory_bytes=64 * MB)
    records, queries, *_ = next(batches_of(workload, 1))
    caches = Caches(workload.scenario, 1, 0, 1)
    caches.resize(np.array([[64 * MB]]))
    caches.look_up(records[:1], queries)
    assert (caches.used_bytes()[0, 0] % MB == 0) == (store == "memcached")
    caches.resize(np.array([[10 * MB]]))
    caches.look_up(records[1:], queries)
    assert int(records["hits"][1]) == (2000 if hot_items_survive else pytest.approx(1000, abs=250))


def test_an_item_expires():
    run = simulate(Generated(scenario_of({"db": {"keys": 1, "ttl": 2}}, duration=19)), "shared", 1)
    assert run.figures["misses"] == 10


def erlang_c_percentile_ms(workers, rate, service_s, percentile):
    """Of the time in an M/M/c system."""
    load = rate * service_s
    queued = load**workers / math.factorial(workers) / (1 - load / workers)
    waits = queued / (queued + sum(load**n / math.factorial(n) for n in range(workers)))
    drain, t = workers - load, np.linspace(0, 50, 100_000)
    beyond = (1 - waits) * np.exp(-t) + waits * (drain * np.exp(-t) - np.exp(-drain * t)) / (drain - 1)
    return 1000 * service_s * t[np.argmax(beyond < 1 - percentile / 100)]


@pytest.mark.parametrize(("workers", "service_s", "capacity"), [(1, 0.0006, 1), (4, 0.0028, 1), (16, 0.0064, 0.5)])
def test_queues_agree_with_m_m_c(workers, service_s, capacity):
    backend = {"uncacheable": 1, "workers": workers, "load_time": service_s, "variation": 1}
    spike = {"backend": "db", "start": 0, "hold": 400, "capacity": capacity}
    scenario = scenario_of({"db": backend}, rate=1000, duration=400, interval=10, hit_time=0, spikes=[spike])
    run = simulate(Generated(scenario), "shared", 1)
    theory = [erlang_c_percentile_ms(workers, 1000, service_s / capacity, percentile) for percentile in (50, 99)]
    assert [run.p50_ms, run.p99_ms] == pytest.approx(theory, rel=0.04)


def test_stages_in_sequence_form_a_jackson_network():
    """Each is then an M/M/1 queue, which only holds if loads join in the order of time."""
    stage = {"uncacheable": 1, "workers": 1, "load_time": 0.005, "variation": 1}
    scenario = scenario_of({"a": stage, "b": stage | {"stage": 2}}, rate=100, duration=1000, hit_time=0)
    run = simulate(Generated(scenario), "shared", 1)
    # The sum of two exponential times with a mean of 10 ms.
    assert [run.p50_ms, run.p99_ms] == pytest.approx([16.78, 66.38], rel=0.05)
    assert run.requests == sum(len(chunk.arrival_s) for chunk in Generated(scenario).chunks(1))


def test_an_overloaded_queue_is_bounded():
    free_at_s = [0.0, 0.0]
    assert [queueing.serve(free_at_s, 0, 1, 1.5) for _ in range(6)] == [1, 1, 2, 2, 1.5, 1.5]


def test_requests_blame_the_backend_that_the_client_would(tmp_path):
    rng, names = random.Random(1), "abc"
    requests = [[dict.fromkeys(rng.sample(names, rng.randint(1, 3)), "k") for _ in range(n % 4)] for n in range(400)]
    scenario = scenario_of({name: {"variation": 1} for name in names})
    workload = Replay(scenario, write_requests(tmp_path / "trace", *requests), whole=True)
    records, _, _, first_record, _ = next(batches_of(workload, 1))
    run_queues(new_queues(workload.scenario), records, math.inf)
    expected = []
    for request in np.split(records, first_record[1:-1]):
        starts_s = np.where(np.isfinite(request["start_s"]), request["start_s"], 0)
        waits = zip(request["backend"], np.maximum.accumulate(starts_s), request["load_s"], strict=True)
        blamed = blame(
            [(int(backend), start_s, start_s + float(load_s)) for backend, start_s, load_s in waits if load_s]
        )
        expected.append(0 if blamed is None else blamed + 1)
    reports, unfinished = settle(new_tally(workload.scenario), records, math.inf)
    assert [word >> BACKEND_SHIFT & BACKEND_MASK for word in reports.tolist()] == expected
    assert (len(unfinished), len(Counter(expected)), reports.min() >> np.uint64(LATENCY_SHIFT)) == (0, 4, 1000)
