from hypothesis import given
from hypothesis import strategies as st

from robinhood._allocation.slow_backends import SlowBackend
from robinhood._wire.reports import Counts, Traffic, latency_bucket


class Alone(SlowBackend):
    """On the only app server."""

    def decide(self, name, counts):
        return super().decide(name, counts, counts.traffic.get(name) or Traffic())


def counts(load_ms, loads=100, blocking=None, keys=1):
    buckets = {latency_bucket(load_ms * 1000): loads} if loads else {}
    traffic = Traffic(misses=loads, loads=buckets, further_keys=(keys - 1) * loads)
    return Counts(blocking={"db": 5} if blocking is None else blocking, traffic={"db": traffic})


def after_a_calm_while():
    backend = Alone()
    assert {backend.decide("db", counts(10)) for _ in range(100)} == {None}
    return backend


def test_reloads_are_cut_while_it_is_slow_and_doubled_until_it_goes_off():
    backend = after_a_calm_while()
    assert [1 / backend.decide("db", counts(50)) for _ in range(4)] == [16, 64, 256, 256]
    shares = [backend.decide("db", counts(10)) for _ in range(11)]
    assert shares == [1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 1, 1, None]


def test_it_stays_off_for_a_slow_backend_that_blocks_nobody_and_for_one_slow_load():
    assert after_a_calm_while().decide("db", counts(50, blocking={"other": 5})) is None
    assert after_a_calm_while().decide("db", counts(5000, loads=1)) is None


def test_without_marked_requests_slowness_is_enough():
    assert after_a_calm_while().decide("db", counts(50, blocking={}))


def test_it_goes_off_when_the_traffic_has_gone():
    backend = after_a_calm_while()
    backend.decide("db", counts(50))
    assert [backend.decide("db", Counts()) for _ in range(12)][-1] is None


def test_it_stays_on_while_no_load_ends():
    backend, stuck = after_a_calm_while(), Counts(traffic={"db": Traffic(misses=9)})
    assert {backend.decide("db", each) for each in [counts(50), *[stuck] * 20]} == {1 / 16}
    # A discovered backend's misses are not counted as its own until they are filled.
    unseen = Counts(traffic={"db": Traffic(hits=900, stale=900)})
    assert {backend.decide("db", unseen) for _ in range(20)} == {1 / 16}
    seldom = Counts(traffic={"db": Traffic(hits=900, stale=2)})
    assert [backend.decide("db", seldom) for _ in range(20)][-1] == 1


def test_it_goes_off_when_nothing_expires_any_more():
    backend = after_a_calm_while()
    backend.decide("db", counts(50))
    assert [backend.decide("db", Counts(traffic={"db": Traffic(hits=900)})) for _ in range(8)][-1] is None


def test_loads_that_are_slower_only_because_expired_keys_have_piled_up_do_not_keep_it_on():
    backend = after_a_calm_while()
    assert [1 / backend.decide("db", each) for each in (counts(50), counts(400, keys=8))] == [16, 64]
    assert [backend.decide("db", counts(80, keys=8)) for _ in range(20)][-1] == 1
    assert [backend.decide("db", counts(10)) for _ in range(3)][-1] is None


def test_one_large_load_does_not_hide_that_the_next_ones_hang():
    backend, hung = after_a_calm_while(), Counts(traffic={"db": Traffic(hits=1000, stale=1000)})
    backend.decide("db", counts(50))
    share = backend.decide("db", counts(50, loads=1, keys=100))
    assert {backend.decide("db", hung) for _ in range(10)} == {share}


def test_a_few_reads_of_many_keys_that_were_not_chosen_are_not_taken_for_a_hang():
    backend = after_a_calm_while()
    backend.decide("db", counts(50, keys=100))
    assert backend.decide("db", Counts(traffic={"db": Traffic(hits=1000, stale=1000)})) == 1 / 8


def test_rounds_with_only_hits_do_not_keep_it_on_after_a_recovery():
    backend, only_hits = after_a_calm_while(), Counts(traffic={"db": Traffic(hits=900)})
    backend.decide("db", counts(50))
    assert [backend.decide("db", each) for each in [counts(10), only_hits] * 6][-1] is None


def test_a_lasting_change_becomes_the_usual_but_not_within_ten_minutes():
    backend = after_a_calm_while()
    shares = [backend.decide("db", counts(30)) for _ in range(6000)]
    assert (all(shares[:120]), shares[-1]) == (True, None)


@given(st.lists(st.tuples(st.floats(0.001, 10**6), st.integers(0, 10**6)), max_size=40))
def test_the_share_at_most_doubles_in_a_round(rounds):
    backend, before = after_a_calm_while(), None
    for load_ms, loads in rounds:
        share = backend.decide("db", counts(load_ms, loads))
        assert share is None or 0 < share <= min(2 * (before or 1), 1)
        assert share is not None or before in (None, 1)
        before = share
