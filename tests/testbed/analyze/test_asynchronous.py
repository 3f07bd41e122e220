import json

import pytest

from tests.support.spans import Span, analysis_of, jaeger, otlp, request, save, zipkin

BASE = request(100, ("db", 10, 50))


def job(kind, parent=1, start_ms=200, first_id=7, trace=1):
    """400 ms in a worker, of which 300 are spent waiting for mail."""
    return [
        Span(first_id, parent, "worker", start_ms, 400, kind, "job", trace=trace),
        Span(first_id + 1, first_id, "mail", start_ms + 50, 300, trace=trace),
    ]


@pytest.mark.parametrize(("kind", "start_ms"), [("consumer", 200), ("consumer", -900), ("server", 20), ("server", 200)])
def test_a_branch_that_nobody_waited_for_is_a_request_of_its_own(analyse, kind, start_ms):
    findings = analyse(BASE + job(kind, start_ms=start_ms), "mail=0.5x")
    worker = findings.endpoints.pop("worker: job")
    assert (findings.traces, findings.spans, findings.left_out, findings.repaired) == (2, 4, {}, {"own_request": 1})
    assert (worker.latency_ms["max"], worker.predicted_ms["max"], worker.backends["mail"].path_share) == (
        400,
        250,
        0.75,
    )
    assert [summary.backends for summary in findings.endpoints.values()] == [analyse(BASE).backends]
    assert any("Nobody waited for 1 of the 2 requests" in note for note in findings.notes)


def test_a_server_below_a_late_call_keeps_its_own_duration_though_its_client_gave_up(analyse):
    findings = analyse([*BASE, Span(5, 1, "web", 190, 60, "client"), *job("server", parent=5)])
    assert (findings.left_out, findings.repaired) == ({"outlives_parent": 1}, {"own_request": 1})
    assert findings.endpoints["worker: job"].backends["mail"].path_share == 0.75


def test_a_server_that_such_a_request_waits_for_is_its_backend(analyse):
    findings = analyse([*BASE, *job("consumer"), Span(9, 8, "smtp", 260, 200, "server")])
    assert (findings.traces, findings.endpoints["worker: job"].backends["smtp"].rbc_share) == (2, 1)


@pytest.mark.parametrize(("kind", "requests"), [("server", 101), ("consumer", 150)])
def test_each_link_of_a_chain_is_a_request(analyse, kind, requests):
    findings = analyse(request(5) + [Span(n + 1, n, "web", 10 * n, 5, kind) for n in range(1, 150)])
    assert (findings.traces, findings.spans) == (requests, requests)


@pytest.mark.parametrize("receipt_ms", [None, 0, 1])
def test_a_consumer_span_that_only_marks_arrival_lasts_as_long_as_its_handler(analyse, receipt_ms):
    receipt = Span(6, 1, "worker", 200, receipt_ms, "consumer", "poll")
    findings = analyse([*BASE, receipt, *job("", parent=6)])
    assert (findings.left_out, findings.repaired) == ({}, {"own_request": 1, "extended": 1})
    assert findings.endpoints["worker: poll"].backends["mail"].path_share == 0.75


def test_a_consumer_that_does_its_own_work_is_not_extended(analyse):
    findings = analyse([*job("consumer", parent=None), Span(9, 7, "worker", 500, 9000)])
    assert (findings.latency_ms["max"], findings.left_out) == (400, {"outlives_parent": 1})


@pytest.mark.parametrize(("kind", "traces"), [("server", 2), ("consumer", 2), ("client", 1), ("", 1)])
def test_what_follows_from_a_span_is_a_request_only_if_it_serves_or_consumes(tmp_path, kind, traces):
    document = jaeger(BASE + job(kind))
    document["data"][0]["spans"][2]["references"][0]["refType"] = "FOLLOWS_FROM"
    assert analysis_of(save(tmp_path / "t.json", document)).findings().traces == traces


def test_the_slow_requests_are_found_again_in_any_batch(tmp_path, monkeypatch):
    spans = []
    for trace in range(1, 30):
        spans += request(100, ("db", 10, 50), trace=trace) + job("consumer", trace=trace)
        spans += [Span(20, 1, "cron", 0, 500 + trace, "consumer", trace=trace), Span(21, 20, "s3", 0, 9, trace=trace)]
    path = save(tmp_path / "t.json", zipkin(spans))
    whole = analysis_of(path).findings()
    monkeypatch.setattr("testbed.analyze.analysis.SPANS_PER_BATCH", 25)
    assert analysis_of(path).findings() == whole
    assert (whole.traces, whole.backends["s3"].rbc_share) == (87, 1)


def test_client_spans_that_were_left_out_are_not_said_to_be_absent(analyse):
    notes = " ".join(analyse([*request(10), Span(2, 1, "web", 5, 90, "client", "db")]).notes)
    assert "no client spans" not in notes
    assert "among those left out" in notes
    assert "no client spans" in " ".join(analyse(request(10)).notes)


def test_a_collectors_metrics_and_logs_are_skipped_with_a_note(tmp_path, analyse):
    lines = [{"resourceMetrics": [{}]}, otlp(BASE), {"resource_logs": []}, {"resourceMetrics": []}]
    (path := tmp_path / "otel.json").write_text("\n".join(map(json.dumps, lines)))
    findings = analysis_of(path).findings()
    assert findings.backends == analyse(BASE).backends
    assert [note for note in findings.notes if "skipped" in note] == [
        f"The input also holds OTLP {signal}, which were skipped." for signal in ("metrics", "logs")
    ]
