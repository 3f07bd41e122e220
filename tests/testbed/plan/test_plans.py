import json
import random
import subprocess
import sys

import pytest

from loadgen.scaling import with_memory
from loadgen.trace import write_trace
from loadgen.workload import Generated
from robinhood import Cache
from robinhood._config import load_config
from robinhood._config.layout import partitions
from robinhood._control.budget import check_budget
from robinhood._control.standalone.servers.memcached import Memcached
from robinhood._errors import RobinHoodError
from robinhood._eviction.lru import Lru
from robinhood._units import MB
from robinhood._wire.recording import Batch, Header, encode_line
from robinhood._wire.reports import Access, QuerySpan, Timeline, Traffic
from testbed.plan import sources
from testbed.plan.configuration import configuration
from testbed.plan.planner import make_plan
from testbed.plan.recorded import from_recording
from testbed.plan.report import verdict
from testbed.plan.shapes import Call, Shapes
from testbed.plan.sources import load_subject
from testbed.scenarios import find_scenario
from testbed.simulator import simulate

# The SLO holds only when nearly all of the slow backend's 1MB is cached.
SCENARIO = """
rate = 400
duration = "40s"
warmup = "20s"
window = "10s"
interval = "1s"
memory = "4MB"
slo = "50ms"
store = "memory"

[backends.'slow "<b>" [db]']
keys = 100
zipf = 0
size = "10KB"
load_time = "100ms"
workers = 100

[backends.cheap]
keys = 5000
zipf = 0.3
size = "10KB"
ttl = "1h"
"""


@pytest.fixture
def scenario_file(tmp_path):
    path = tmp_path / "shop.toml"
    path.write_text(SCENARIO)
    return path


def subject_of(path, scenario=None, store=None, slo_s=None):
    return load_subject(str(path), scenario, store, slo_s, seed=1)


def test_the_command_finds_the_least_memory_and_writes_a_configuration_that_works(scenario_file, tmp_path):
    command = [sys.executable, "-m", "robinhood", "plan", scenario_file, "--json", "--out", tmp_path / "out"]
    plan = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    least = {policy: frontier["least_memory_bytes"] for policy, frontier in plan["frontiers"].items()}
    assert MB < plan["memory_bytes"] == least[plan["policy"]] == min(least.values())
    for policy, size in least.items():
        assert simulate(Generated(with_memory(find_scenario(scenario_file), size)), policy, 1).slo_violation_pct == 0
    assert all(gap["lowest_ratio"] >= 1 for gap in plan["optimum"]["policies"].values())
    assert "<b>" not in (tmp_path / "out" / "report.html").read_text()

    config = load_config(plan["config"], environ={})
    assert (config.memory_bytes, config.slo_s, config.backends["cheap"].ttl_s) == (plan["memory_bytes"], 0.05, 3600)
    cache = Cache.from_config(plan["config"])
    assert cache.backend('slow "<b>" [db]').get("key", str.upper) == "KEY"
    cache.close()


def test_a_trace_whose_slo_no_memory_meets_says_so_and_keeps_memcacheds_floor(scenario_file, tmp_path):
    trace = tmp_path / "trace.jsonl.gz"
    write_trace(trace, (request.stages for request in Generated(find_scenario(scenario_file)).requests(1)))
    subject = subject_of(trace, str(scenario_file), "memcached", slo_s=0.001)
    plan = make_plan(subject, seed=1)
    assert [frontier.least_memory_bytes for frontier in plan.frontiers.values()] == [None, None]
    assert verdict(plan).startswith("No amount of memory meets the SLO")
    (tmp_path / "robinhood.toml").write_text(configuration(plan, subject))
    config = load_config(tmp_path / "robinhood.toml", environ={})
    check_budget(config, partitions(config), Memcached.least_bytes)


def test_a_plan_for_a_pool_names_an_app_and_opens(scenario_file, pool_dir):
    subject = subject_of(scenario_file, store="shm")
    plan = make_plan(subject, seed=1)
    (pool_dir / "robinhood.toml").write_text('runtime_dir = "."\n' + configuration(plan, subject))
    with Cache.from_config(pool_dir / "robinhood.toml") as cache:
        assert (cache._core.config.store, cache.backend("cheap").set("k", 1)) == ("shm", True)
    assert MB < plan.memory_bytes == plan.frontiers[plan.policy].least_memory_bytes


