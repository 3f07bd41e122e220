import base64
import gzip
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._errors import InputError
from testbed.analyze.readers import documents, read_traces
from testbed.analyze.readers.documents import read_documents
from tests.support.spans import Span, analysis_of, jaeger, otlp, request, save, zipkin

SPANS = [
    span._replace(trace=trace)
    for trace in (0xAB, 0xCD << 100)
    for span in (
        *request(100, ("ads", 0, 20), name='GET /"]},{\\'),
        Span(0xFE << 56, 1, "web", 20, 70, "client"),
        Span(4, 0xFE << 56, "api", 25, 60, "server"),
        Span(5, 4, "api", 30, 50, "client", tags=(("db.system", "mysql"),)),
    )
]


def as_protobuf_prints_it(document):
    text = json.dumps(document)
    text = re.sub(r'(Id": ")(\w+)', lambda id: id[1] + base64.b64encode(bytes.fromhex(id[2])).decode(), text)
    text = re.sub(r'(Nano": )"(\d+)"', r"\1\2", text)
    return json.loads(
        text.replace('"kind": 2', '"kind": "SPAN_KIND_SERVER"').replace('d": 3', 'd": "SPAN_KIND_CLIENT"')
    )


def snake_cased(document):
    return json.loads(re.sub(r'"\w+":', lambda key: re.sub("[A-Z]", r"_\g<0>", key[0]).lower(), json.dumps(document)))


LAYOUTS = {
    "jaeger api": [jaeger(SPANS)],
    "jaeger traces by line": jaeger(SPANS)["data"],
    "jaeger list": [jaeger(SPANS)["data"]],
    "zipkin lists": [[zipkin(SPANS[:5]), [], zipkin(SPANS[5:])]],
    "zipkin spans by line": zipkin(SPANS),
    "otlp": [otlp(SPANS)],
    "otlp spans by line": [otlp([span]) for span in reversed(SPANS)],
    "otlp in an envelope": [{"result": otlp(SPANS)}],
    "otlp from protobuf": [as_protobuf_prints_it(otlp(SPANS))],
    "otlp field names": [snake_cased(otlp(SPANS))],
    "tempo": [{"batches": otlp(SPANS)["resourceSpans"]}],
    "mixed": [jaeger(SPANS[0::3]), zipkin(SPANS[1::3]), as_protobuf_prints_it(otlp(SPANS[2::3]))],
}


def essence(findings):
    return findings.traces, findings.spans, findings.endpoints


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_format_and_layout_gives_the_same_findings(analyse, tmp_path, layout, indent):
    findings = analysis_of(save(tmp_path / "t.json", *LAYOUTS[layout], indent=indent)).findings()
    assert essence(findings) == essence(analyse(SPANS))
    assert (findings.backends["mysql"].rbc_share, findings.left_out) == (1, {})


@given(st.sampled_from(list(LAYOUTS)), st.integers(20, 900), st.booleans(), st.sampled_from([None, 1]))
def test_a_document_may_be_cut_anywhere_with_its_keys_in_any_order(tmp_path, layout, piece_bytes, reverse, indent):
    ordered = json.loads(
        json.dumps(LAYOUTS[layout]), object_pairs_hook=lambda pairs: dict(pairs[:: -1 if reverse else 1])
    )
    path = save(tmp_path / "t.json", *ordered, indent=indent)
    pieces = save(tmp_path / "pieces.json", *(json.loads(piece.json) for piece in read_documents(path, piece_bytes)))
    whole, cut = read_traces([path]).table, read_traces([pieces]).table
    assert (cut.rows().tolist(), cut.labels) == (whole.rows().tolist(), whole.labels)


@pytest.mark.parametrize("write", [jaeger, zipkin, otlp])
def test_a_huge_document_is_never_held_whole(tmp_path, write):
    path = save(tmp_path / "t.json", write([span for n in range(1, 500) for span in request(9, ("a", 0, 1), trace=n)]))
    assert max(len(piece.json) for piece in read_documents(path, 4096)) < 4 * 4096


def test_a_part_that_cannot_be_cut_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "MAX_UNCUT_BYTES", 300)
    with pytest.raises(InputError, match="a single trace or resource of over 300B"):
        list(read_documents(save(tmp_path / "t.json", jaeger(SPANS)), 100))


def test_traces_may_be_spread_over_a_folder_compressed_or_given_twice(analyse, tmp_path):
    first = save(tmp_path / "a.json", otlp(SPANS[::2]))
    (tmp_path / "b.json.gz").write_bytes(gzip.compress(json.dumps(zipkin(SPANS[1::2])).encode("utf-16")))
    findings = analysis_of(tmp_path, first).findings()
    assert (essence(findings), findings.left_out) == (essence(analyse(SPANS)), {"duplicate": 5})


