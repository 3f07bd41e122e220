"""Calls that end with neither an answer nor a failure."""

import asyncio
import concurrent.futures
import contextlib
import threading

import pytest

from robinhood.routing._calls import asyncio as on_loop
from robinhood.routing._calls import threaded
from robinhood.routing._calls.attempt import Call, Outcome


def health_of(router, replica="east"):
    return router._dispatchers["db"].records[replica].health


def hedge_after(router, wait_s):
    hedger = router._dispatchers["db"]._hedger
    hedger._late_s, hedger._credit = wait_s, 10


@pytest.mark.parametrize("kind", [asyncio.CancelledError, concurrent.futures.CancelledError, KeyboardInterrupt])
def test_blocking_calls_that_are_cancelled_leave_no_trace(make_router, kind):
    router = make_router()

    def send(_):
        raise kind

    for _ in range(3):
        with pytest.raises(kind):
            router.call("db", send, read_only=True)
        with pytest.raises(kind), router.route("db") as replica:
            send(replica)
    east, west = router.stats()["db"].values()
    assert (east.failures, west.retries, list(health_of(router).pending)) == (0, 0, [])


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_tasks_leave_no_trace_however_early_they_are_cancelled(make_router, steps):
    router = make_router(hedge="20%")
    hedge_after(router, 0)

    async def cancel_everything():
        calls = [router.acall("db", lambda _: asyncio.sleep(60), read_only=True) for _ in range(30)]
        tasks = list(map(asyncio.create_task, calls))
        for _ in range(steps):
            await asyncio.sleep(0)
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        await asyncio.wait(tasks)

    asyncio.run(cancel_everything())
    assert not health_of(router).pending
    assert not health_of(router, "west").pending


def test_a_probe_that_gets_no_thread_is_not_waited_for(make_router, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    router = make_router()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    for _ in range(100):
        router.call("db", str, read_only=True)
    assert router.stats()["db"]["west"].probes
    assert not health_of(router, "west").pending


def test_hedges_do_not_hide_a_replica_that_hangs(make_router):
    router, cancelled = make_router(hedge="20%"), asyncio.Queue()
    hedge_after(router, 0)
    health_of(router).late_s = health_of(router).patience_s = 0.05

    async def send(replica):
        try:
            await asyncio.sleep(60 if replica.name == "east" else 0)
        except asyncio.CancelledError:
            cancelled.put_nowait(replica.name)
            raise

    async def lose_thrice():
        for _ in range(3):
            await router.acall("db", send, read_only=True)
            assert await asyncio.wait_for(cancelled.get(), 30) == "east"

    asyncio.run(lose_thrice())
    assert health_of(router)._given_up == 3


@pytest.mark.parametrize("blocking", [True, False])
def test_a_hedge_that_fails_by_the_callers_own_fault_does_not_win(make_router, blocking):
    router, judged = make_router(hedge="20%"), threading.Event()
    hedge_after(router, 0)

    def send(replica):
        if replica.name == "west":
            raise BlockingIOError
        judged.wait(30)
        return "answer"

    def judge(_, times=iter([False])):  # noqa: B008
        # The second time, it is the race that asks.
        with contextlib.suppress(StopIteration):
            next(times)
            return Outcome.OWN_FAULT
        judged.set()
        return Outcome.OWN_FAULT

    call = Call(router._dispatchers["db"], True, judge)
    if blocking:
        assert threaded.run(call, send) == "answer"
    else:
        assert asyncio.run(on_loop.run(call, lambda replica: asyncio.to_thread(send, replica))) == "answer"
