import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._errors import InputError
from testbed.results import Histograms, Result, Samples, Scoring, Spike, Trend, load_result, save_result, score

SCORING = Scoring(slo_ms=100, duration_s=12, warmup_s=2, window_s=2, step_s=1, spikes=(Spike("db", 6, 8),))


def steady(slow_from_s, slow_until_s):
    """100 requests a second, which take 10 ms, or 500 ms in the given span."""
    arrival_s = (np.arange(1200) + 0.5) / 100
    return Samples(arrival_s, np.where((arrival_s >= slow_from_s) & (arrival_s < slow_until_s), 500.0, 10.0))


def test_a_slow_span_violates_every_window_that_holds_part_of_it():
    run = score("shared", steady(6, 8), SCORING)
    # Of the ten windows that end at 3 to 12 s, those that end at 7, 8 and 9 s.
    assert run.slo_violation_pct == 30
    assert (run.max_p99_ms, run.median_p99_ms, run.spike_p90_ms, run.spike_p99_ms) == (500, 10, 500, 500)
    assert (run.requests, run.p50_ms, run.p99_ms) == (1000, 10, 500)


def test_the_warm_up_is_not_scored():
    run = score("shared", steady(0, 1), SCORING)
    assert (run.slo_violation_pct, run.max_p99_ms, run.p99_ms) == (0, 10, 10)


def test_a_run_without_requests_has_no_percentiles():
    run = score("shared", Samples(np.empty(0), np.empty(0)), SCORING)
    assert (run.requests, run.spike_p99_ms, run.max_p99_ms, run.slo_violation_pct) == (0, None, None, 0)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 20)), max_size=200),
    st.lists(st.tuples(st.integers(0, 10), st.integers(0, 10)).map(sorted).map(tuple), max_size=4),
    st.sampled_from([1, 50, 90, 99, 100]),
)
def test_samples_and_histograms_give_the_nearest_rank_and_count_overlapping_spans_once(requests, spans, percentile):
    inside = sorted(ms for second, ms in requests if any(start <= second < end for start, end in spans))
    expected = len(inside), [inside[math.ceil(len(inside) * percentile / 100) - 1] if inside else None]
    seconds, latencies_ms = np.array(requests, int).reshape(-1, 2).T
    counts = np.zeros((10, 21), int)
    np.add.at(counts, (seconds, latencies_ms), 1)
    assert Samples(seconds + 0.5, latencies_ms).measure(spans, [percentile]) == expected
    assert Histograms(counts, 1, np.arange(21)).measure(spans, [percentile]) == expected


def test_curves_that_come_and_go_stay_in_step():
    trend = Trend()
    trend.add(1, {"a": 1})
    trend.add(2, {"b": 2})
    assert trend.curves == {"a": [1, None], "b": [None, 2]}


def test_a_result_is_read_back_from_its_folder_or_its_file(tmp_path):
    result = Result(scenario="é", source="live", scoring=SCORING, runs=[score("shared", steady(6, 8), SCORING)])
    save_result(result, tmp_path)
    assert load_result(tmp_path) == load_result(tmp_path / "result.json") == result


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"version": 2}, "reads version 1, not 2"),
        ({"runs": []}, "holds no runs"),
        ({"runs": [{"policy": "shared"}]}, "not a result.*slo_violation_pct"),
        ({"scoring": {"slo_ms": 0, "duration_s": 1, "warmup_s": 0, "window_s": 1, "step_s": 1}}, "above zero"),
    ],
)
def test_a_file_that_is_not_a_result_is_refused_with_the_reason(tmp_path, change, complaint):
    save_result(Result(scenario="s", source="live", scoring=SCORING), tmp_path)
    file = tmp_path / "result.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(InputError, match=complaint):
        load_result(file)
