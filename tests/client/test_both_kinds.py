"""One cache for `def` and `async def` code."""

import asyncio
import gc
import inspect

import pytest

from robinhood import AsyncCache, Cache
from tests.support.clients import Loader, never, waiters
from tests.support.reports import blamed
from tests.support.waiting import eventually


@pytest.fixture
def cache(settings):
    with Cache(**settings()) as cache:
        yield cache


def test_both_kinds_share_entries_invalidations_counts_and_requests(settings, controller):
    async def scenario(cache):
        with cache.request(), cache.aio.request():
            assert await cache.aio.backend("a").get("k", str.upper, tags="t") == "K"
            assert cache.backend("a").get("k", never) == "K"
            await cache.aio.invalidate_tag("t")
            assert await cache.aio.gather(cache.aio.backend("a").query(["k"])) == [{}]

    with Cache(**settings()) as cache:
        asyncio.run(scenario(cache))
        assert (cache.aio is cache.aio, isinstance(cache.aio, AsyncCache)) == (True, True)
        assert (blamed(controller.collect()), cache.aio.stats()["a"].misses, cache.stats()["a"].hits) == (["a"], 2, 1)


def test_a_task_waits_for_a_threads_load(cache, threads, loop_thread):
    load = Loader(gated=True)
    first = threads.submit(cache.backend("a").get, "k", load)
    load.wait_until_called()
    second = threads.submit(loop_thread.run, cache.aio.backend("a").get("k", never))
    eventually(waiters)
    load.open()
    assert first.result() == second.result() == "loaded k"


def test_a_blocking_call_on_the_loop_does_not_wait_for_a_task_that_it_holds_up(cache):
    async def scenario():
        started, gate = asyncio.Event(), asyncio.Event()

        async def load(_):
            started.set()
            await gate.wait()

        task = asyncio.create_task(cache.aio.backend("a").get("k", load))
        await started.wait()
        assert cache.backend("a").get("k", str.upper) == "K"
        gate.set()
        await task

    asyncio.run(scenario())


@pytest.mark.parametrize("kind", [Cache, AsyncCache])
def test_either_cache_decorates_either_kind_of_function(settings, kind):
    cache, calls = kind(**settings()), []

    @cache.cached("a", name="f")
    def blocking(number):
        return calls.append(number) or "blocking"

    @cache.cached("a", name="f")
    async def awaited(number):
        return calls.append(number) or "awaited"

    async def scenario():
        assert (blocking(1), await awaited(1), await awaited.invalidate(1)) == ("blocking", "blocking", True)
        assert (await awaited(1), blocking(1), blocking.invalidate(1)) == ("awaited", "awaited", True)

    asyncio.run(scenario())
    cache._core.close()
    assert (calls, inspect.iscoroutinefunction(awaited), inspect.iscoroutinefunction(blocking)) == ([1, 1], True, False)


def test_a_cache_stays_open_while_only_its_twin_is_in_use():
    twin = Cache(memory="2MB").aio
    asyncio.run(twin.backend("a").set("k", 1))
    gc.collect()
    assert asyncio.run(twin.backend("a").get("k")) == 1
    assert twin._core.link is not None
    asyncio.run(twin.close())


def test_a_query_of_the_other_kind_is_refused(cache):
    with pytest.raises(TypeError, match="gather takes"):
        cache.gather(cache.aio.backend("a").query(["k"]))
