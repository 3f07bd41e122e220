import gzip
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen import replay
from loadgen.replay import Replay
from loadgen.stream import Batch
from loadgen.trace import format_request, parse_request, read_trace, write_trace
from robinhood._errors import InputError
from tests.support.scenarios import scenario_of, write_requests

GOOD = '{"t": 0, "d": [{"db": {"U": ["k"], "S": [10], "C": [1]}}]}'
SPIKES = [{"backend": name, "start": 10, "hold": 5, "capacity": 0.5} for name in ("quiet", "busy")]
TWO = {"quiet": {"workers": 1}, "busy": {"batch": 9, "workers": 9}}

batches = st.lists(st.tuples(st.text(), st.integers(0, 2**30), st.integers(0, 2)), min_size=1, max_size=3).map(
    lambda queries: Batch(*map(list, zip(*queries, strict=True)))
)


@given(st.lists(st.dictionaries(st.sampled_from(["db", "ünï", "a b"]), batches, min_size=1), max_size=3))
def test_a_request_survives_being_written(stages):
    assert parse_request(format_request(0, stages)) == stages


@pytest.mark.parametrize("name", ["t.jsonl", "t.jsonl.gz", "t.xz", "t.bz2"])
def test_a_trace_is_read_back_and_never_overwritten(tmp_path, name):
    requests = [parse_request(GOOD)] * 3
    assert write_trace(tmp_path / name, requests) == 3
    with pytest.raises(InputError, match="exists"):
        write_trace(tmp_path / name, [])
    assert list(read_trace(tmp_path / name)) == requests


def test_an_interrupted_export_leaves_no_file(tmp_path):
    def requests():
        yield parse_request(GOOD)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_trace(tmp_path / "t.jsonl", requests())
    assert not os.listdir(tmp_path)


def test_harmless_liberties_are_read():
    line = '{"d": [{}, {"idle": {"U": [], "S": [], "C": []}, "db": {"U": [7], "S": [10.0], "C": [true], "x": 1}}]}'
    assert parse_request(line) == [{"db": Batch(["7"], [10], [1])}]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (GOOD[:-5], "truncated"),
        ("[1]", "Expected `object`"),
        ('{"t": 1}', "missing required field `d`"),
        (GOOD.replace("[10]", "[10, 20]"), "of one length"),
        (GOOD.replace("[10]", "[-1]"), ">= 0"),
        (GOOD.replace("[1]", "[2]"), "<= 1"),
        (GOOD.replace('"db"', '"a\\nb"'), "printable"),
    ],
)
def test_a_bad_line_is_named_before_anything_runs(tmp_path, line, reason):
    (tmp_path / "t.gz").write_bytes(gzip.compress(f"{GOOD}\n\n{line}\n{GOOD}\n".encode()))
    with pytest.raises(InputError, match=f"t.gz, line 3: .*{reason}"):
        Replay(scenario_of({"db": {}}), tmp_path / "t.gz")


def test_a_trace_without_queries_and_a_pipe_are_refused(tmp_path):
    with pytest.raises(InputError, match="no queries"):
        Replay(scenario_of({"db": {}}), write_requests(tmp_path / "empty", []))
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a pipe"):
        Replay(scenario_of({"db": {}}), tmp_path / "pipe")


def test_backends_take_places_in_order_of_query_count(tmp_path):
    path = write_requests(tmp_path / "t", [{"third": "a", "first": "abc", "second": "ab"}])
    scenario = Replay(scenario_of(TWO, spikes=SPIKES), path).scenario
    assert {name: backend.workers for name, backend in scenario.backends.items()} == {
        "first": 9,
        "second": 1,
        "third": 1,
    }
    assert [spike.backend for spike in scenario.spikes] == ["second", "first"]


def test_a_backend_without_an_heir_takes_its_spikes_with_it(tmp_path):
    scenario = Replay(scenario_of(TWO, spikes=SPIKES), write_requests(tmp_path / "t", [{"only": "a"}])).scenario
    assert (list(scenario.backends), [spike.backend for spike in scenario.spikes]) == (["only"], ["only"])


@pytest.mark.parametrize("length", [1, 1024, 2000])
def test_a_whole_trace_plays_exactly_once(tmp_path, length):
    path = write_requests(tmp_path / "t", *([{"db": [str(n)]}] for n in range(length)))
    workload = Replay(scenario_of(TWO, spikes=SPIKES), path, whole=True)
    requests = list(workload.requests(1))
    assert [request.stages[0]["db"].keys for request in requests] == [[str(n)] for n in range(length)]
    assert requests[-1].arrival_s < workload.scenario.duration_s
    assert workload.scenario.spikes[0].start_s == pytest.approx(workload.scenario.duration_s / 2)


def test_otherwise_a_short_trace_repeats(tmp_path):
    workload = Replay(scenario_of(TWO, duration=5), write_requests(tmp_path / "t", [{"db": "a"}], [{"db": "b"}]))
    keys = [request.stages[0]["db"].keys[0] for request in workload.requests(1)]
    assert (keys[:3], len(keys)) == (["a", "b", "a"], pytest.approx(1000, rel=0.1))


def test_memory_is_a_tenth_of_the_footprint_even_when_that_is_sampled(tmp_path, monkeypatch):
    path = write_requests(tmp_path / "t", *([{"db": [str(n), "hot"], "other": [str(n)]}] for n in range(2000)))
    assert Replay(scenario_of(TWO), path).scenario.memory_bytes == 400_100
    assert Replay(scenario_of(TWO), path, floor_bytes=10**6).scenario.memory_bytes == 2 * 10**6
    monkeypatch.setattr(replay, "_MAX_SAMPLED_KEYS", 1000)
    assert Replay(scenario_of(TWO), path).scenario.memory_bytes == pytest.approx(400_100, rel=0.15)


def test_empty_requests_may_outnumber_the_others_only_so_far(tmp_path, monkeypatch):
    monkeypatch.setattr("loadgen.trace.MAX_EMPTY_REQUESTS", 10)
    empty, full = '{"d": []}\n', '{"d": [{"a": {"U": ["k"], "S": [1], "C": [1]}}]}\n'
    (tmp_path / "t.jsonl").write_text((empty + full) * 50 + empty * 11)
    with pytest.raises(InputError, match="line 111: requests with no query"):
        list(read_trace(tmp_path / "t.jsonl"))
