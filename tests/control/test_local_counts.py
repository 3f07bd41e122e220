import random

import pytest

from robinhood._allocation.counting import DEFAULT_BAND, MAX_WINDOW_S
from robinhood._allocation.shadow import SHADOW_SHARE, START_KEY_RATE, ShadowQueues
from robinhood._control.local_counts import LocalCounts
from robinhood._wire.reports import Access, WorkerReport, pack_report
from tests.support.rbc import blocked_by, worker_report


def test_workers_that_number_their_backends_differently_are_counted_together():
    tally = LocalCounts(5, DEFAULT_BAND)
    tally.add(worker_report(blocked_by("a")), 0)
    tally.add(worker_report(blocked_by("b")), 1)
    counts = tally.counts(2)
    assert (counts.requests, counts.blocking) == (2000, {"a": 10, "b": 10})


def test_old_reports_count_only_while_new_ones_are_few():
    tally = LocalCounts(5, DEFAULT_BAND)
    tally.add(worker_report(blocked_by("old")), 0)
    assert tally.counts(60).shares == {"old": 1}
    tally.add(worker_report(blocked_by("new", slow_ms=50)), 60)
    assert tally.counts(61).shares == {"new": 1}
    assert tally.counts(61 + MAX_WINDOW_S).requests == 0


def test_a_flood_is_sampled_without_bias():
    rng, tally = random.Random(1), LocalCounts(5, DEFAULT_BAND)
    for _ in range(100):
        tally.add(worker_report([(rng.uniform(0, 100), rng.choice("aaab")) for _ in range(997)]), 0)
    counts = tally.counts(1)
    assert counts.requests == 99_700
    assert counts.p99_ms == pytest.approx(99, abs=0.3)
    assert counts.shares["a"] == pytest.approx(0.75, abs=0.1)


def test_a_report_that_blames_an_unlisted_backend_blames_nobody():
    tally = LocalCounts(5, DEFAULT_BAND)
    tally.add(WorkerReport(["a"], pack_report(1000, 7).to_bytes(8, "little") * 100 + b"odd"), 0)
    counts = tally.counts(1)
    assert (counts.requests, counts.blocking) == (100, {})


def loop_over(keys, passes, size_bytes=1000):
    rng = random.Random(0)
    hashes = [rng.randrange(int(START_KEY_RATE * 2**64)) for _ in range(round(keys * START_KEY_RATE))]
    return WorkerReport(
        key_rate=START_KEY_RATE, accesses=[Access("a", h, size_bytes, False, 0) for h in hashes] * passes
    )


@pytest.mark.parametrize(("keys", "hits"), [(800, 0), (1600, 3200), (2400, 0)])
def test_shadow_hits_are_the_misses_just_beyond_the_limit(keys, hits):
    shadows = ShadowQueues(budget_bytes=round(1_000_000 / SHADOW_SHARE))
    assert shadows.hits(loop_over(keys, passes=3), {"a": ("a", 1_000_000)}).get("a", 0) == hits


def test_the_key_rate_falls_when_accesses_are_too_many():
    shadows = ShadowQueues(budget_bytes=round(1_000_000 / SHADOW_SHARE))
    homes = {"a": ("a", 1_000_000)}
    shadows.hits(loop_over(1600, passes=30), homes)
    shadows.end_round(interval_s=1)
    assert shadows.key_rate == START_KEY_RATE / 2
    assert shadows.hits(loop_over(1600, passes=3), homes)["a"] == pytest.approx(4800, rel=0.2)
