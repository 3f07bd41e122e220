"""What a router does between two plans, on a clock of the test's own."""

import random

import pytest

from robinhood._config.parsing import build
from robinhood._config.routing import RoutingConfig
from robinhood.routing._calls.dispatcher import Dispatcher
from robinhood.routing._messages import Route

NOW_S = 5.0


@pytest.fixture
def dispatcher():
    """At `NOW_S` it has seen east answer in 5 ms for a while."""
    table = {"site": "east", "components": {"db": {"replicas": {"east": "here", "west": "there"}}}}
    dispatcher = Dispatcher(build(RoutingConfig, table, "test"), "db", 0, random.Random(1))
    for step in range(500):
        dispatcher.finish(dispatcher.pick(step / 100, False), step / 100, step / 100 + 0.005, failed=False)
    return dispatcher


def pick(dispatcher, after_s):
    return dispatcher.pick(NOW_S + after_s, False).replica.name


def test_a_burst_stays_but_calls_behind_overdue_ones_spill(dispatcher):
    assert {pick(dispatcher, 0) for _ in range(50)} == {"east"}
    assert pick(dispatcher, 0.3) == "west"


def answer(dispatcher, after_s, took_s):
    record = dispatcher.pick(NOW_S + after_s, False)
    dispatcher.finish(record, NOW_S + after_s, NOW_S + after_s + took_s, failed=False)
    return record.replica.name


def test_three_slow_answers_move_calls_at_once_and_one_quick_one_brings_them_back(dispatcher):
    assert [answer(dispatcher, step / 10, 0.09) for step in range(3)] == ["east"] * 3
    assert {answer(dispatcher, 0.3 + step / 100, 0.03) for step in range(15)} == {"west"}
    assert [answer(dispatcher, after_s, 0.005) for after_s in (0.491, 0.497, 0.498)] == ["east"] * 3


def test_a_lagging_replica_is_tried_with_one_call_at_a_time(dispatcher):
    for step in range(3):
        answer(dispatcher, step / 10, 0.09)
    assert [pick(dispatcher, 0.495) for _ in range(3)] == ["east", "west", "west"]


def test_calls_that_leave_a_lagging_replica_keep_to_the_ramp_of_one_that_has_just_returned(dispatcher):
    for step in range(3):
        answer(dispatcher, step / 10, 0.09)
    dispatcher.records["west"].health.ramp_end_s = NOW_S + 1000
    assert 5 < [pick(dispatcher, 0.3) for _ in range(200)].count("west") < 40


def test_slow_answers_among_quick_ones_move_nothing(dispatcher):
    assert {answer(dispatcher, step / 10, 0.005 if step % 3 == 0 else 0.09) for step in range(4)} == {"east"}


def warmed(**component):
    """The replica called `far` answers in 70 ms, and the others in 5."""
    config = build(RoutingConfig, {"site": "east", "components": {"db": component}}, "test")
    dispatcher = Dispatcher(config, "db", 0, random.Random(1))
    for start_s in (step / 1000 for step in range(4900)):
        for record in filter(None, [dispatcher.pick(start_s, True), dispatcher.probe(start_s)]):
            dispatcher.finish(record, start_s, start_s + (0.07 if record.replica.name == "far" else 0.005), False)
    return dispatcher


def test_calls_do_not_leave_for_a_replica_that_is_slower_still():
    near = {"address": "here", "site": "east"}
    dispatcher = warmed(replicas={"one": near, "two": near, "far": "there"})
    assert {answer(dispatcher, step / 50, 0.012) for step in range(40)} == {"one", "two"}


def test_a_retry_goes_to_a_replica_that_does_not_lag():
    near = {"address": "here", "site": "east"}
    dispatcher = warmed(replicas={"one": near, "two": near})
    one, two = dispatcher.records.values()
    one.lag.pending.extend([NOW_S] * 3)
    assert {dispatcher._next_best([one, two], NOW_S + 0.1).replica.name for _ in range(50)} == {"two"}


def test_a_retry_stays_with_a_lagging_replica_if_the_other_is_slower_still():
    near = {"address": "here", "site": "east"}
    dispatcher = warmed(replicas={"one": near, "two": near, "far": "there"})
    _, two, far = dispatcher.records.values()
    two.lag.pending.extend([NOW_S] * 3)
    assert {dispatcher._next_best([two, far], NOW_S + 0.012).replica.name for _ in range(50)} == {"two"}


