from collections import Counter

from robinhood._stores.central.placement import Placement

KEYS = [b"key %d" % number for number in range(20_000)]


def test_keys_spread_evenly_and_a_new_server_takes_only_its_own_share():
    four, five = Placement(list("abcd")), Placement(list("edcba"))
    assert all(0.22 < count / len(KEYS) < 0.28 for count in Counter(four.ranking(key)[0] for key in KEYS).values())
    assert all([server for server in five.ranking(key) if server != "e"] == four.ranking(key) for key in KEYS)


def test_parity_evens_out_the_writes_of_skewed_data():
    """With chunks of 10 on servers 1 and 2 (twice), 1 and 3, and 2 and 3, the best placement loads each with 30."""
    placement, rounds = Placement(list("1234")), 100
    for ranking in ["1234", "1234", "1324", "2314"] * rounds:
        assert len(set(placement.spread(ranking, set("1234"), 2, 10))) == 3
    assert all(abs(load / rounds - 30) < 0.5 for load in placement.written_bytes.values())


def test_a_server_that_returns_does_not_get_all_the_parity():
    placement = Placement(list("abcdef"))
    for key in KEYS[:500]:
        placement.spread(placement.ranking(key), set("abcde"), 3, 1)
    parity = Counter(placement.spread(placement.ranking(key), set("abcdef"), 3, 1)[-1] for key in KEYS[:120])
    assert parity["f"] < 40