def test_different_jaeger_traces_with_one_id_stay_apart(tmp_path):
    one, other = jaeger(request(10, ("a", 0, 9))), jaeger(request(20, ("b", 0, 9)))
    findings = analysis_of(save(tmp_path / "t.json", one, other, other)).findings()
    assert (findings.traces, findings.left_out) == (2, {"duplicate": 2})


def test_jaegers_follows_from_is_not_waited_for(tmp_path):
    document = jaeger(request(10, ("a", 0, 2), ("mail", 0, 9)))
    document["data"][0]["spans"][2]["references"][0]["refType"] = "FOLLOWS_FROM"
    assert analysis_of(save(tmp_path / "t.json", document)).findings().left_out == {"asynchronous": 1}


def test_a_last_line_that_is_still_being_written_is_named(tmp_path):
    path = save(tmp_path / "t.json", otlp(SPANS[:5]), otlp(SPANS[5:]))
    path.write_text(path.read_text()[:-40])
    findings = analysis_of(path).findings()
    assert findings.traces == 1
    assert "line 2: the last line is cut short" in findings.notes[0]


def test_times_in_the_wrong_unit_are_pointed_out(tmp_path):
    spans = [span | {"timestamp": span["timestamp"] // 1000} for span in zipkin(SPANS)]
    assert "wrong unit" in analysis_of(save(tmp_path / "t.json", spans)).findings().notes[-1]


def test_times_written_with_a_point_are_the_same_times(tmp_path):
    spans = [span | {"timestamp": span["timestamp"] + 1} for span in zipkin(SPANS)]
    pointed = [span | {"timestamp": float(span["timestamp"])} for span in spans]
    one, other = (read_traces([save(tmp_path / "t.json", each)]).table.rows().tolist() for each in (spans, pointed))
    assert one == other


LINE = json.dumps(zipkin(SPANS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no spans"),
        ('{"data": null, "errors": [{"msg": "trace not found"}]}', "trace not found"),
        ("trace,span\n1,2\n", "line 1: expected Jaeger"),
        (f"{LINE}\nINFO flushed\n{LINE}\n", "line 2: expected Jaeger"),
        (f"{LINE}\n{LINE[:99]}\n{LINE}\n{LINE}\n", r"line [23]: "),
        (LINE[:-9], "cut short"),
        ('{\n"data": [\n{,}]}', "line 3: JSON is malformed"),
        ('{"resourceMetrics": []}', "no spans to analyse.*OTLP metrics"),
        ('{"streams": []}', "streams"),
        ('{"t": 1, "d": []}', "robinhood plan"),
        ('[{"traceId": "a", "id": "b", "binaryAnnotations": []}]', "Zipkin v1"),
        ('[{"traceId": "a", "id": "b", "duration": "1,5"}]', "duration"),
        ('[{"traceId": "a", "id": "b", "duration": 1, "timestamp": 1700000000000000000}]', "out of range"),
        ('{"format": "robinhood-recording", "version": 99}', "version"),
        pytest.param("[" * 100_000 + "]" * 100_000, "nested too deeply", id="nested"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(tmp_path, text, message):
    path = tmp_path / "t.json"
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        analysis_of(path)


@pytest.mark.parametrize(
    ("file", "spans", "blocker", "repaired"),
    [
        ("otlp-hotrod", 40, "mysql", {}),
        ("zipkin-yelp", 16, "yelp_main/api_proxy", {"shared_id": 3}),
        ("zipkin-skew", 4, "serviceb", {"shared_id": 1, "clock_skew": 1}),
        ("jaeger-10", 4, "S4", {}),
        ("jaeger-13", 4, "S2", {}),
        ("jaeger-16", 7, "S6", {}),
    ],
)
def test_public_traces(public_data, file, spans, blocker, repaired):
    findings = analysis_of(public_data / "spans" / f"{file}.json").findings()
    assert (findings.spans, findings.left_out, findings.repaired) == (spans, {}, repaired)
    assert findings.backends[blocker].rbc_share == 1


def test_a_name_is_the_same_however_its_accents_are_stored(analyse):
    findings = analyse(request(10, ("cafe\u0301", 0, 4), ("caf\u00e9", 4, 4)), "cafe\u0301=0x")
    assert (list(findings.backends), findings.predicted_ms["max"]) == (["caf\u00e9"], 2)
