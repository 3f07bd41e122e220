"""The simulator against the real thing, and against theory."""

import itertools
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
from robinhood._control.standalone.servers import slabs
from robinhood._eviction import EVICTIONS
from robinhood._stores.memory import ENTRY_OVERHEAD_BYTES
from robinhood._units import MB
from robinhood._wire.reports import BACKEND_MASK, BACKEND_SHIFT, LATENCY_SHIFT
from testbed.simulator import simulate
from testbed.simulator.batches import batches_of
from testbed.simulator.caches import CLIENT_OVERHEAD_BYTES, Caches
from testbed.simulator.tally import new_tally, settle
from tests.support import servers
from tests.support.clients import Loader
from tests.support.scenarios import scenario_of, write_requests
from tests.support.simulated import lookups, play
from tests.support.waiting import eventually

OVERHEAD_BYTES = CLIENT_OVERHEAD_BYTES + ENTRY_OVERHEAD_BYTES


@pytest.mark.parametrize("policy", ["shared", "static"])
@pytest.mark.parametrize("eviction", ["s3-fifo", "lru"])
def test_hit_counts_equal_the_embedded_stores(tmp_path, policy, eviction):
    shape = {"batch": 6, "keys": 2000, "zipf": 0.9, "size": 2000, "size_spread": 0.4, "load_time": 0}
    backends = {"a": shape, "b": shape | {"requests": 0.3, "stage": 2}}
    scenario = scenario_of(backends, duration=5, static_training=0, eviction=eviction, hit_time=0)
    write_trace(tmp_path / "trace", (request.stages for request in Generated(scenario).requests(1)))
    workload = Replay(scenario, tmp_path / "trace", whole=True, memory_bytes=MB)

    cache = Cache(memory=MB, policy=policy, eviction=eviction, backends={"a": {}, "b": {}})
    cache.backend("a").set("0" * 16, bytes(1000))
    real_overhead_bytes = sum(used for _, used in cache._core.partitions.store.sizes().values()) - 1000
    assert real_overhead_bytes == pytest.approx(OVERHEAD_BYTES, abs=30)
    cache.backend("a").delete("0" * 16)
    for request in workload.requests(1):
        for name, batch in (item for stage in request.stages for item in stage.items()):
            pairs = zip(batch.keys, batch.sizes_bytes, strict=True)
            values = {key: bytes(size + OVERHEAD_BYTES - real_overhead_bytes) for key, size in pairs}
            cache.backend(name).get_many(batch.keys, lambda keys, values=values: {key: values[key] for key in keys})
    stats = cache.stats().values()
    cache.close()

    real = sum(s.hits for s in stats), sum(s.misses for s in stats)
    assert lookups(simulate(workload, policy, 1)) == real
    assert min(real) > 1000


