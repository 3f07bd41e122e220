import asyncio
import contextvars
import threading
import time
from array import array

import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from robinhood import AsyncCache, Cache
from robinhood._client.reporting import recorder, requests
from robinhood._wire.reports import LATENCY_SHIFT
from robinhood.integrations.opentelemetry import instrument
from tests.support.clients import Loader, doubles, never, waiters
from tests.support.controller import ControllerProcess
from tests.support.reports import blamed
from tests.support.waiting import eventually


@pytest.fixture
def store():
    return "memory"


@pytest.fixture
def spend(monkeypatch):
    """Stops the clock that times requests, and returns a function that makes a loader take so many seconds of it."""
    now_s = [time.perf_counter()]
    monkeypatch.setattr(requests, "perf_counter", lambda: sum(now_s))
    return lambda seconds: lambda _=None: now_s.append(seconds)


def test_sequential_misses_add_up_and_hits_blame_nobody(controller, cache, spend):
    a, b = cache.backend("a"), cache.backend("b")
    for _ in range(2):
        with cache.request():
            a.get(1, spend(2))
            b.get(1, spend(3))
            a.get(2, spend(2))
    report = controller.collect()
    assert blamed(report) == ["a", None]
    assert [round((word >> LATENCY_SHIFT) / 1e6) for word in array("Q", report.reports)] == [7, 0]
    assert (report.traffic["a"].hits, report.traffic["a"].misses, sum(report.traffic["a"].loads.values())) == (2, 2, 2)
    assert controller.collect() is None


@pytest.mark.parametrize("slow", ["a", "b"])
def test_the_slowest_of_parallel_queries_is_blamed(controller, cache, spend, slow):
    quick, both_loading = cache.backend("ab".replace(slow, "")), threading.Barrier(2)

    def load(keys):
        both_loading.wait(60)
        if keys == [slow]:
            eventually(lambda: any(wait.end_s < float("inf") for wait in request._waits))
            spend(1)()
        return {}

    with cache.request() as request:
        cache.gather(*(cache.backend(name).query([name], load) for name in "ab"))
    assert (blamed(controller.collect()), cache.stats()[quick.name].loads) == ([slow], 1)


def test_time_in_a_nested_call_belongs_to_its_own_backend(controller, cache, spend):
    a, b = cache.backend("a"), cache.backend("b")
    for key, own_s in enumerate([1, 4]):
        with cache.request():
            a.get(key, lambda key, own_s=own_s: (spend(own_s)(), b.get(key, spend(6))))
            a.get(-1 - key, spend(3))
    assert blamed(controller.collect()) == ["b", "a"]


def test_waiting_for_anothers_load_and_uncached_calls_are_blamed(controller, cache, spend, threads):
    a, load = cache.backend("a"), Loader(gated=True)
    threads.submit(a.get, 1, load)
    load.wait_until_called()
    threads.submit(lambda: eventually(waiters) and load.open())
    with cache.request():
        a.get(1, never)
    with cache.request():
        a.get(2, spend(1))
        with cache.backend("b").timed():
            spend(2)()
    assert blamed(controller.collect()) == ["a", "b"]


def test_nested_requests_count_once_and_late_work_counts_by_itself(controller, cache, spend):
    with cache.request(), cache.request("inner") as inner:
        cache.backend("a").get(1, spend(1))
        inner.fail()
        left_behind = contextvars.copy_context()

    def background():
        cache.backend("a").get(2, spend(5))
        with cache.request():
            cache.backend("b").get(1, spend(1))

    left_behind.run(background)
    report = controller.collect()
    assert (blamed(report), [(t.reason, t.endpoint) for t in report.timelines]) == (["a", "b"], [("failed", "inner")])


