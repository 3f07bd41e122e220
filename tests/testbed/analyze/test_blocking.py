import pytest

from robinhood._wire.otlp import to_otlp
from robinhood._wire.recording import Batch, Header, encode_line
from robinhood._wire.reports import QuerySpan, Timeline
from testbed.analyze import analysis
from tests.support.spans import Span, analysis_of, request, save


def shares(summary):
    return {name: backend.rbc_share for name, backend in summary.backends.items() if backend.rbc_share}


def traffic(name, first_trace, tail_backend):
    """1,000 requests. `steady` is slower in most, and `outlier` in the very slowest, but neither around the P99."""
    for n in range(1000):
        backend = "steady" if n < 980 else tail_backend if n < 996 else "outlier"
        yield from request(10 + n, (backend, 0, 10 + n), ("quick", 0, 1), trace=first_trace + n, name=name)


def test_only_the_requests_around_the_p99_count_in_each_endpoint(analyse, monkeypatch):
    monkeypatch.setattr(analysis, "SPANS_PER_BATCH", 500)
    findings = analyse([*traffic("GET /a", 1, "ads"), *traffic("GET /b", 5000, "db")])
    assert {name: shares(each) for name, each in findings.endpoints.items()} == {
        "GET /a": {"ads": 1},
        "GET /b": {"db": 1},
    }
    assert shares(findings) == {"ads": 0.5, "db": 0.5}
    assert (findings.traces, findings.latency_ms["p99"], findings.notes) == (2000, 999, [])


def test_few_traces_are_used_with_a_caution(analyse):
    findings = analyse(request(10, ("a", 0, 3), ("a", 3, 3), ("b", 6, 4)))
    assert shares(findings) == {"a": 1}
    assert "Too few traces for a P99" in findings.notes[0]


def test_endpoints_past_the_limit_are_pooled(analyse, monkeypatch):
    monkeypatch.setattr(analysis, "MAX_ENDPOINTS", 2)
    findings = analyse([span for n in range(1, 9) for span in request(5, ("db", 0, 4), trace=n, name=f"GET /{n}")])
    assert [each.traces for each in findings.endpoints.values()] == [1, 1, 6]


def test_an_endpoint_is_named_by_its_route(analyse):
    tags = (("http.route", "/users/{id}"), ("http.method", "GET"))
    roots = [Span(1, None, "web", 0, 5, "server", f"GET /users/{n}", tags, trace=n) for n in (1, 2)]
    assert list(analyse(roots).endpoints) == ["GET /users/{id}"]


@pytest.mark.parametrize(
    ("calls", "backends"),
    [
        ([{"db.system": "postgresql", "db.name": "shop", "server.address": "h"}], {"postgresql"}),
        ([{"db.system": "mysql", "db.name": name} for name in "ab"], {"mysql/a", "mysql/b"}),
        ([{"peer.service": "orders", "db.system": "mysql"}], {"orders"}),
        ([{"server.address": "h", "server.port": port} for port in ("1", "2")], {"h:1", "h:2"}),
        ([{"http.url": "https://user:secret@pay.example/charge?id=4"}], {"pay.example"}),
        ([{}], {"SELECT"}),
    ],
)
def test_a_backend_that_reports_nothing_is_named_from_the_client_span(analyse, calls, backends):
    spans = [Span(n, 1, "web", 0, 4, "client", "SELECT", tuple(tags.items())) for n, tags in enumerate(calls, 2)]
    assert set(analyse(request(5) + spans).backends) == backends


def test_the_services_own_spans_are_no_backend(analyse):
    findings = analyse([*request(10, ("db", 0, 2)), Span(9, 1, "web", 2, 8, name="render")])
    assert (shares(findings), findings.own_share) == ({"db": 1}, 0.8)


def test_span_names_stand_in_when_nothing_else_names_a_backend(analyse):
    assert shares(analyse([*request(10), Span(2, 1, "web", 0, 8, name="load_user")])) == {"load_user": 1}


def timeline(reason, number, ms=10):
    queries = QuerySpan("hit", 0, 6000, hits=3), QuerySpan("db", 6000, 3000, misses=1, key_hashes=(7,))
    return Timeline(reason, "GET /", 1_700_000_000_000_000 + number, ms * 1000, "db", queries)


def test_saved_slow_requests_are_read_back_and_a_hit_blames_nobody(tmp_path):
    export = to_otlp([timeline("slow", 1), timeline("failed", 2)], "shop")
    findings = analysis_of(save(tmp_path / "slow.json", export, export)).findings()
    assert (findings.traces, list(findings.backends), findings.backends["db"].path_share) == (2, ["db"], 0.3)
    assert "for being slow" in findings.notes[0]


def test_a_recording_counts_every_request_and_predicts_from_the_random_sample(tmp_path):
    batch = Batch(
        unix_us=1,
        latencies_us=list(range(1000)),
        blamed=["db", "ads"] * 500,
        timelines=[timeline("sampled", 1), timeline("slow", 2, ms=900)],
    )
    path = tmp_path / "recording.jsonl"
    path.write_bytes(encode_line(Header(key_rate=0, timeline_rate=0.1)) + encode_line(batch))
    findings = analysis_of(path, what_if=["db=-1ms"]).findings()
    assert shares(findings) == {"db": 0.5, "ads": 0.5}
    assert (findings.predicted_ms["max"], findings.left_out) == (9, {"not_sampled": 3})
