import json

import numpy as np
import pytest

from loadgen.capacity import Capacity
from loadgen.scaling import scaled, with_duration, with_memory
from loadgen.scenario import from_table, load_scenario, to_table
from robinhood._errors import ConfigError
from robinhood._units import GB, MB
from testbed.scenarios import LIBRARY, find_scenario
from tests.support.scenarios import scenario_of

SMALL = 'rate = 10\nduration = "1min"\nmemory = "64MB"\n[backends.db]\n'
SPIKE = {"backend": "db", "start": 5, "ramp": 4, "hold": 2, "recover": 2, "capacity": "20%"}


@pytest.mark.parametrize("name", sorted(path.stem for path in LIBRARY.glob("*.toml")))
def test_a_built_in_scenario_loads_and_survives_json(name):
    scenario = find_scenario(name)
    assert (scenario.name, bool(scenario.description)) == (name, True)
    assert from_table(json.loads(json.dumps(to_table(scenario))), "json") == scenario


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL + "zipff = 1", r"mine.toml: backends.db.zipff: unknown key; did you mean 'zipf'"),
        (SMALL + 'size = "big"', "backends.db.size: expected a size"),
        (SMALL + "keys = 0", "backends.db.keys: .* >= 1"),
        (SMALL + "batch = nan", "backends.db.batch"),
        (SMALL + "one_hit = 0.6\nwrites = 0.6", "more than 100%"),
        (SMALL + 'memory = "1GB"', "less than the sum"),
        (SMALL + '[[spikes]]\nbackend = "dbb"\nstart = 1\nhold = 1\ncapacity = 0.5', "spikes.1.backend: .* 'db'"),
        (SMALL + '[[spikes]]\nbackend = "db"\nstart = 1\nhold = 1\ncapacity = 0', "capacity: must be above zero"),
        (SMALL + '[[spikes]]\nbackend = "db"\nstart = 99\nhold = 1\ncapacity = 0.5', "after the end"),
        ('warmup = "1min"\n' + SMALL, "warmup: must be shorter"),
        ("version = 2\nnew_key = 1\n" + SMALL, "upgrade RobinHood"),
        ("new_key = 1\nversion = 2\n" + SMALL, "upgrade RobinHood"),
        ('extends = "mine.toml"', "in a circle"),
        ('extends = "onref"', "did you mean 'onerf'"),
        (SMALL + "[central]", "central.memory: this key is required"),
        (SMALL + "[central]\nmemory = 0", "central: memory: must be above zero"),
        (SMALL + '[central]\nmemory = "1GB"\nlatency = 1', 'central: latency: .* as "2ms"'),
        (SMALL + '[backends.central]\n[central]\nmemory = "1GB"', "backends.central: .* the central cache"),
        (SMALL + '[sites]\n[central]\nmemory = "1GB"', r"central: does not go with \[sites\]"),
        (SMALL + 'local = false\n[central]\nmemory = "1GB"', "backends.db: local: is not supported in scenarios"),
        ("rate = 1", "duration: this key is required"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(ConfigError, match=message):
        find_scenario(tmp_path / "mine.toml")


def test_a_scenario_changes_only_what_it_names_of_the_one_it_extends(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "onerf"\nspikes = []\n[backends.b1]\nworkers = 9')
    mine, onerf = find_scenario(tmp_path / "mine.toml"), find_scenario("onerf")
    assert (mine.name, mine.spikes, mine.backends["b1"].workers) == ("mine", (), 9)
    assert (mine.backends["b1"].keys, mine.backends["b2"]) == (onerf.backends["b1"].keys, onerf.backends["b2"])


def test_backends_without_a_starting_size_share_the_rest():
    scenario = scenario_of({"a": {"memory": "2MB"}, "b": {}, "c": {}})
    assert scenario.start_bytes() == {"a": 2 * MB, "b": MB, "c": MB}
    assert with_memory(scenario, 8 * MB).start_bytes() == {"a": 4 * MB, "b": 2 * MB, "c": 2 * MB}


def test_scale_64_is_the_papers_experiment():
    paper = scaled(find_scenario("onerf"), 64)
    per_request = sum(backend.queries_per_request for backend in paper.backends.values())
    assert (paper.app_servers, paper.memory_bytes, paper.duration_s, paper.warmup_s) == (16, 32 * GB, 14400, 3600)
    assert paper.expected_requests() * per_request == pytest.approx(2.5e9, rel=0.06)
    assert scaled(find_scenario("ramp-correlated-slow"), 64).spikes[0].ramp_s == 50 * 60


def test_a_backend_may_be_named_central_where_there_is_no_central_cache():
    assert scenario_of({"central": {}}).counted_names() == ["central"]


def test_the_central_cache_grows_with_the_keys_and_not_with_the_local_budget():
    scenario = scenario_of({"db": {"keys": 1000}}, app_servers=2, central={"memory": "10MB", "latency": "2ms"})
    larger = scaled(scenario, 8)
    assert (larger.backends["db"].keys, larger.central.memory_bytes, larger.central.latency_s) == (4000, 40 * MB, 0.002)
    assert with_memory(scenario, GB).central == scenario.central


def test_a_spike_falls_holds_and_recovers():
    capacity = Capacity(scenario_of({"db": {}, "other": {}}, spikes=[SPIKE]), seed=1)
    assert [capacity.at("db", t) for t in (0, 5, 7, 9, 11, 12, 13, 19)] == pytest.approx(
        [1, 1, 0.6, 0.2, 0.2, 0.6, 1, 1]
    )
    assert capacity.at("other", 10) == 1
    assert capacity.degraded() == [("db", 5, 13)]


def test_spikes_keep_their_place_in_a_stretched_run():
    scenario = with_duration(scenario_of({"db": {}}, spikes=[SPIKE], warmup=2), 200)
    assert (scenario.warmup_s, Capacity(scenario, 1).degraded()) == (20, [("db", 50, 130)])


def test_a_walk_takes_one_step_at_a_time_within_its_bounds():
    walk = {"backend": "db", "capacity": 1 / 16, "steps": 4, "every": 1}
    scenario, times_s = scenario_of({"db": {}}, duration=500, warmup=10, walks=[walk]), np.arange(10.5, 500)
    halvings = -np.log2(Capacity(scenario, 1).over("db", times_s)).round(9)
    assert (set(halvings), np.abs(np.diff(halvings)).max()) == ({0, 1, 2, 3, 4}, 1)
    assert Capacity(scenario, 1).at("db", 9.9) == 1
    assert sum(end_s - start_s for _, start_s, end_s in Capacity(scenario, 1).degraded()) == np.count_nonzero(halvings)
    assert Capacity(scenario, 1).degraded() != Capacity(scenario, 2).degraded()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("surges = [" + "{start = 1, hold = 1, factor = 1}," * 1001 + "]", "surges: 1,001 is over the limit"),
        ("extends = [1]", "extends: expected the name"),
        ('extends = "a\\u0000"', "NUL"),
    ],
    ids=["surges", "extends a list", "extends a NUL"],
)
def test_a_scenario_over_a_limit_is_refused(tmp_path, line, message):
    (tmp_path / "s.toml").write_text(f'rate = 1\nduration = 60\nmemory = "1MB"\n{line}\n[backends.a]')
    with pytest.raises(ConfigError, match=message):
        load_scenario(tmp_path / "s.toml")
