import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood.routing._messages import Measurement, ReplicaTally
from robinhood.routing._planning.call_graph import CallGraph
from robinhood.routing._planning.capacity import Capacity
from robinhood.routing._planning.damping import SEED, damp
from robinhood.routing._planning.delay import Delay
from robinhood.routing._planning.planner import DOWN_S, Edge, Target


def estimate_ms(*windows_ms, downstream_ms=0):
    delay = Delay()
    for window in windows_ms:
        delay.add(len(window), sum(window) / 1e3, sum(ms * ms for ms in window) / 1e6, downstream_ms / 1e3)
        delay.close_window()
    return delay.estimate_s and 1000 * delay.estimate_s


def calls(caller, component, rate, site="A"):
    return Measurement(caller, site, component, 1.0, [ReplicaTally(site, site, sent=rate)], calls=rate)


def test_one_freak_call_hardly_moves_the_delay():
    assert estimate_ms([5] * 50, [5] * 50, [5] * 49 + [2000]) < 6


def test_a_real_change_shows_in_one_window_and_a_recovery_too():
    assert estimate_ms([5] * 50, [5] * 50, [100] * 50) > 45
    assert estimate_ms([100] * 50, [100] * 50, [5] * 5) == pytest.approx(5)


def test_windows_weigh_by_their_samples_and_recency_and_then_drop_out():
    assert estimate_ms([10] * 4000, [20] * 4000) == pytest.approx((0.5 * 10 + 20) / 1.5, rel=0.01)
    assert estimate_ms([10] * 8000, [20] * 4000) == pytest.approx(15, rel=0.01)
    assert estimate_ms([10] * 8000, *[[20] * 5] * 4) == pytest.approx(20)


def test_a_few_samples_add_up_before_they_count():
    assert estimate_ms([10] * 2, [10] * 2) is None
    assert estimate_ms([10] * 2, [10] * 2, [10]) == pytest.approx(10)


def test_a_replicas_own_calls_are_not_its_delay():
    assert estimate_ms([100] * 20, downstream_ms=95) == pytest.approx(5)


def test_capacity_is_the_throughput_at_which_delay_rose_and_then_grows_past_it():
    capacity = Capacity(0.005)
    capacity.high(0.05, 60, False, 0)
    assert capacity.per_s == math.inf
    capacity.high(0.1, 60, False, 0)
    assert capacity.per_s < 60
    allowed = []
    for _ in range(100):
        capacity.calm(0.005, min(capacity.per_s, 1e6), False)
        allowed.append(capacity.per_s)
    assert allowed == sorted(allowed)
    assert 54 < allowed[0] < 60 < allowed[20] < 70
    assert (allowed[-1], capacity.base_s) == (math.inf, 0.005)


def test_a_delay_that_survives_a_cut_in_load_is_the_new_base():
    capacity = Capacity(0.005)
    for finished_per_s in (60, 60, 30, 30):
        assert capacity.base_s == 0.005
        capacity.high(0.05, finished_per_s, False, 0)
    assert capacity.base_s == 0.05


def test_a_delay_that_rises_under_the_usual_load_is_the_new_base_at_once():
    capacity = Capacity(0.005)
    for _ in range(20):
        capacity.calm(0.005, 60, False)
    for _ in range(2):
        capacity.high(0.05, 60, False, 0)
    assert capacity.base_s == 0.05


def test_the_graph_is_learned_from_traffic():
    graph = CallGraph()
    graph.learn([calls("logic", "db", 300), calls("", "logic", 60), calls("", "logic", 40, "B")])
    assert graph.order == ["logic", "db"]
    assert graph.edges == {"logic": [Edge("logic", "db", 3)]}
    assert graph.entries == {"A": [Edge("", "logic", 60)], "B": [Edge("", "logic", 40)]}


def test_a_call_that_closes_a_cycle_is_left_out():
    graph = CallGraph()
    graph.learn([calls("b", "a", 10), calls("b", "b", 10), calls("a", "b", 100), calls("", "a", 100)])
    assert graph.order == ["a", "b"]
    assert graph.edges["b"] == []


def windows_to_move(costs_s):
    shares, windows = {"A": 1.0}, 0
    while shares["A"] > 1e-9:
        shares, windows = damp(shares, Target({"B": 1}, costs_s, frozenset())), windows + 1
    return windows


def test_a_share_moves_the_faster_the_more_there_is_to_gain():
    assert windows_to_move({"A": DOWN_S, "B": 1}) == 1
    assert 3 < windows_to_move({"A": 100, "B": 1}) < windows_to_move({"A": 2, "B": 1}) < 10
    assert windows_to_move({"A": 1.01, "B": 1}) > 20


splits = st.lists(st.integers(0, 20), min_size=3, max_size=3).filter(any)
splits = splits.map(lambda weights: {name: w / sum(weights) for name, w in zip("ABC", weights, strict=True)})


@given(
    splits, splits, st.fixed_dictionaries(dict.fromkeys("ABC", st.floats(0, 10))), st.frozensets(st.sampled_from("ABC"))
)
def test_damping_moves_toward_the_target_and_at_most_doubles_a_share(recent, wanted, costs_s, full):
    shares = damp(recent, Target(wanted, costs_s, full))
    assert sum(shares.values()) == pytest.approx(1)
    for name, share in shares.items():
        low, high = sorted((recent[name], wanted[name]))
        assert low - 1e-9 <= share <= min(high, 2 * recent[name] + SEED) + 1e-9
