"""dogpile.cache's own test suites for backends."""

import pytest
from dogpile.cache import make_region
from dogpile.testing import fixtures

from robinhood import ConfigError
from tests.support import servers
from tests.support.pools import pool_folder


@pytest.fixture(scope="class", params=["memory", "shm", "memcached"])
def on_each_store(request):
    with pool_folder() as folder, servers.memcached() as server:
        place = {"backends": {"default": {"address": server.address}}} if request.param == "memcached" else {}
        arguments = {"memory": "16MB", "store": request.param, "app": "a", "runtime_dir": folder} | place
        request.cls.config_args = {"arguments": arguments}
        yield
        make_region().configure("robinhood", arguments=arguments).backend.cache.close()


@pytest.mark.usefixtures("on_each_store")
class TestBackend(fixtures._GenericBackendTestSuite):
    backend = "robinhood"
    config_args = {"arguments": {"memory": "16MB"}}  # noqa: RUF012


class TestSerializer(fixtures._GenericSerializerTestSuite, TestBackend):
    pass


def test_settings_may_come_from_an_ini_file_and_mistakes_are_named(tmp_path):
    (file := tmp_path / "robinhood.toml").write_text('memory = "4MB"\nstore = "memory"\nruntime_dir = ""')
    options = {"c.backend": "robinhood", "c.arguments.config": str(file), "c.arguments.backend": "ads"}
    with pytest.raises(ConfigError, match="give a configuration file"):
        make_region().configure("robinhood")
    region = make_region()
    region.configure_from_config(options, "c.")
    assert [region.get_or_create("k", lambda n=n: n) for n in (1, 2)] == [1, 1]
    stats = region.backend.cache.stats()["ads"]
    region.backend.cache.close()
    assert (stats.hits, stats.loads) == (1, 1)


def test_regions_stay_apart_by_database_or_prefix_and_dotted_keys_are_tables():
    common = {"memory": "4MB", "client.secret": "s", "defaults.ttl": "1h"}
    apart = [{}, {"db": 1}, {"key_prefix": "1"}, {"url": "redis://old/1"}, {"url": "redis://old/2"}]
    regions = [make_region().configure("robinhood", arguments=common | own) for own in apart]
    assert [region.get_or_create("42", lambda n=n: n) for n, region in enumerate(regions)] == [0, 1, 2, 3, 4]
    (cache,) = {region.actual_backend.cache for region in regions}
    cache.close()
    assert cache._core.config.client.secret == "s"
