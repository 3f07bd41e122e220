import asyncio
import gc

import psutil
import pytest
import uvloop

from robinhood import AsyncCache
from tests.support.clients import never, waiters


class SlowLoad:
    def __init__(self):
        self.calls, self.cancelled, self.gate = 0, False, asyncio.Event()

    async def __call__(self, key):
        self.calls += 1
        try:
            await self.gate.wait()
        except asyncio.CancelledError:
            self.cancelled = True
            raise
        return "loaded"


async def until(check):
    async with asyncio.timeout(20):
        while not check():
            await asyncio.sleep(0.002)


@pytest.fixture
def cache(settings):
    cache = AsyncCache(**settings())
    yield cache
    asyncio.run(cache.close())


@pytest.mark.parametrize("leaver", [0, 1], ids=["leader", "waiter"])
def test_a_caller_that_goes_away_does_not_affect_the_others(backend, leaver):
    async def main():
        load = SlowLoad()
        callers = [asyncio.create_task(backend.get("k", load))]
        await until(lambda: load.calls)
        callers += [asyncio.create_task(backend.get("k", load)) for _ in range(4)]
        await until(lambda: waiters() == 4)
        gone = callers.pop(leaver)
        gone.cancel()
        await asyncio.wait([gone])
        load.gate.set()
        assert (await asyncio.gather(*callers), load.calls, gone.cancelled()) == (["loaded"] * 4, 1, True)
        assert await backend.get("k", never) == "loaded"

    asyncio.run(main())


def test_a_load_that_nobody_waits_for_is_cancelled_with_its_caller(cache, backend):
    async def main():
        load = SlowLoad()
        caller = asyncio.create_task(cache.gather(backend.query(["k"], load)))
        await until(lambda: load.calls)
        caller.cancel()
        await asyncio.wait([caller])
        assert (load.cancelled, await backend.get("k", lambda _: "again")) == (True, "again")

    asyncio.run(main())


def test_cancelling_at_any_step_leaves_everything_in_order(cache, backend):
    async def main():
        for steps in range(25):
            await backend.set("old", "old")
            calls = backend.get(steps, lambda key: key), backend.delete("old"), backend.get_many(["x", "y"])
            tasks = list(map(asyncio.create_task, calls))
            for _ in range(steps + 1):
                await asyncio.sleep(0)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            async with asyncio.timeout(20):
                assert (await backend.get(steps, lambda key: key), await backend.get("old")) == (steps, None)

    asyncio.run(main())


def test_each_test_may_have_a_new_loop_without_leaking_connections(cache, backend):
    asyncio.run(backend.set("k", 1))
    gc.collect()
    before = psutil.Process().num_fds()
    assert [run(backend.get("k", never)) for run in [asyncio.run, uvloop.run] * 5] == [1] * 10
    assert (psutil.Process().num_fds() <= before + 3, cache.stats()["a"].errors) == (True, 0)


def test_a_load_left_behind_in_a_stopped_loop_holds_nobody_up(backend):
    old_loop, load = asyncio.new_event_loop(), SlowLoad()
    left = old_loop.create_task(backend.get("k", load))
    old_loop.run_until_complete(until(lambda: load.calls))
    assert asyncio.run(asyncio.wait_for(backend.get("k", lambda _: "new"), 20)) == "new"
    left.cancel()
    old_loop.run_until_complete(asyncio.wait([left]))
    old_loop.close()


def test_a_thousand_tasks_share_a_connection(cache, backend):
    async def main():
        await backend.set_many({key: str(key) * 100 for key in range(1000)})
        return await asyncio.gather(*(backend.get(key, never) for key in range(1000)))

    assert asyncio.run(main()) == [str(key) * 100 for key in range(1000)]


def test_sets_that_race_for_a_key_all_succeed(cache, backend):
    async def main():
        return await asyncio.gather(*(backend.set("k", value) for value in range(1500))), await backend.get("k")

    stored, value = asyncio.run(main())
    assert (all(stored), value in range(1500), cache.stats()["a"].errors) == (True, True, 0)
