"""What a caller sees, through `call` and `acall` alike."""

import asyncio
import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from robinhood._errors import ConfigError
from robinhood.routing import Replica, Router
from tests.support.waiting import eventually


@pytest.fixture(params=["sync", "async"])
def call(request):
    """Calls `db` with a blocking function, in either way."""
    if request.param == "sync":
        yield lambda router, send, **options: router.call("db", send, **options)
        return
    with asyncio.Runner() as runner:
        yield lambda router, send, **options: runner.run(
            router.acall("db", lambda replica: asyncio.to_thread(send, replica), **options)
        )


def name(replica):
    return replica.name


def refused_at(*names):
    def send(replica):
        if replica.name in names:
            raise ConnectionRefusedError(replica.name)
        return replica.name

    return send


def test_the_context_manager_gives_the_local_replica_and_records_the_outcome(make_router):
    router = make_router()
    with pytest.raises(OSError, match="lost"), router.route("db") as replica:
        raise OSError("lost")
    assert replica == Replica("east", "east", "http://east.test")

    async def again():
        async with router.route("db") as replica:
            return replica.name

    assert asyncio.run(again()) == "west"
    east, west = router.stats()["db"].values()
    assert (east.calls, east.failures, east.up, west.calls, west.failures) == (1, 1, False, 1, 0)


def test_a_read_is_retried_elsewhere_and_the_failed_replica_is_avoided_at_once(make_router, call, monkeypatch):
    monkeypatch.setattr("robinhood.routing._health._FIRST_TRIAL_S", 60)
    router = make_router()
    assert {call(router, refused_at("east"), read_only=True) for _ in range(20)} == {"west"}
    east, west = router.stats()["db"].values()
    assert (east.calls, west.retries) == (1, 1)


def test_other_calls_run_exactly_once_and_never_as_probes(make_router, call):
    router, sent = make_router(), []
    for _ in range(100):
        call(router, sent.append)
    with pytest.raises(ConnectionRefusedError):
        call(router, refused_at("east"))
    assert Counter(map(name, sent)) == {"east": 100}
    assert router.stats()["db"]["west"].probes == router.stats()["db"]["west"].retries == 0


def test_when_every_replica_fails_the_caller_sees_its_own_exception_and_calls_are_still_tried(make_router, call):
    router = make_router()
    for _ in range(10):
        with pytest.raises(ConnectionRefusedError):
            call(router, refused_at("east", "west"), read_only=True)
    assert call(router, name, read_only=True) in ("east", "west")


def test_an_ignored_exception_is_an_answer(make_router, call):
    router = make_router()
    with pytest.raises(KeyError):
        call(router, lambda _: {}["absent"], read_only=True, ignore=KeyError)
    east, west = router.stats()["db"].values()
    assert (east.failures, east.up, west.retries) == (0, True, 0)


def test_nobody_waits_for_a_probe_and_only_one_is_out(make_router, call):
    router, release = make_router(), threading.Event()

    def send(replica):
        if replica.name == "west":
            release.wait(60)
        return replica.name

    assert {call(router, send, read_only=True) for _ in range(100)} == {"east"}
    assert router.stats()["db"]["west"].probes == 1
    release.set()


def test_the_context_manager_sends_few_reads_astray(make_router):
    router, seen = make_router(), Counter()
    for _ in range(1000):
        with router.route("db", read_only=True) as replica:
            seen[replica.name] += 1
    assert 1 <= seen["west"] <= 5


def test_a_replica_is_used_again_once_it_answers(make_router, call):
    router = make_router()
    call(router, refused_at("east"), read_only=True)
    eventually(lambda: call(router, name, read_only=True) == "east")


def test_writes_go_to_the_primary_even_when_it_fails(make_router, call):
    router = make_router(primary="west")
    for _ in range(5):
        with pytest.raises(ConnectionRefusedError, match="west"):
            call(router, refused_at("west"))
    assert call(router, name, read_only=True) == "east"


def test_a_late_read_is_hedged_and_the_first_answer_wins(make_router, call):
    router, release = make_router("100ms", hedge="20%"), threading.Event()

    def stuck_once(replica, first=iter([True])):  # noqa: B008
        return release.wait(60) and "late" if next(first, False) else "hedge"

    def can_hedge():
        call(router, name, read_only=True)
        return router._dispatchers["db"].hedge_wait_s() is not None

    eventually(can_hedge)
    assert call(router, stuck_once, read_only=True) == "hedge"
    release.set()


