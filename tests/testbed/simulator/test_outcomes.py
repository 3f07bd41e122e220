"""The policies on a small service, with seeds and shapes that none of them was tuned on."""

import pytest

from loadgen.scaling import scaled
from loadgen.workload import Generated
from robinhood._errors import ConfigError
from testbed.scenarios import find_scenario
from testbed.simulator import compare, parallel, simulate, static_sizes
from tests.support.scenarios import scenario_of

BACKENDS = {
    "feed": {"batch": 8, "keys": 500_000, "zipf": 0.8, "size": "40KB", "workers": 8},
    "users": {"batch": 4, "keys": 2500, "zipf": 0.6, "size": "20KB", "workers": 2, "load_time": 0, "key_time": "2ms"},
    "ads": {"requests": 0.2, "keys": 50_000, "size": "50KB", "load_time": "20ms", "stage": 2},
}
SPIKE = {"backend": "users", "start": 100, "ramp": 20, "hold": 40, "capacity": "20%"}


def service(**settings):
    usual = {"rate": 150, "duration": 180, "warmup": 60, "memory": "96MB", "store": "memcached", "window": 10}
    return Generated(scenario_of(BACKENDS, **usual | settings))


@pytest.mark.parametrize(
    "settings", [{}, {"tell_slo": False, "app_servers": 2}, {"store": "memory", "eviction": "lru", "interval": 5}]
)
def test_adaptive_holds_the_tail_through_a_spike(settings):
    (shared, paper, adaptive), _ = compare(service(spikes=[SPIKE], **settings), ["shared", "robinhood", "adaptive"], 71)
    assert 3 * adaptive.spike_p99_ms < shared.spike_p99_ms
    assert adaptive.slo_violation_pct <= paper.slo_violation_pct


def test_static_keeps_what_the_papers_rule_had_found():
    workload = service(static_training=0.3)
    (static, paper), _ = compare(workload, ["static", "robinhood"], 1)
    at_freeze = paper.trends.limit_bytes.times_s.index(54)
    for name, size_bytes in static_sizes(workload, 1).items():
        assert set(static.trends.limit_bytes.after(name, 53.5)) == {paper.trends.limit_bytes.curves[name][at_freeze]}
        assert size_bytes == pytest.approx(static.trends.limit_bytes.curves[name][-1], abs=2**20)
    assert static.moved_bytes == 0 < paper.moved_bytes


def test_cliffhanger_raises_the_total_hit_ratio():
    (fixed, climbing), _ = compare(service(static_training=0), ["static", "cliffhanger"], 1)
    assert climbing.figures["hits"] > 1.05 * fixed.figures["hits"]


def test_a_smaller_scale_keeps_the_papers_hit_ratios():
    ratios = simulate(Generated(scaled(find_scenario("calm"), 0.05)), "shared", 1).hit_ratios
    # The paper's ranges, widened by 4 points: with fewer keys, a Zipf distribution is a little flatter.
    for name, (low, high) in {"b1": (81, 92), "b5": (51, 63), "b6": (37, 44), "b8": (96, 98)}.items():
        assert low - 4 <= 100 * ratios[name] <= high + 4


def test_other_processes_give_the_same_runs(monkeypatch):
    jobs = [parallel.Job(service(duration=70), ["adaptive"], seed) for seed in (1, 2)]
    alone = list(parallel.run_jobs(jobs, print))
    monkeypatch.setattr(parallel, "_WORTH_A_PROCESS_QUERIES", 0)
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    assert list(parallel.run_jobs(jobs, print)) == alone


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"memory": "30MB"}, "needs 36MB"),
        ({"rate": 10**6, "duration": "1d"}, "over the limit"),
        ({"sites": {}}, "sites"),
    ],
)
def test_what_cannot_be_simulated_is_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        simulate(service(**settings), "adaptive", 1)


def test_calm_backends_on_memcached_share_a_server_and_leave_the_rest_to_the_busy_one():
    calm = {"requests": 0.2, "keys": 100, "size": "4KB", "size_spread": 0.8, "load_time": "1ms"}
    busy = {"batch": 4, "keys": 4000, "zipf": 0.6, "size": "8KB", "size_spread": 0.8, "load_time": "5ms"}
    runs = {}
    for name, own in {"shares": {}, "sized": {"memory": "12MB"}}.items():
        backends = {"busy": busy} | {f"calm{number}": calm | own for number in range(5)}
        scenario = scenario_of(backends, rate=300, duration=100, warmup=60, memory="72MB", store="memcached")
        runs[name] = simulate(Generated(scenario), "adaptive", 1)
    assert runs["shares"].hit_ratios["busy"] > runs["sized"].hit_ratios["busy"] + 0.15
    assert all(runs["shares"].hit_ratios[f"calm{number}"] > 0.9 for number in range(5))