def test_a_recording_with_a_central_cache_is_refused(tmp_path):
    header = Header(app="shop", start_unix_us=0, key_rate=1.0, timeline_rate=0.0)
    traffic, accesses = {"central": Traffic(hits=1)}, [Access("a", 1, 100, True, 1)]
    batches = [Batch(unix_us=at_s * 10**6, traffic=traffic, accesses=accesses) for at_s in (1, 5)]
    (tmp_path / "r.jsonl").write_bytes(b"".join(map(encode_line, [header, *batches])))
    with pytest.raises(RobinHoodError, match="recorded with a central cache"):
        from_recording(tmp_path / "r.jsonl", None, 1)


def test_a_scenario_with_a_central_cache_is_refused(tmp_path):
    (tmp_path / "fleet.toml").write_text(SCENARIO + '[central]\nmemory = "64MB"\n')
    with pytest.raises(RobinHoodError, match=r"does not support \[central\]"):
        subject_of(tmp_path / "fleet.toml")


def test_a_huge_scenario_is_planned_in_miniature_at_true_sizes(scenario_file, monkeypatch):
    full = subject_of(scenario_file).accesses["cheap"]
    monkeypatch.setattr(sources, "MAX_QUERIES", 8000)
    small = subject_of(scenario_file)
    assert small.memory_scale > 2
    assert small.accesses["cheap"].footprint_bytes == pytest.approx(full.footprint_bytes, rel=0.1)


def record(path, key_rate, cached_keys):
    """30 s of a warm service with 3,000 equally popular keys of 1KB, whose misses take 80 ms."""
    rng, cache = random.Random(1), Lru(cached_keys)
    hashes = [rng.getrandbits(64) for _ in range(3000)]
    for key in hashes:
        cache.insert(key, 1)
    header = Header(
        key_rate=key_rate,
        timeline_rate=0.1,
        store="memory",
        eviction="lru",
        policy="shared",
        slo_ms=40,
        start_unix_us=1,
    )
    lines = [encode_line(header)]
    for second in range(30):
        batch = Batch((second + 1) * 10**6, traffic={"db": Traffic()})
        for number in range(1000):
            key, now_us = rng.choice(hashes), second * 10**6 + number * 1000
            hit = key in cache
            cache.hit(key) if hit else cache.insert(key, 1)
            batch.traffic["db"].add(Traffic(hits=int(hit), misses=int(not hit)))
            took_us = 100 if hit else 80_000
            batch.latencies_us.append(took_us + 900)
            batch.blamed.append(None if hit else "db")
            if key < key_rate * 2**64:
                batch.accesses.append(Access("db", key, 1024, hit, now_us))
            if number % 10 == 0:
                query = QuerySpan("db", 0, took_us, hits=int(hit), misses=int(not hit))
                batch.timelines.append(Timeline("sampled", "/", now_us, took_us + 900, None, (query,)))
        lines.append(encode_line(batch))
    path.write_bytes(b"".join(lines))
    return path


def test_a_sample_of_the_keys_gives_the_plan_that_all_of_them_do(tmp_path):
    sampled, whole = (make_plan(subject_of(record(tmp_path / "r", rate, 2800)), seed=1) for rate in (0.2, 1.0))
    assert sampled.backends["db"].footprint_bytes == pytest.approx(3000 * 1024, rel=0.1)
    assert whole.meets_slo
    assert whole.memory_bytes > 2800 * 1024
    assert sampled.memory_bytes == pytest.approx(whole.memory_bytes, rel=0.15)


def test_a_timeline_is_read_as_stages_whatever_missed():
    queries = [
        QuerySpan("a", 0, 10, hits=3),
        QuerySpan("b", 0, 10, hits=1),
        QuerySpan("a", 12, 500, misses=2),
        QuerySpan("payments", 600, 300),
    ]
    shapes = Shapes.of_timelines([Timeline("sampled", "/", 0, 1000, "a", tuple(queries))])
    assert shapes.requests == [[Call(0, "a", 5, True), Call(0, "b", 1, True), Call(1, "payments", 1, False)]]
    assert shapes.own_time_s == pytest.approx(100e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ('{"resourceSpans": []}', "robinhood analyze"),
        ('{"t": 0, "d": [{"a": {"U": ["k"], "S": [1], "C": [0]}}]}', "no query is cacheable"),
        ('{"t": 0}', "line 1"),
        (encode_line(Header(key_rate=0.1, timeline_rate=0.1)).decode(), "holds no lookups"),
    ],
)
def test_what_cannot_be_planned_for_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "input").write_text(text)
    with pytest.raises(RobinHoodError, match=message):
        subject_of(tmp_path / "input")
