"""What the server counts, on a clock that the tests hold."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbc_server.registry import Registry
from rbc_server.ring import Ring, Window
from robinhood._allocation import counting
from robinhood._rpc import rbc_pb2 as pb
from robinhood._rpc.encoding import decode_counts, encode_batches
from robinhood._wire.reports import Traffic, WorkerReport, pack_report
from tests.support.rbc import batch, blocked_by, sender, worker_report


@pytest.fixture
def registry():
    return Registry(max_apps=4, max_rate=200_000)


def read(registry, now_s, server_id="web-1", **terms):
    registry.review(now_s)
    return decode_counts(registry.counts(pb.CountsRequest(sender=sender(server_id, **terms)), now_s))


def test_applications_are_counted_apart_each_with_its_own_band_and_interval(registry):
    requests = [(n, "tail" if n > 980 else "body") for n in range(1, 1001)]
    shop, blog = {"app": "shop"}, {"app": "blog", "interval_s": 60, "band_low": 50, "band_high": 60}
    for now_s in (0, 30):
        registry.report(batch(requests, **shop), now_s)
        registry.report(batch(requests, **blog), now_s)
    assert read(registry, 31, **shop).blocking == {"tail": 10}
    assert read(registry, 31, **blog).blocking == {"body": 200}


def test_the_majority_of_controllers_sets_the_band(registry):
    requests = [(n, "tail" if n > 980 else "body") for n in range(1, 1001)]
    odd = {"band_low": 10, "band_high": 20}
    registry.report(batch(requests, "web-3", **odd), 0)
    registry.report(batch(requests, "web-1"), 0)
    registry.report(batch(requests, "web-2"), 0)
    assert read(registry, 1, "web-3", **odd).blocking == {"tail": 30}


def test_with_few_requests_the_window_widens_and_one_request_never_steers(registry):
    registry.report(batch([(900, "ads")]), 0)
    assert read(registry, 1).blocking == {}
    for now_s in range(2, 100):
        registry.report(batch([(1, None), (now_s, "catalog")]), now_s)
    counts = read(registry, 100)
    assert (counts.requests, counts.window_s, counts.blocking) == (197, 100, {"catalog": 5})
    assert read(registry, 100 + counting.MAX_WINDOW_S).requests == 0


def test_traffic_covers_the_last_interval(registry):
    for now_s in range(20):
        report = WorkerReport(traffic={f"backend-{now_s % 2}": Traffic(hits=1, shadow_hits=2, loads={90: 3, 999: 1})})
        registry.report(encode_batches(sender(), [report], 0)[0], now_s)
    assert read(registry, 19.5).traffic == {
        "backend-1": Traffic(hits=3, shadow_hits=6, loads={90: 9, 255: 3}),
        "backend-0": Traffic(hits=2, shadow_hits=4, loads={90: 6, 255: 2}),
    }


requests = st.lists(st.tuples(st.integers(1, 10**6), st.sampled_from([None, "a", "b", "é c"])), max_size=80)


@given(st.lists(requests, min_size=1, max_size=5))
def test_the_server_counts_what_a_lone_controller_would(workers):
    # Equal latencies could be ordered either way.
    serial = iter(range(1000))
    workers = [[(ms + next(serial) / 1000, backend) for ms, backend in worker] for worker in workers]
    registry = Registry(max_apps=1, max_rate=200_000)
    for message in encode_batches(sender(), [worker_report(worker) for worker in workers], 0):
        registry.report(message, 0)
    ids = {None: 0, "a": 1, "b": 2, "é c": 3}
    words = sorted(pack_report(round(ms * 1000), ids[backend]) for worker in workers for ms, backend in worker)
    assert read(registry, 1) == counting.count(words, list(ids)[1:], counting.DEFAULT_BAND, 5, {})


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 70)), max_size=20), st.sampled_from([None, 1]))
def test_the_ring_holds_exactly_the_newest_reports(batches, without):
    ring, written = Ring(capacity=50), []
    for step, (sender_number, size) in enumerate(batches):
        words = [(len(written) + n) << 32 | sender_number for n in range(size)]
        ring.append(np.array(words, np.uint64), 0, step * 0.006)
        written += words
    expected = [word for word in written[-50:] if word & 0xFFFF != without]
    assert sorted(ring.window(5, 1, without).words) == expected


@given(st.integers(0, 5000), st.sampled_from([(98.5, 99.5), (99.5, 99.9), (0, 100), (20, 30), (50, 51)]))
def test_ordering_only_what_is_read_counts_as_a_full_sort_does(size, band):
    draw = np.random.default_rng(size)
    words = (draw.integers(0, 10**6, size) << 32 | draw.integers(0, 3, size) << 16).astype(np.uint64)
    expected = counting.count(sorted(words.tolist()), "ab", band, 5, {})
    Window(words, 0, 5).order(band)
    assert counting.count(words.data, "ab", band, 5, {}) == expected


def test_a_full_ring_reports_the_shorter_span_that_it_covers():
    ring = Ring(capacity=100)
    for now_s in range(10):
        ring.append(np.ones(50, np.uint64), 0, now_s)
    assert ring.window(5, 10).span_s == 2


def run_fleet(registry, seconds, requests_of, start_s=0):
    """Controllers that report once a second, sampling as they are told."""
    shifts = {}
    for now_s in range(start_s, start_s + seconds):
        for server_id, report in requests_of(now_s).items():
            for message in encode_batches(sender(server_id), [report], shifts.get(server_id, 0)):
                shifts[server_id] = registry.report(message, now_s).sample_shift
        registry.review(now_s)
    return shifts


def test_sampling_keeps_percentiles_unbiased_across_unequal_senders():
    random.seed(1)
    registry = Registry(max_apps=1, max_rate=20_000)
    fleet = {
        "large": worker_report([(n / 1000, "a") for n in range(40_000)]),
        "medium": worker_report([(n / 1000, "b") for n in range(40_000, 50_000)]),
    }
    shifts = run_fleet(registry, 15, lambda _: fleet)
    counts = read(registry, 14.5, "large")
    assert shifts == {"large": 2, "medium": 2}
    assert (counts.requests, counts.p50_ms, counts.p99_ms) == pytest.approx((250_000, 25, 49.5), rel=0.02)


def test_seconds_sampled_at_different_rates_weigh_by_their_requests():
    ring = Ring()
    ring.append(np.full(80_000, pack_report(1000, 0), np.uint64), 0, 0)
    ring.append(np.full(10_000, pack_report(9000, 0), np.uint64), 3, 1)
    window = ring.window(5, 2)
    assert window.sample_shift == 3
    assert np.mean(window.words == pack_report(1000, 0)) == pytest.approx(0.5, abs=0.02)


HONEST = {f"web-{n}": worker_report(blocked_by("catalog", 400)) for n in range(2)}
FAULTS = {
    "all of its requests are slow": worker_report([(9000, "ads")] * 400),
    "it floods with slow requests": worker_report([(9000, "ads")] * 100_000),
    "it floods with fast requests": worker_report([(0.001, "ads")] * 100_000),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_faulty_sender_cannot_steer_the_others(fault):
    registry = Registry(max_apps=1, max_rate=20_000)
    shifts = run_fleet(registry, 12, lambda _: HONEST | {"faulty": FAULTS[fault]})
    counts = read(registry, 11.5)
    assert (counts.requests, counts.shares) == (4000, {"catalog": 1})
    assert 100 < counts.p99_ms < 101
    assert shifts["web-1"] == 0
    assert read(registry, 11.5, "faulty").requests > 4000


def test_a_sender_that_claims_heavy_sampling_thins_nobody_else(registry):
    boast = batch([(9000, "ads")] * 1000, "faulty")
    boast.sample_shift = 20
    for now_s in range(8):
        registry.report(boast, now_s)
        run_fleet(registry, 1, lambda _: HONEST, start_s=now_s)
    counts = read(registry, 7.5)
    assert (counts.requests, counts.shares) == (4000, {"catalog": 1})


def test_a_set_apart_senders_traffic_is_left_out_too(registry):
    faulty = worker_report([(9000, "ads")] * 400, traffic={"ads": Traffic(misses=10**9)})
    for now_s in range(8):
        run_fleet(registry, 1, lambda _: HONEST | {"faulty": faulty}, start_s=now_s)
        counts = read(registry, now_s + 0.5)
    assert counts.traffic == {}
    assert read(registry, 7.5, "faulty").traffic == {"ads": Traffic(misses=5 * 10**9)}


def test_chance_sets_nobody_apart_in_a_healthy_fleet(registry):
    draw = random.Random(2)
    for now_s in range(0, 300, 6):
        for n in range(3):
            registry.report(batch([(draw.expovariate(0.1), "ads") for _ in range(400)], f"web-{n}"), now_s)
        assert read(registry, now_s).requests == 1200


def test_silent_controllers_and_applications_are_forgotten(registry):
    registry.report(batch(blocked_by("ads")), 0)
    registry.review(16)
    assert len(registry.apps["shop"].senders) == 0
    registry.review(601)
    assert registry.apps == {}
