import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._errors import InputError
from tests.support.spans import Span, request

BASE = request(100, ("db", 10, 50))


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ([Span(7, 99, "x", 0, 90), Span(8, 7, "y", 0, 90)], "missing_parent"),
        ([Span(7, 1, "x", 0, None), Span(8, 1, "y", 50, -1)], "no_duration"),
        ([Span(7, 8, "x", 0, 90), Span(8, 7, "y", 0, 90)], "cycle"),
        ([Span(7, 8, "x", 0, 90), Span(8, 9, "y", 0, 90), Span(9, 7, "y", 0, 90), Span(10, 9, "y", 0, 9)], "cycle"),
        ([Span(7, 1, "x", 20, 5000), Span(8, 7, "y", 20, 70)], "outlives_parent"),
        ([Span(7, 1, "x", 120, 70)], "outlives_parent"),
        ([Span(7, 1, "x", 0, 0, "consumer"), Span(8, 7, "y", 0, 90)], "asynchronous"),
        ([Span(7, None, "x", 0, 900)], "second_root"),
        ([Span(7, 7, "x", 0, 90)], "second_root"),
        (BASE, "duplicate"),
        ([Span(2, 1, "db", 10, 5)], "reused_id"),
        (request(None, ("x", 0, 90), trace=2), "no_duration"),
        (request(500, ("x", 0, 90), ("y", 90, 90), trace=2)[1:], "missing_parent"),
    ],
)
def test_what_cannot_be_used_is_counted_and_changes_nothing(analyse, extra, cause):
    findings = analyse(extra + BASE)
    assert findings.left_out == {cause: len(extra)}
    assert (findings.spans, findings.backends) == (2, analyse(BASE).backends)


def test_both_sides_of_a_call_may_share_an_id(analyse):
    call = [Span(2, 1, "web", 0, 90, "client"), Span(2, 1, "api", 5, 80, "server"), Span(3, 2, "db", 10, 60)]
    findings = analyse(request(100) + call)
    assert {name: backend.path_share for name, backend in findings.backends.items()} == {"db": 0.6, "api": 0.3}
    assert (findings.left_out, findings.repaired) == ({}, {"shared_id": 1})


@pytest.mark.parametrize("skew_ms", [-3_600_000, -20, 20, 3_600_000])
def test_a_skewed_server_is_moved_into_its_client_with_all_below_it(analyse, skew_ms):
    def trace(skew_ms):
        remote = [Span(3, 2, "api", 5 + skew_ms, 80, "server"), Span(4, 3, "api", 10 + skew_ms, 60, "client", "db")]
        return [*request(100), Span(2, 1, "web", 0, 90, "client"), *remote]

    findings = analyse(trace(skew_ms))
    assert (findings.backends, findings.repaired) == (analyse(trace(0)).backends, {"clock_skew": 1})


def test_skewed_siblings_keep_their_order(analyse):
    findings = analyse(request(100, ("db", -500, 40), ("db", -460, 40)), "db=+10ms")
    assert findings.predicted_ms["max"] == 120


def test_a_call_that_timed_out_blocks_only_while_its_caller_waited(analyse):
    findings = analyse([*request(100), Span(2, 1, "web", 0, 90, "client"), Span(3, 2, "api", 1, 5000, "server")])
    assert (findings.backends["api"].path_share, findings.repaired) == (0.9, {"cut_short": 1})


@pytest.mark.parametrize("middle_ms", [None, 1])
def test_a_span_goes_to_the_ancestor_that_waited_for_it(analyse, middle_ms):
    findings = analyse([*request(100), Span(2, 1, "web", 5, middle_ms), Span(3, 2, "db", 5, 80)])
    assert (findings.backends["db"].path_share, findings.repaired) == (0.8, {"reattached": 1})


def test_an_export_that_starts_below_the_gateway_still_has_requests(analyse):
    findings = analyse([BASE[0]._replace(parent=77), BASE[1]])
    assert (findings.backends["db"].rbc_share, findings.repaired) == (1, {"missing_root": 1})


@pytest.mark.parametrize("shape", ["deep", "wide"])
def test_a_trace_of_extreme_shape(analyse, shape):
    count = 20_000
    if shape == "deep":
        spans = [Span(n, n - 1, "web", 0, count) for n in range(2, count)] + [Span(count, count - 1, "db", 0, count)]
    else:
        spans = [Span(n + 2, 1, "db", n, 1) for n in range(count)]
    findings = analyse(request(count) + spans, "db=0.5x")
    assert (findings.backends["db"].path_share, findings.predicted_ms["max"]) == (1, count / 2)


ids = st.integers(1, 6)
any_span = st.builds(
    Span,
    id=ids,
    parent=st.none() | ids,
    service=st.sampled_from(["web", "a", "b"]),
    start_ms=st.integers(-20, 50),
    ms=st.none() | st.integers(-1, 80),
    kind=st.sampled_from(["", "client", "server", "consumer"]),
    name=st.just("op"),
    tags=st.just(()),
    trace=st.integers(1, 3),
)


@given(st.lists(any_span, max_size=25))
def test_any_heap_of_spans_is_accounted_for_and_a_zero_change_reproduces_it(analyse, spans):
    spans += request(9, ("z", 0, 1), trace=9)
    findings = analyse(spans)
    assert findings.spans_read == len(spans)
    assert findings.own_share + sum(backend.path_share for backend in findings.backends.values()) == pytest.approx(1)
    assert all(backend.slack_ms >= 0 for backend in findings.backends.values())
    unchanged = analyse(spans, *(f"{name}=+0ms" for name in findings.backends)).distribution
    assert unchanged.predicted_ms == findings.distribution.latency_ms


def test_with_no_usable_trace_the_error_gives_the_causes(analyse):
    with pytest.raises(InputError, match="cycle: 2"):
        analyse([Span(7, 8, "x", 0, 9), Span(8, 7, "y", 0, 9)])
