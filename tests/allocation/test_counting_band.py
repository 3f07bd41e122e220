from hypothesis import given
from hypothesis import strategies as st

from robinhood._allocation.counting import DEFAULT_BAND, MIN_CHOSEN, band_ranks, count
from robinhood._wire.reports import NOBODY, pack_report


def test_only_the_requests_around_the_p99_are_counted():
    blamed = [1] * 985 + [2] * 6 + [NOBODY] + [3] * 3 + [4] * 5
    reports = [pack_report(1000 * (rank + 1), backend) for rank, backend in enumerate(blamed)]
    counts = count(reports, ["fast", "b", "c", "outlier"], DEFAULT_BAND, 5, {})
    assert (counts.blocking, counts.p50_ms, counts.p99_ms) == ({"b": 6, "c": 3}, 500, 990)


@given(st.integers(0, 2000), st.sampled_from([DEFAULT_BAND, (0, 0.1), (99.9, 100)]))
def test_no_single_request_ever_steers(reports, band):
    ranks = band_ranks(reports, band)
    assert not ranks or (len(ranks) >= MIN_CHOSEN and ranks[0] >= 0 and ranks[-1] < reports)