@pytest.mark.parametrize("budget", [0, 0.1])
def test_hedges_stay_within_their_budget(make_router, call, budget):
    router = make_router("100ms", hedge=budget)
    # Ever slower, so that every call is late by the standard of those before it.
    for number in range(100):
        call(router, lambda _, number=number: time.sleep(number / 10_000), read_only=True)
    assert sum(replica.hedges for replica in router.stats()["db"].values()) <= 100 * budget


def test_a_cancelled_call_is_no_failure(make_router):
    router = make_router()

    async def give_up():
        async with asyncio.timeout(0):
            await router.acall("db", lambda _: asyncio.sleep(60), read_only=True)

    with pytest.raises(TimeoutError):
        asyncio.run(give_up())
    east, west = router.stats()["db"].values()
    assert (east.failures, east.up, west.retries) == (0, True, 0)


def test_replicas_at_one_site_share_its_calls():
    replicas = {f"east-{number}": {"address": "here", "site": "east"} for number in (1, 2)} | {"west": "there"}
    router = Router({"db": {"replicas": replicas}}, site="east", window="60s")
    assert {router.call("db", name) for _ in range(100)} == {"east-1", "east-2"}


def test_threads_share_a_router_and_no_call_is_lost(make_router):
    router = make_router("100ms")

    def work(_):
        for _ in range(500):
            router.call("db", name, read_only=True)

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(work, range(16)))
    assert sum(replica.calls for replica in router.stats()["db"].values()) == 8000


def test_a_forked_child_routes_although_its_parent_held_the_lock(make_router):
    router = make_router()
    with router._dispatchers["db"]._lock:
        if (child := os.fork()) == 0:
            threading.Timer(30, os._exit, [2]).start()
            os._exit(router.call("db", name) != "east")
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("first", ["router.stats()", "router.close()", "pass"])
def test_a_child_starts_afresh_after_a_fork_that_runs_no_handlers(first):
    script = f"""
import ctypes, os, signal
from robinhood.routing import Router
router = Router(dict(db=dict(replicas=dict(a="x"))), site="a")
router.call("db", str)
parents_id = router._id
with router._lock(), router._dispatchers["db"]._lock:
    if ctypes.PyDLL(None).fork() == 0:
        signal.alarm(30)
        {first}
        router.call("db", str)
        os._exit(router.stats()["db"]["a"].calls != 1 or router._id == parents_id)
assert os.wait()[1] == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_router_loads_nothing_heavy_and_starts_no_thread():
    script = """
import sys, threading
from robinhood.routing import Router
Router({"db": {"replicas": {"a": "x"}}}, site="a").call("db", str)
print(threading.active_count(), *{"asyncio", "grpc", "httpx", "numpy", "structlog"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["1"]


def test_an_unknown_component_is_named(make_router):
    with pytest.raises(ConfigError, match="no component is named 'dbs'; did you mean 'db'"):
        make_router().route("dbs")


def test_a_time_limit_from_a_signal_handler_is_neither_retried_nor_held_against_the_replica():
    def out_of_time(*_):
        raise TimeoutError("the task's")

    def send(replica):
        sent.append(replica.name)
        if len(sent) == 1:
            signal.raise_signal(signal.SIGUSR1)

    sent, before = [], signal.signal(signal.SIGUSR1, out_of_time)
    try:
        with Router({"db": {"replicas": {"east": "e", "west": "w"}}}, site="east") as router:
            # A probe would run `send` on a thread of its own.
            router._dispatchers["db"].probe = lambda now_s: None
            with pytest.raises(TimeoutError, match="the task's"):
                router.call("db", send, read_only=True)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert (sent, router.stats()["db"]["east"].failures) == (["east"], 0)


def test_a_timeout_that_a_future_hands_over_is_a_failure_of_the_replica():
    async def send(replica):
        answer = asyncio.Future()
        answer.set_exception(TimeoutError("no reply")) if replica.name == "east" else answer.set_result(replica.name)
        return answer.result()

    with Router({"db": {"replicas": {"east": "e", "west": "w"}}}, site="east") as router:
        assert asyncio.run(router.acall("db", send, read_only=True)) == "west"
        assert router.stats()["db"]["east"].failures == 1