def test_concurrent_tasks_keep_their_requests_apart_and_a_timeout_blames_its_cause(controller):
    cache = AsyncCache(memory="8MB")

    async def request(name):
        async with cache.request(), asyncio.timeout(0.05):
            await cache.backend(name).get(1, lambda _: asyncio.sleep(100))

    async def main():
        async with cache:
            await asyncio.gather(*map(request, "aab"), return_exceptions=True)

    asyncio.run(main())
    assert sorted(blamed(controller.collect())) == ["a", "a", "b"]


def test_reports_are_bounded_and_the_rest_counted(controller, cache, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_REQUESTS", 5)
    for _ in range(8):
        with cache.request():
            pass
    report = controller.collect()
    assert (len(blamed(report)), report.dropped) == (5, 3)


def test_a_slow_request_is_exported_with_a_few_before_it_and_no_keys(controller, cache, spend):
    a = cache.backend("a")
    a.set("alice@example.com", 1)
    controller.advise(slow_ms=500)
    for number in range(10):
        with cache.request(f"/{number}"):
            a.get("alice@example.com")
            cache.backend("b").get(number, spend(1 if number == 7 else 0.001))
    timelines = controller.collect().timelines
    assert [(t.reason, t.endpoint) for t in timelines] == [*(("before", f"/{n}") for n in (4, 5, 6)), ("slow", "/7")]
    slow, spans = timelines[-1], {span.backend: span for span in timelines[-1].queries}
    assert (slow.blamed, slow.duration_us, spans["b"].duration_us) == ("b", 10**6, 10**6)
    assert [(spans[name].hits, spans[name].misses, len(spans[name].key_hashes)) for name in "ab"] == [
        (1, 0, 1),
        (0, 1, 1),
    ]
    assert "alice" not in repr(timelines)


@pytest.mark.parametrize("mode", ["sync"])
def test_every_slow_request_is_captured_under_the_rate_limit_and_few_above_it(controller, cache, spend):
    def captured(requests, slow_every):
        for number in range(requests):
            with cache.request():
                spend(0.001 if number % slow_every else 0.003)()
        return sum(timeline.reason == "slow" for timeline in controller.collect().timelines)

    cache.backend("a").get(1)
    controller.advise(slow_ms=2)
    assert captured(3000, 60) == 50
    # Three seconds at 20 a second, and a burst of 100.
    assert 155 <= captured(1000, 1) <= 161


def test_samples_are_taken_only_when_asked_for(controller, cache):
    backend = cache.backend("a")
    backend.get(-1, Loader())
    assert not controller.collect().accesses
    controller.advise(key_rate=0.25, timeline_rate=1.0)
    for _ in range(2):
        with cache.request():
            backend.get_many(range(400), doubles)
    report = controller.collect()
    missed, hit = ([(a.key_hash, a.size_bytes) for a in report.accesses if a.hit is hit] for hit in (False, True))
    assert (missed == hit, 70 < len(hit) < 130, max(hit)[0] < 2**62, report.key_rate) == (True, True, True, 0.25)
    assert [timeline.reason for timeline in report.timelines] == ["sampled"] * 2


def test_a_real_controller_hears_of_requests_and_closing_flushes(short_dir):
    with ControllerProcess(short_dir, 'memory = "64MB"\n[backends.a]\n') as controller:
        with Cache.from_config(controller.file) as cache:
            for _ in range(3):
                with cache.request():
                    cache.backend("a").get(1, Loader())
        eventually(lambda: controller.status().requests == 3)


def test_opentelemetry_spans_nest_a_loaders_own(cache):
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    instrument(cache, tracer_provider=provider)

    def load(keys):
        with provider.get_tracer("test").start_as_current_span("SELECT"):
            pass
        raise LookupError(keys)

    with pytest.raises(LookupError):
        cache.backend("a").get_many(["secret", "keys"], load)
    lookup, select, loading = exporter.get_finished_spans()
    assert (lookup.name, lookup.attributes["robinhood.misses"], loading.name) == ("cache lookup a", 2, "cache load a")
    assert (select.parent.span_id, loading.status.description) == (loading.context.span_id, "LookupError")
    assert "secret" not in lookup.to_json() + loading.to_json()