def test_retries_are_spread_while_nothing_lags():
    dispatcher = warmed(replicas={"east": "here", "one": "there", "two": "there"})
    _, one, two = dispatcher.records.values()
    (one.cost_s, one.lag.slow_s), (two.cost_s, two.lag.slow_s) = (0.051, 0.053), (0.057, 0.06)
    assert {dispatcher._next_best([one, two], NOW_S).replica.name for _ in range(50)} == {"one", "two"}


def test_slow_writes_do_not_drive_reads_off_the_primary():
    dispatcher = warmed(replicas={"east": "here", "west": "there"}, primary="east")
    for step in range(5):
        answer(dispatcher, step / 20, 0.04)
    assert dispatcher.pick(NOW_S + 0.25, True).replica.name == "east"


def test_nothing_spills_onto_a_replica_that_is_full(dispatcher):
    dispatcher.follow(Route({"east": 1}, full=frozenset(["west"])), NOW_S)
    assert {pick(dispatcher, after_s) for after_s in (0, 0, 0, 0.3)} == {"east"}


def test_long_calls_that_short_ones_overtake_mean_nothing(dispatcher):
    for _ in range(10):
        pick(dispatcher, 0)
    dispatcher.finish(dispatcher.pick(NOW_S + 0.01, False), NOW_S + 0.01, NOW_S + 0.015, failed=False)
    assert pick(dispatcher, 3) == "east"


def test_a_pause_of_the_caller_is_not_a_hang_of_the_replica(dispatcher):
    for _ in range(10):
        pick(dispatcher, 0)
    pick(dispatcher, 3)
    assert dispatcher.stats()["east"].up
    pick(dispatcher, 3.5)
    assert not dispatcher.stats()["east"].up


def test_a_read_with_nowhere_else_to_go_now_and_then_tries_a_replica_that_is_down(dispatcher):
    east, west = dispatcher.records.values()
    for _ in range(3):
        dispatcher.finish(west, NOW_S, NOW_S, failed=True)
    assert [dispatcher.retry(NOW_S + 0.1, [east]) for _ in range(2)] == [west, None]


def give_up(dispatcher, after_s, waited_s, calls=1, cancelled=True):
    for record in [dispatcher.pick(NOW_S + after_s, False) for _ in range(calls)]:
        dispatcher.withdraw(record, NOW_S + after_s, NOW_S + after_s + waited_s, cancelled)


@pytest.mark.parametrize(("waited_s", "cancelled"), [(0.002, True), (0.3, False)])
def test_early_cancellations_and_own_faults_say_nothing(dispatcher, waited_s, cancelled):
    for step in range(10):
        give_up(dispatcher, step / 2, waited_s, 10, cancelled)
    assert (pick(dispatcher, 5), dispatcher.stats()["west"].calls) == ("east", 0)


@pytest.mark.parametrize("waited_s", [0.5, 10])
def test_one_burst_of_overdue_cancellations_moves_calls_only_for_a_moment(dispatcher, waited_s):
    give_up(dispatcher, 0, waited_s, 10)
    assert pick(dispatcher, waited_s + 0.1) == "west"
    for step in range(20, 500):
        record = dispatcher.pick(start_s := NOW_S + waited_s + step / 100, False)
        dispatcher.finish(record, start_s, start_s + (0.005 if record.replica.name == "east" else 0.05), failed=False)
        assert dispatcher.stats()["east"].up
    assert dispatcher.stats()["east"].share == 1


def test_one_burst_that_was_late_but_not_overdue_moves_nothing(dispatcher):
    give_up(dispatcher, 0, 0.05, 10)
    assert {pick(dispatcher, after_s) for after_s in (0.1, 0.7, 2)} == {"east"}


@pytest.mark.parametrize("timeout_s", [0.05, 0.5, 5])
def test_a_replica_whose_callers_keep_timing_out_is_down(dispatcher, timeout_s):
    start_s = NOW_S
    while dispatcher.stats()["east"].up:
        assert start_s < NOW_S + 2 + 3 * timeout_s
        record = dispatcher.pick(start_s, False)
        dispatcher.withdraw(record, start_s, start_s + timeout_s, cancelled=record.replica.name == "east")
        start_s += timeout_s
    assert dispatcher.records["east"].health.down
    assert dispatcher.stats()["east"].failures == 0


def test_an_answer_between_timeouts_clears_them(dispatcher):
    for step in range(10):
        give_up(dispatcher, step, 0.3, 2)
        dispatcher.finish(dispatcher.pick(NOW_S + step + 0.4, False), NOW_S + step + 0.4, NOW_S + step + 0.405, False)
    assert dispatcher.stats()["west"].calls == 0