@pytest.mark.parametrize(
    ("policy", "size_bytes", "zipf"), [("shared", 300, 0.9), ("static", 1000, 0.7), ("shared", 3000, 1.0)]
)
def test_hit_ratios_are_near_those_of_a_real_pool(pool_dir, monkeypatch, policy, size_bytes, zipf):
    # So that how far merging comes does not depend on other processes.
    for module in ("merge", "writer"):
        monkeypatch.setattr(f"robinhood._stores.shm.{module}.perf_counter", time.thread_time)
    shape = {"batch": 6, "keys": 40_000_000 // size_bytes, "zipf": zipf, "size": size_bytes, "size_spread": 0.2}
    shape["load_time"] = 0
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
    simulated = lookups(simulate(Generated(scenario), policy, 1))
    assert simulated[0] / sum(simulated) == pytest.approx(hits / (hits + misses), abs=0.03)


def test_hit_ratios_are_near_those_of_a_real_memcached_whose_classes_keep_small_items_apart():
    shape = {"batch": 2, "zipf": 0.7, "size_spread": 0.2, "load_time": 0}
    backends = {"small": shape | {"keys": 1500, "size": 400}, "large": shape | {"keys": 4000, "size": "20KB"}}
    scenario = scenario_of(backends, rate=400, duration=8, warmup=3, memory="16MB", store="memcached")
    sizes = "-".join(map(str, slabs.chunk_sizes(slabs.highest_floor(16 * MB, 1))[:-1]))
    hits, reads = Counter(), Counter()
    with (
        servers.memcached("-m", 16, "-o", f"slab_sizes={sizes},slab_automove_window=10") as server,
        Cache(memory="16MB", store="memcached", policy="shared", **_all_at(server, backends)) as cache,
    ):
        start_s = time.monotonic()
        for request in Generated(scenario).requests(1):
            time.sleep(max(start_s + request.arrival_s - time.monotonic(), 0))
            for name, batch in request.stages[0].items():
                values = dict(zip(batch.keys, map(bytes, batch.sizes_bytes), strict=True))
                load = Loader(lambda keys, values=values: {key: values[key] for key in keys})
                cache.backend(name).get_many(batch.keys, load)
                if request.arrival_s >= scenario.warmup_s:
                    hits[name] += len(values) - sum(map(len, load.calls))
                    reads[name] += len(values)
    real = {name: hits[name] / reads[name] for name in backends}
    assert simulate(Generated(scenario), "shared", 1).hit_ratios == pytest.approx(real, abs=0.03)


def _all_at(server, backends):
    client = {"compress_above": "1MB", "timeout": "20s"}
    return {"backends": {name: {"address": server.address} for name in backends}, "client": client}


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


@pytest.mark.parametrize("eviction", ["s3-fifo", "lru"])
@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(1, 3), st.lists(st.integers(0, 200_000), min_size=1, max_size=4))
def test_eviction_is_the_embedded_stores_own_through_resizes_and_writes(eviction, seed, app_servers, limits):
    shape = {"batch": 4, "keys": 150, "size_spread": 1, "writes": 0.03, "uncacheable": 0.03, "load_time": 0}
    scenario = scenario_of({"db": shape}, duration=4, app_servers=app_servers, eviction=eviction)
    records, queries, *_ = next(batches_of(Generated(scenario), seed))
    requests = Generated(scenario).requests(seed)
    caches, plain = Caches(scenario, 1), [EVICTIONS[eviction](0) for _ in range(app_servers)]
    for limit, part in zip(limits, np.array_split(records, len(limits)), strict=True):
        caches.resize(np.full((app_servers, 1), limit), 0)
        play(scenario, caches, part, queries)
        for cache in plain:
            cache.resize(limit)
        assert part["hits"].tolist() == [_plain_hits(plain, next(requests)) for _ in part]


def _plain_hits(caches, request):
    own, hits, missed, seen, written = caches[request.app_server], 0, {}, set(), []
    for key, size_bytes, op in zip(*request.stages[0]["db"], strict=True):
        if op == 2:
            written.append(key)
        elif op == 1 and key not in seen:
            seen.add(key)
            if key in own:
                own.hit(key)
                hits += 1
            else:
                missed[key] = size_bytes
    for key, size_bytes in missed.items():
        own.insert(key, size_bytes + OVERHEAD_BYTES)
    for cache, key in itertools.product(caches, written):
        cache.remove(key)
    return hits


def test_shadow_hits_are_what_a_larger_cache_would_have_gained():
    scenario = scenario_of({"db": {"keys": 3000, "zipf": 0.6, "load_time": 0}}, rate=400, eviction="lru")

    def totals(limit_bytes, shadow_bytes):
        records, queries, *_ = next(batches_of(Generated(scenario), 1))
        caches = Caches(scenario, 1, shadow_bytes)
        caches.resize(np.array([[limit_bytes]]), 0)
        play(scenario, caches, records, queries)
        return records["hits"].sum(), records["shadow_hits"].sum()

    item_bytes = 1024 + OVERHEAD_BYTES
    hits, shadow_hits = totals(500 * item_bytes, 100 * item_bytes)
    assert (hits + shadow_hits, shadow_hits > 100) == (totals(600 * item_bytes, 0)[0], True)


