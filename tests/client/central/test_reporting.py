"""How the central cache shows in blame, in status and in the pool's partitions."""

import time
from contextlib import closing

import pytest

from robinhood._discovery.observers import report
from tests.support.cable import Cable
from tests.support.clients import Loader
from tests.support.reports import blamed


@pytest.mark.parametrize("set_up", [("redis", "shm", "sync"), ("redis", "memory", "async")])
def test_waits_for_the_central_cache_are_its_own_and_it_gets_no_partition(controller, app_server, central):
    with closing(Cable(central.server)) as cable:
        cache = app_server(central={"redis": f"redis://{cable.address}"})
        cable.hold = lambda data: b"robinhood:1:" in data and time.sleep(0.03)
        with cache.request():
            cache.backend("a").get("k", Loader())
        cable.hold = None
        with cache.request():
            cache.backend("state").get("k", lambda _: time.sleep(0.5))
        found = controller.collect()
        assert (blamed(found), sorted(found.uncached)) == (["central", "state"], ["central", "state"])
        assert (found.traffic["central"].misses, found.traffic["central"].errors) == (2, 0)


@pytest.mark.parametrize("set_up", [("redis", "shm", "sync")])
def test_a_copy_goes_to_the_partition_that_was_discovered_on_another_app_server(app_server):
    here, there = app_server(), app_server()
    assert here.backend("default").get("filled") is None
    report(time.perf_counter(), lambda: "db:main/orders")
    here.backend("default").set("filled", 1)
    here.backend("default").get("loaded", lambda _: report(time.perf_counter(), lambda: "http:search"))
    for cache in (here, there):
        for _ in range(2):
            assert cache.backend("default").get_many(["filled", "loaded"]) == {"filled": 1, "loaded": None}
        assert [cache.stats()[name].hits for name in ("db:main/orders", "http:search")] == [2, 2]
