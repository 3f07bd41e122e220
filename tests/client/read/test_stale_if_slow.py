import time
from contextlib import nullcontext

import pytest

from robinhood import Cache
from robinhood._cli.status_table import print_status
from robinhood._control.metrics import StatusMetrics
from robinhood._control.status_client import fetch_status
from tests.support.clients import Loader, never
from tests.support.waiting import eventually

FRESHNESS = {"ttl": 100, "stale_if_slow": 100}
NO_RELOADS = 1e-12


@pytest.fixture
def cache(controller, open_cache, advance):
    """Its key `k` expired 50 s ago, in backends `a` and `b`."""
    cache = open_cache(backend=FRESHNESS)
    for name in "ab":
        cache.backend(name).set("k", "old", tags="t")
    advance(150)
    return cache


def test_only_the_slow_backend_serves_stale_and_says_how_stale(controller, cache, advance):
    controller.advise(reload_shares={"a": NO_RELOADS})
    a, b = cache.backend("a"), cache.backend("b")
    assert [a.get("k", never), a.get("k"), a.get_many(["k"], never)] == ["old", "old", {"k": "old"}]
    assert (b.get("k"), b.get("k", Loader("new"))) == (None, "new")
    served = controller.collect().traffic["a"]
    assert (served.stale, served.stale_ms / 3000) == (3, pytest.approx(50, abs=10))
    advance(51)
    assert a.get("k") is None


def test_once_it_is_off_an_expired_entry_is_a_miss(controller, cache):
    controller.advise(reload_shares={"a": NO_RELOADS})
    controller.advise()
    assert (cache.backend("a").get("k"), cache.backend("a").get("k", Loader("new"))) == (None, "new")


def test_a_reload_runs_in_the_background_or_is_a_miss_for_a_caller_that_sets(controller, cache):
    controller.advise(reload_shares={"a": 1})
    backend, load = cache.backend("a"), Loader("new", gated=True)
    assert backend.get("k") is None
    assert [backend.get("k", load) for _ in range(5)] == ["old"] * 5
    load.open()
    eventually(lambda: backend.get("k") == "new")
    assert load.calls == ["k"]


@pytest.mark.parametrize("store", ["memory"])
def test_the_share_of_the_reads_that_reload_is_the_controllers_however_large_the_batch(controller, cache, advance):
    cache.backend("a").set_many(dict.fromkeys(range(10), "old"))
    advance(150)
    controller.advise(reload_shares={"a": 0.25})
    served = [len(cache.backend("a").get_many(range(10))) for _ in range(1000)]
    assert (set(served), served.count(0)) == ({0, 10}, pytest.approx(250, abs=90))


@pytest.mark.parametrize(
    "invalidate",
    [
        lambda cache: cache.backend("a").delete("k"),
        lambda cache: cache.backend("a").clear(),
        lambda cache: cache.invalidate_tag("t"),
        lambda cache: cache.backend("a").set("k", "gone", ttl=0),
    ],
    ids=["delete", "clear", "tag", "set"],
)
def test_an_invalidated_entry_is_never_served(controller, cache, invalidate):
    controller.advise(reload_shares={"a": NO_RELOADS})
    invalidate(cache)
    assert (cache.backend("a").get("k"), cache.backend("a").get("k", Loader("new"))) == (None, "new")


def test_the_controller_learns_how_many_keys_the_loads_had(controller, cache):
    backend = cache.backend("a")
    backend.get_many(range(5), dict.fromkeys)
    with cache.request():
        backend.get_many(range(10, 13))
        backend.set_many(dict.fromkeys(range(10, 13)))
    traffic = controller.collect().traffic["a"]
    assert (sum(traffic.loads.values()), traffic.further_keys) == (2, 4 + 2)


def test_counters_and_locks_see_an_expired_entry_as_absent(controller, cache):
    controller.advise(reload_shares={"a": NO_RELOADS})
    with pytest.raises(KeyError):
        cache.backend("a").incr("k")
    assert (cache.backend("a").touch("k", ttl=60), cache.backend("a").add("k", "mine")) == (False, True)


def test_a_discovered_backends_load_that_fails_counts_for_it(pool_dir):
    def load(key):
        cache._core.context.recorder.note_call("db:main/prices", time.perf_counter(), time.perf_counter())
        return 1 / key

    with Cache(memory="8MB", store="shm", app="shop", runtime_dir=str(pool_dir)) as cache:
        cache.backend("default").get(1, load)
        with pytest.raises(ZeroDivisionError):
            cache.backend("default").get(0, load)
        assert cache.stats()["db:main/prices"].loads == 2


@pytest.mark.parametrize("is_marked", [True, False])
def test_a_discovered_backend_that_slows_is_rescued_shown_and_released(pool_dir, capsys, is_marked):
    settings = {"runtime_dir": str(pool_dir), "interval": "100ms", "defaults": {"ttl": 0.05, "stale_if_slow": "1h"}}
    with Cache(memory="8MB", store="shm", app="shop", **settings) as cache:
        backend, recorder = cache.backend("default"), cache._core.context.recorder

        def serve(load_s):
            """Get, query and set."""
            for key in range(10):
                with cache.request() if is_marked else nullcontext():
                    if backend.get(key) is None:
                        start_s = time.perf_counter()
                        time.sleep(load_s)
                        recorder.note_call("db:main/prices", start_s, time.perf_counter())
                        backend.set(key, "value")
            return fetch_status(cache._core.config)

        def serving(load_s):
            prices = (status := serve(load_s)).backends.get("db:main/prices")
            return prices and prices.stale_if_slow and prices.stale_if_slow.served_per_s and status

        backend.get("start", str)
        eventually(cache._core.partitions.store.has_limits)
        eventually(lambda: serve(0.002).rounds > 30)
        status = eventually(lambda: serving(0.05))
        eventually(lambda: serve(0.002).backends["db:main/prices"].stale_if_slow is None, timeout_s=60)
    print_status(status)
    assert "db:main/prices is slow, so its expired entries are served" in capsys.readouterr().out
    samples = [sample for family in StatusMetrics(status, False).collect() for sample in family.samples]
    values = {sample.name: sample.value for sample in samples if sample.labels.get("backend") == "db:main/prices"}
    assert min(values[f"robinhood_{name}"] for name in ("stale_if_slow", "cache_stale_seconds_total")) > 0