@pytest.mark.parametrize(("store", "hot_items_survive"), [("memory", True), ("memcached", False)])
def test_only_memcached_loses_hot_items_when_it_shrinks(tmp_path, store, hot_items_survive):
    cold, hot = [f"cold{n}" for n in range(12_000)], [f"hot{n}" for n in range(2000)]
    path = write_requests(tmp_path / "trace", [{"db": cold + hot}], *[[{"db": hot}]] * 3)
    workload = Replay(scenario_of({"db": {"load_time": 0}}, store=store), path, whole=True, memory_bytes=64 * MB)
    records, queries, *_ = next(batches_of(workload, 1))
    caches = Caches(workload.scenario, 1)
    caches.resize(np.array([[64 * MB]]), 0)
    play(workload.scenario, caches, records[:3], queries)
    assert (caches.used_bytes()[0, 0] % MB == 0) == (store == "memcached")
    caches.resize(np.array([[10 * MB]]), 0)
    play(workload.scenario, caches, records[3:], queries)
    assert int(records["hits"][3]) == (2000 if hot_items_survive else pytest.approx(1000, abs=250))


def test_an_item_expires():
    run = simulate(Generated(scenario_of({"db": {"keys": 1, "ttl": 2}}, duration=19)), "shared", 1)
    assert run.figures["loaded_keys"] == 10


def test_readers_of_a_key_that_is_being_loaded_miss_and_wait_for_that_load():
    backend = {"keys": 1, "load_time": 2, "variation": 0}
    run = simulate(Generated(scenario_of({"db": backend}, duration=4)), "shared", 1)
    assert (run.figures["loaded_keys"], run.hit_ratios["db"]) == (1, pytest.approx(0.5, abs=0.05))
    assert run.p99_ms == pytest.approx(1960, rel=0.03)


@pytest.mark.parametrize("store", ["memory", "shm", "memcached"])
def test_an_overloaded_backend_fills_its_partition_only_as_fast_as_it_answers(store):
    backend = {"keys": 1000, "zipf": 0, "workers": 1, "load_time": 0.1, "variation": 0}
    run = simulate(Generated(scenario_of({"db": backend}, warmup=10, store=store, memory="16MB")), "shared", 1)
    # It answers for 100 of the keys in the warm-up, and for 100 more afterwards.
    assert run.hit_ratios["db"] == pytest.approx(0.15, abs=0.04)


def test_a_later_stage_keeps_its_keys_when_it_outlasts_the_chunk_of_requests(monkeypatch):
    monkeypatch.setattr("loadgen.workload._MAX_CHUNK_REQUESTS", 16)
    first = {"uncacheable": 1, "load_time": 0.5, "workers": 1000}
    run = simulate(Generated(scenario_of({"a": first, "b": {"stage": 2, "keys": 7, "batch": 2}})), "shared", 1)
    assert (run.figures["loaded_keys"] - run.requests, run.hit_ratios["b"] > 0.99) == (7, True)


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
    records, queries, _, first_record, _ = next(batches_of(workload, 1))
    play(workload.scenario, Caches(workload.scenario, 1), records, queries)
    expected = []
    for request in np.split(records, first_record[1:-1]):
        starts_s = np.where(np.isfinite(request["start_s"]), request["start_s"], 0)
        waits = zip(request["backend"], np.maximum.accumulate(starts_s), request["wait_s"], strict=True)
        blamed = blame(
            [(int(backend), start_s, start_s + float(load_s)) for backend, start_s, load_s in waits if load_s]
        )
        expected.append(0 if blamed is None else blamed + 1)
    reports, unfinished = settle(new_tally(workload.scenario), records, math.inf)
    assert [word >> BACKEND_SHIFT & BACKEND_MASK for word in reports.tolist()] == expected
    assert (len(unfinished), len(Counter(expected)), reports.min() >> np.uint64(LATENCY_SHIFT)) == (0, 4, 1000)
