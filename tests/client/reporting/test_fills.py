"""`get`, then a query, then `set`; and the backends that fills are discovered to wait for."""

import asyncio
import itertools
import os
import time

import pytest

from robinhood import Cache
from robinhood._discovery.observers import report
from robinhood._stores.shm.store import owner_id
from tests.support.clients import Loader, never, waiters
from tests.support.reports import blamed
from tests.support.waiting import eventually


def call(backend, seconds=0.001):
    """What a library's hook does."""
    start_s = time.perf_counter()
    time.sleep(seconds)
    report(start_s, lambda: backend)
    return backend


@pytest.fixture(params=["accelerated", "python"])
def open_pool(request, pool_dir, controller, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr("robinhood._native.speedups", None)
    caches = []

    def make(**settings):
        caches.append(Cache(**{"memory": "8MB", "store": "shm", "app": "a", "runtime_dir": str(pool_dir)} | settings))
        return caches[-1]

    yield make
    for cache in caches:
        cache.close()


def counts(cache):
    return {name: (s.hits, s.misses, s.loads) for name, s in cache.stats().items() if s.hits or s.misses or s.loads}


def fill(backend, key, *calls):
    assert backend.get(key) is None
    for each in calls:
        call(*each)
    backend.set(key, "value")


@pytest.mark.parametrize("write", ["set", "add", "set_many"])
def test_the_time_from_a_miss_to_its_set_is_a_load_of_that_backend(open_cache, controller, write):
    cache = open_cache(discover=True)
    backend = cache.backend("a")
    with cache.request():
        backend.get("k")
        call("db:main", 0.01)
        backend.set_many({"k": 1}) if write == "set_many" else getattr(backend, write)("k", 1)
    with cache.request():
        backend.set("k", 2)
    report = controller.collect()
    assert (blamed(report), sum(report.traffic["a"].loads.values())) == (["a", None], 1)
    assert report.traffic["a"].load_ms(50) > 9


def test_a_miss_of_an_earlier_request_starts_no_load(open_pool, controller):
    cache = open_pool()
    with cache.request():
        cache.backend("a").get("k")
    with cache.request():
        cache.backend("a").set("k", 1)
    assert blamed(controller.collect()) == [None, None]


def test_time_inside_a_fill_belongs_to_the_inner_backend(open_pool, controller):
    cache = open_pool()
    with cache.request():
        cache.backend("pages").get("page")
        cache.backend("search").get("q", lambda _: call("http:search", 0.3))
        cache.backend("pages").set("page", 1)
    assert blamed(controller.collect()) == ["search"]


@pytest.mark.parametrize(("discover", "expected"), [(True, "db:main"), (False, "a")])
def test_an_uncached_call_is_blamed_and_gets_no_memory(open_cache, controller, discover, expected):
    cache = open_cache(discover=discover)
    with cache.request():
        cache.backend("a").get("k", str)
        call("db:main", 0.3)
    report = controller.collect()
    assert (blamed(report), report.uncached) == ([expected], ["db:main"] * discover)


def test_a_fill_names_its_entrys_backend_and_partition_for_every_worker(open_pool, controller):
    reader, cache = open_pool(), open_pool()
    backend = cache.backend("default")
    with cache.request():
        fill(backend, "order", ("db:main/users", 0), ("db:main/orders", 0.3))
    fill(backend, "sum")
    assert backend.get("rate", lambda _: call("http:bank")) == "http:bank"
    assert blamed(controller.collect()) == ["db:main/orders"]
    assert counts(cache) == dict.fromkeys(["db:main/orders", "cpu", "http:bank"], (0, 1, 1))
    assert all(cache._core.partitions.store.used_bytes(["db:main/orders", "cpu", "http:bank"]).values())
    assert len(reader.backend("default").get_many(["order", "sum", "rate", "absent"])) == 3
    assert counts(reader) == dict.fromkeys(counts(cache), (1, 0, 0)) | {"default": (0, 1, 0)}


def test_decorated_functions_with_no_backend_are_discovered(open_pool):
    cache = open_pool()
    blocking = cache.cached("default", name="f")(lambda n: call("db:main"))

    @cache.cached("default")
    async def awaited(n):
        return await asyncio.to_thread(call, "http:ads")

    for _ in range(3):
        assert (blocking(1), asyncio.run(awaited(1))) == ("db:main", "http:ads")
    assert counts(cache) == {"db:main": (2, 1, 1), "http:ads": (2, 1, 1)}


def test_an_entry_that_is_changed_without_a_fill_stays_in_its_partition(open_pool):
    backend = open_pool().backend("default")
    fill(backend, "k", ("db:main",))
    for change in (lambda: backend.set("k", 1), lambda: backend.incr("k"), lambda: backend.touch("k", ttl=50)):
        assert change()
        assert backend._state.present_owner(backend._state.namer.name("k")) == owner_id("db:main")
    assert (backend.delete("k"), backend.get("k")) == (True, None)


def test_keys_of_one_lookup_that_are_set_one_by_one_share_their_load(open_pool):
    cache = open_pool()
    cache.backend("default").get_many([1, 2, 3])
    call("db:main/rows")
    for key in (1, 2):
        cache.backend("default").set(key, "row")
    call("db:main/others")
    cache.backend("default").set(3, "row")
    assert counts(cache) == {"db:main/rows": (0, 2, 1), "db:main/others": (0, 1, 1)}


def test_tasks_of_one_request_do_not_take_each_others_calls(open_pool, controller):
    cache = open_pool()

    async def get_then_set(key, before_s, call_s, after_s):
        await cache.aio.backend("default").get(key)
        await asyncio.sleep(before_s)
        await asyncio.to_thread(call, f"db:{key}", call_s)
        await asyncio.sleep(after_s)
        await cache.aio.backend("default").set(key, 1)

    async def request():
        with cache.aio.request(), cache.request():
            await asyncio.gather(get_then_set("quick", 0, 0, 0.2), get_then_set("slow", 0.01, 0.05, 0))
            # This miss is noted in another task.
            await asyncio.create_task(cache.aio.backend("default").get("later"))
            call("db:later")
            cache.backend("default").set("later", 1)

    asyncio.run(request())
    assert counts(cache) == dict.fromkeys(["db:quick", "db:slow", "db:later"], (0, 1, 1))
    assert len(blamed(controller.collect())) == 1


def test_a_caller_that_waits_for_anothers_load_blames_its_backend(open_pool, controller, threads):
    cache, load = open_pool(), Loader(lambda _: call("db:main"), gated=True)

    def request(load):
        with cache.request():
            return cache.backend("default").get("k", load)

    results = [threads.submit(request, load)]
    load.wait_until_called()
    results.append(threads.submit(request, never))
    eventually(waiters)
    load.open()
    assert [each.result() for each in results] == blamed(controller.collect()) == ["db:main"] * 2


def test_a_pool_has_a_bounded_number_of_discovered_partitions(open_pool, controller):
    cache = open_pool()
    for number in range(40):
        fill(cache.backend("default"), number, (f"http:host{number}", 0))
    assert len(cache.backend("default").get_many(range(40))) == 40
    assert (len(counts(cache)), counts(cache)["default"]) == (17, (24, 24, 24))
    for late in (
        lambda: fill(cache.backend("default"), "a", ("db:late", 0.1)),
        lambda: cache.backend("default").get("b", lambda _: call("db:late", 0.1)),
    ):
        with cache.request():
            late()
    assert blamed(controller.collect()) == ["default", "default"]


def test_calls_side_by_side_count_once_toward_a_fills_backend(open_pool):
    cache = open_pool()
    cache.backend("default").get("k")
    start_s, fills = time.perf_counter(), cache._core.context.recorder.fills
    for backend, duration_s in [("http:quick", 0.02)] * 10 + [("http:slow", 0.1)]:
        fills.note_call(None, backend, start_s, start_s + duration_s)
    cache.backend("default").set("k", 1)
    assert list(counts(cache)) == ["http:slow"]


def test_discovered_backends_follow_their_settings(open_pool):
    cache = open_pool(backends={"db:main/a": {"partition": "tables"}, "db:main/b": {"partition": "tables"}})
    for table in "ab":
        fill(cache.backend("default"), table, (f"db:main/{table}",))
    assert counts(cache) == {"tables": (0, 2, 2)}


def test_a_miss_that_was_reported_before_its_fill_is_never_taken_back(open_pool, controller):
    backend = open_pool().backend("default")
    backend.get("k")
    assert controller.collect().traffic["default"].misses == 1
    backend.set("k", 1)
    assert {name: traffic.misses for name, traffic in controller.collect().traffic.items()} == {"cpu": 1}


def test_fills_may_nest_to_any_depth_and_quick_calls_leave_room_for_a_slow_wait(open_pool, controller):
    cache = open_pool()
    with cache.request():
        for key in range(1200):
            cache.backend("a").get(key)
        for key in reversed(range(1200)):
            cache.backend("a").set(key, 1)
    with cache.request():
        for _ in range(3000):
            report(time.perf_counter(), lambda: "db:quick")
        cache.backend("b").get("k", lambda _: time.sleep(0.5))
    assert blamed(controller.collect()) == ["a", "b"]


def test_a_fill_that_waits_for_a_named_backend_belongs_to_that_one(open_pool):
    cache = open_pool()
    cache.backend("default").get("k")
    with cache.backend("search").timed():
        call("http:search")
    cache.backend("default").set("k", 1)
    assert counts(cache) == {"search": (0, 1, 2)}


def test_a_fill_inside_a_named_backends_call_belongs_to_that_one(open_pool):
    cache = open_pool()
    with cache.request(), cache.backend("reports").timed():
        fill(cache.backend("default"), "k", ("db:main",))
    assert counts(cache) == {"reports": (0, 1, 2)}


def test_the_calls_of_named_fills_do_not_add_up_to_name_the_fill_around_them(open_pool):
    cache = open_pool()
    cache.backend("default").get("k")
    for name in "ab":
        fill(cache.backend(name), "k", ("db:main", 0.02))
    cache.backend("default").set("k", 1)
    assert counts(cache).keys() == {"a", "b"}


def test_a_load_that_fails_earns_no_partition(open_pool):
    cache = open_pool()
    with pytest.raises(ZeroDivisionError):
        cache.backend("default").get("k", lambda _: call("db:main") and 1 / 0)
    assert counts(cache) == {"default": (0, 1, 1)}


def test_outside_a_pool_the_default_partition_gets_the_blame_of_discovered_backends():
    with Cache(memory="8MB", discover=True, policy="robinhood", interval="50ms", tax="10%") as cache:
        cache.backend("idle").set("k", 1)
        keys = itertools.count()

        def has_most():
            with cache.request():
                cache.backend("default").get(next(keys), lambda _: call("db:main") and os.urandom(100_000))
            return cache._core.link._memory.allotments()["default"].share_bytes > 6 * 2**20

        eventually(has_most, timeout_s=60)
