import pytest

from robinhood import Cache, ConfigError
from robinhood._config import build_config, load_config
from robinhood._units import MB


def test_defaults_reach_every_backend_unless_it_says_otherwise(tmp_path):
    (file := tmp_path / "robinhood.toml").write_text(
        'memory = "64MB"\n[backends.a]\nRefresh_Ahead = false\nTTL = 5\n[backends.b]\n'
        "[Defaults]\nttl = 60\nrefresh_ahead = true"
    )
    config = load_config(file, {"ROBINHOOD_DEFAULTS__JITTER": "10%"})
    found = [(each.ttl_s, each.refresh_ahead, each.jitter) for each in map(config.backend, "abc")]
    assert found == [(5, False, 0.1), (60, True, 0.1), (60, True, 0.1)]


def test_a_mistake_in_the_defaults_is_reported_as_theirs():
    with pytest.raises(ConfigError, match=r"defaults\.tll: unknown key"):
        build_config({"memory": "64MB", "backends": {"a": {}}, "defaults": {"tll": 1}}, "test")


def test_default_sizes_hold_for_new_backends_while_they_fit():
    with Cache(memory="10MB", policy="static", defaults={"memory": "4MB", "min_memory": "4MB"}) as cache:
        for name in "abc":
            cache.backend(name).set("k", 1)
        limits = [limit for limit, _ in cache._core.partitions.store.sizes().values()]
    assert limits == [4 * MB, 4 * MB, 2 * MB]


def test_discovery_is_the_default_only_in_shared_memory():
    settings = [{"store": "shm"}, {"store": "shm", "discover": False}, {}, {"discover": True}]
    assert [build_config({"memory": "64MB", "app": "a"} | s, "test").discovers for s in settings] == [1, 0, 0, 1]
