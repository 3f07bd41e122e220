import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._errors import ConfigError
from testbed.analyze.changes import Change, parse_changes
from tests.support.spans import Span, analysis_of, request, save, zipkin

# max(B, C + D) + max(E, F) + G
WORKED = request(20, ("B", 0, 10), ("C", 0, 3), ("D", 3, 4), ("E", 10, 8), ("F", 10, 5), ("G", 18, 2))


@pytest.mark.parametrize(
    ("changes", "expected_ms"),
    [
        (["C=+3ms"], 20),
        (["C=+5ms"], 22),
        (["B=-5ms"], 17),
        (["B=0.5x"], 17),
        (["B=+0ms"], 20),
        (["E=-1s"], 17),
        (["B=-5ms", "D=0x", "G=2x"], 17),
    ],
)
def test_the_worked_example(analyse, changes, expected_ms):
    assert analyse(WORKED, *changes).predicted_ms["max"] == expected_ms


def test_slack_in_the_worked_example(analyse):
    slack = {name: backend.slack_ms for name, backend in analyse(WORKED).backends.items()}
    assert slack == {"B": 0, "C": 3, "D": 3, "E": 0, "F": 3, "G": 0}


def test_slack_adds_up_down_the_tree(analyse):
    inner = [Span(4, 3, "db", 0, 6), Span(5, 3, "cache", 0, 2)]
    findings = analyse(request(10, ("slow", 0, 10), ("mid", 0, 6)) + inner)
    assert findings.backends["cache"].slack_ms == 4 + 4


def test_a_short_call_that_starts_late_is_critical(analyse):
    findings = analyse(request(13, ("long", 0, 10), ("late", 8, 5)), "late=+1ms")
    assert (findings.backends["long"].slack_ms, findings.predicted_ms["max"]) == (3, 14)


def test_a_parallel_call_that_ended_early_by_chance_is_still_parallel(tmp_path):
    usual = [span for trace in range(2, 6) for span in request(12, ("a", 0, 5), ("b", 2, 10), trace=trace)]
    path = save(tmp_path / "t.json", zipkin(request(12, ("a", 0, 1), ("b", 2, 10)) + usual))
    assert analysis_of(path, what_if=["a=+4ms"]).predicted_ms.tolist() == [12] * 5


def test_serial_calls_stay_serial_in_whichever_order_they_run(analyse):
    orders = ["ab", "ba"] * 3
    spans = [span for n, (x, y) in enumerate(orders, 1) for span in request(10, (x, 0, 5), (y, 5, 5), trace=n)]
    assert analyse(spans, "a=+1ms", "b=+1ms").predicted_ms["p50"] == 12


def test_calls_through_a_pool_of_workers_wait_for_each_other(tmp_path):
    def pooled(seed, added_ms):
        rng, free_ms, calls = random.Random(seed), [0.0] * 3, []
        for _ in range(9):
            free_ms.sort()
            calls.append(("route", free_ms[0], rng.randint(40, 60) + added_ms))
            free_ms[0] += calls[-1][2]
        return request(max(free_ms), *calls, trace=seed)

    path = save(tmp_path / "t.json", zipkin(span for seed in range(1, 100) for span in pooled(seed, 0)))
    expected = [pooled(seed, 20)[0].ms for seed in range(1, 100)]
    assert analysis_of(path, what_if=["route=+20ms"]).predicted_ms.tolist() == pytest.approx(expected, rel=0.02)


def test_a_call_changes_once_however_many_spans_describe_it(analyse):
    spans = [
        *request(10),
        Span(2, 1, "web", 0, 10, "client"),
        Span(3, 2, "a", 1, 8, "server"),
        Span(4, 3, "a", 1, 8),
        Span(5, 4, "b", 2, 6),
        Span(6, 5, "a", 3, 4),
    ]
    assert analyse(spans, "a=0.5x").predicted_ms["max"] == 5
    assert analyse(spans[:4], "a=+5ms").predicted_ms["max"] == 15


stages = st.lists(st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 30)), min_size=1, max_size=4), min_size=1)


@given(stages, st.integers(-20, 20))
def test_staged_requests_are_predicted_exactly(analyse, stages, added_ms):
    calls, now_ms = [], 0
    for stage in stages:
        calls += [(backend, now_ms, ms) for backend, ms in stage]
        now_ms += max(ms for _, ms in stage) + 1
    changed = calls[0][0]
    expected = sum(1 + max(max(ms + added_ms * (name == changed), 0) for name, ms in stage) for stage in stages)
    assert analyse(request(now_ms, *calls), f"{changed}={added_ms:+}ms").predicted_ms["max"] == expected


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 40)), min_size=1, max_size=8))
def test_slack_is_exactly_the_delay_that_goes_unnoticed(analyse, times):
    spans = request(100, *((f"b{number}", *time) for number, time in enumerate(times)))
    slack_ms = analyse(spans).backends["b0"].slack_ms
    assert analyse(spans, f"b0=+{slack_ms}ms").predicted_ms["max"] == 100
    assert analyse(spans, f"b0=+{slack_ms + 1}ms").predicted_ms["max"] == 101


def test_an_unknown_backend_is_answered_with_the_nearest(analyse):
    with pytest.raises(ConfigError, match="did you mean 'catalog'"):
        analyse(request(5, ("catalog", 0, 4), ("ads", 0, 1)), "catlog=-1ms")


def test_the_forms_of_a_change():
    assert parse_changes(["a=-20ms", "b = +1.5s", "c=0.5X", "x=y=300us", "e=0"]) == {
        "a": Change(added_ms=-20),
        "b": Change(added_ms=1500),
        "c": Change(factor=0.5),
        "x=y": Change(added_ms=0.3),
        "e": Change(),
    }


@pytest.mark.parametrize("texts", [["a"], ["=1ms"], ["a=20"], ["a=-2x"], ["a=nanx"], ["a=9d"], ["a=1ms", "a=2x"]])
def test_a_malformed_change_is_refused(texts):
    with pytest.raises(ConfigError, match="--what-if"):
        parse_changes(texts)
