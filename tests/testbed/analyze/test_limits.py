"""Each limit, lowered so that a small file reaches it."""

import json

import pytest

from robinhood._errors import InputError
from testbed.analyze import readers, spans
from testbed.analyze.readers import documents, read_traces
from tests.support.spans import jaeger, otlp, request, save, zipkin

HEADER = '{"format": "robinhood-recording", "version": 1, "key_rate": 1, "timeline_rate": 1}\n'
EMPTIES = "{}," * 200 + "{}"


@pytest.fixture(autouse=True)
def _low_limits(monkeypatch):
    monkeypatch.setattr(spans, "MAX_EMPTY", 100)
    monkeypatch.setattr(readers, "MAX_SPARE_VALUES", 50_000)
    monkeypatch.setattr(documents, "MAX_UNCUT_VALUES", 200_000)
    monkeypatch.setattr(documents, "MAX_UNCUT_BYTES", 2**20)
    monkeypatch.setattr("robinhood._wire.recording.MAX_EMPTY_BATCHES", 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"[{EMPTIES}]", "100 empty"),
        ("[]" * 200, "100 empty"),
        ('{"data": null}\n' * 200, "100 empty"),
        ('{"traceId": "a", "id": "b"}\n' * 200, "100 empty"),
        (f'{{"traceID": "a", "spans": [{EMPTIES}]}}', "100 empty"),
        (f'{{"batches": [{{"scopeSpans": [{{"spans": [{EMPTIES}]}}]}}]}}', "100 empty"),
        (json.dumps({"resourceSpans": [{}] * 30_000}), "50,000 JSON values"),
        (json.dumps({"traceID": "a", "spans": [{}] * 200_000}), "over 200,000 values"),
        (json.dumps({"data": "x" * 2**21}), "over 1MB"),
        ("\n" * 2**21, "blank space of over 1MB"),
        ("[" * 20 + "]" * 20, "nested too deeply"),
        ('{"resource\\u005fspans": []}', "nested too deeply"),
        (HEADER + '{"unix_us": 0}\n' * 200, "empty batches"),
        (HEADER + json.dumps({"unix_us": 10**400}), "line 2: .* 64 bits"),
        (HEADER + json.dumps({"unix_us": 0, "traffic": {"a": {"loads": {10**9: 1}}}}), "line 2: .*`loads`"),
    ],
    ids=lambda value: value[:30],
)
def test_input_over_a_limit_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "t.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_traces([tmp_path / "t.json"])


@pytest.mark.parametrize("write", [jaeger, zipkin, otlp])
def test_real_spans_earn_room_for_what_surrounds_them(tmp_path, write):
    traces = [write(request(9, ("a", 0, 1), trace=number)) for number in range(1, 2001)]
    path = save(tmp_path / "t.json", *(document for trace in traces for document in (trace, {}, [])))
    assert read_traces([path]).table.complete == 4000
