"""Scenarios with a `[central]` table, simulated."""

import itertools

import numpy as np
import pytest

from loadgen.replay import Replay
from loadgen.stream import Op
from loadgen.workload import Generated
from robinhood._eviction.lru import Lru
from robinhood._stores.memory import ENTRY_OVERHEAD_BYTES
from testbed.reports.comparison import combine
from testbed.reports.document import render
from testbed.results import load_result, save_result
from testbed.simulator import simulate
from testbed.simulator.batches import batches_of
from testbed.simulator.caches import CLIENT_OVERHEAD_BYTES, Caches
from testbed.simulator.experiment import run_experiment
from tests.support.scenarios import scenario_of, write_requests
from tests.support.simulated import lookups, play

ROOMY = {"memory": "64MB", "latency": 0}


def run_of(backends, policy="shared", **settings):
    return simulate(Generated(scenario_of(backends, **settings)), policy, 1)


@pytest.mark.parametrize(("store", "policy"), [("memory", "adaptive"), ("memcached", "shared"), ("shm", "cliffhanger")])
def test_a_fleet_loads_each_key_once(store, policy):
    backends, fleet = (
        {"db": {"keys": 50, "zipf": 0, "load_time": 0}},
        {"app_servers": 4, "store": store, "memory": "16MB"},
    )
    alone, together = run_of(backends, policy, **fleet), run_of(backends, policy, central=ROOMY, **fleet)
    assert (alone.figures["loaded_keys"], together.figures["loaded_keys"]) == (200, 50)
    assert sum(lookups(together)) == sum(lookups(alone))
    assert together.hit_ratios["central"] == 0.75
    assert "central" not in {*alone.hit_ratios, *together.trends.limit_bytes.curves}


def test_app_servers_that_miss_a_key_together_wait_for_one_load():
    run = run_of({"db": {"keys": 1, "load_time": 1, "variation": 0}}, duration=4, app_servers=4, central=ROOMY)
    assert (run.figures["loaded_keys"], run.hit_ratios["db"]) == (1, pytest.approx(0.75, abs=0.05))


def test_a_copy_expires_with_the_central_entry():
    run = run_of({"db": {"keys": 1, "ttl": 2, "load_time": 0}}, duration=19, app_servers=4, central=ROOMY)
    # In each of the ten lifetimes, one app server loads the key and the three others copy it.
    assert (run.figures["misses"], run.hit_ratios["central"]) == (10, 0.75)


def test_both_tiers_behave_as_plain_lru_through_writes():
    shape = {"batch": 4, "keys": 300, "zipf": 0.5, "size": 900, "writes": 0.03, "uncacheable": 0.03, "load_time": 0}
    # Redis allocates 1,024 bytes for such a value, and about 130 for its key.
    central = {"memory": 100 * (1024 + 130), "latency": 0}
    scenario = scenario_of({"db": shape}, duration=5, app_servers=3, central=central, eviction="lru")
    records, queries, *_ = next(batches_of(Generated(scenario), 1))
    caches = Caches(scenario, 1)
    caches.resize(np.full((3, 1), 20 * (900 + CLIENT_OVERHEAD_BYTES + ENTRY_OVERHEAD_BYTES)), 0)
    play(scenario, caches, records, queries)

    local, central, requests = [Lru(20) for _ in range(3)], Lru(100), Generated(scenario).requests(1)
    expected = [_plain_counts(local, central, next(requests)) for _ in records]
    assert records[["hits", "central_hits", "misses"]].tolist() == expected
    assert records["central_hits"].sum() > 500


def _plain_counts(local, central, request):
    own, hits, missed, seen, written = local[request.app_server], 0, [], set(), []
    for key, _, op in zip(*request.stages[0]["db"], strict=True):
        if op == Op.WRITE:
            written.append(key)
        elif op == Op.READ and key not in seen:
            seen.add(key)
            if key in own:
                own.hit(key)
                hits += 1
            else:
                missed.append(key)
    found = [key for key in missed if key in central]
    for key in found:
        central.hit(key)
    for key in missed:
        own.insert(key, 1)
        if key not in found:
            central.insert(key, 1)
    for cache, key in itertools.product((*local, central), written):
        cache.remove(key)
    return hits + len(found), len(found), len(missed) - len(found)


@pytest.mark.parametrize(
    ("backend", "latency_ms"),
    [({"keys": 1}, 2), ({"uncacheable": 1}, 2 + 20), ({"one_hit": 1}, 2 + 20 + 10)],
    ids=["local hits", "uncacheable", "misses"],
)
def test_only_a_stage_with_a_local_miss_pays_the_round_trip(backend, latency_ms):
    backend |= {"load_time": "10ms", "variation": 0, "workers": 100}
    run = run_of({"a": backend, "b": backend, "c": backend | {"stage": 2}}, central=ROOMY | {"latency": "5ms"})
    assert run.p50_ms == pytest.approx(latency_ms, rel=0.011)


@pytest.mark.parametrize(("latency", "blamed"), [("1ms", "db"), ("20ms", "central")])
def test_a_request_blames_what_it_waited_for_the_longest(latency, blamed):
    backends = {"db": {"one_hit": 1, "load_time": "10ms", "variation": 0, "workers": 100}}
    run = run_of(backends, "adaptive", central=ROOMY | {"latency": latency})
    assert set(run.trends.rbc_shares.after(blamed, 0)) == {1}


def test_a_batch_larger_than_the_spare_room_fits(tmp_path):
    keys = [str(number) for number in range(70_000)]
    path = write_requests(tmp_path / "trace", [{"db": keys}], [{"db": keys}])
    workload = Replay(
        scenario_of({"db": {"load_time": 0}}, central=ROOMY | {"memory": "1GB"}), path, whole=True, memory_bytes=1024
    )
    assert lookups(simulate(workload, "shared", 1)) == (70_000, 70_000)


def test_a_result_keeps_the_settings_and_is_no_repeat_of_one_without_them(tmp_path):
    scenarios = [
        scenario_of({"db": {"keys": 50}}, app_servers=2, central=central) for central in (None, {"memory": "64MB"})
    ]
    without, saved = (run_experiment(Generated(scenario), ["shared"], [1]) for scenario in scenarios)
    save_result(saved, tmp_path)
    loaded = load_result(tmp_path)
    assert loaded.central == scenarios[1].central
    assert "central" not in without.summary()

    (both,) = combine([("a", without), ("b", loaded)])
    assert list(both.groups) == ["shared (no central cache)", "shared (central cache)"]
    report = render([both])
    assert "64MB with LRU, and a round trip of 0.5 ms" in report
    assert f"{loaded.runs[0].hit_ratios['central']:.1%}" in report
