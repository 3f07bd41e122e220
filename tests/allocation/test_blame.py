from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._allocation.blame import blame, critical_path


@pytest.mark.parametrize(
    ("waits", "blamed"),
    [
        pytest.param([], None, id="no miss"),
        pytest.param([("a", 0, 10), ("b", 0.1, 30), ("c", 0.2, 20)], "b", id="parallel"),
        pytest.param([("a", 0, 6), ("b", 6, 16), ("a", 16, 22)], "a", id="short waits add up"),
        pytest.param([("a", 0, 9), ("b", 0, 10), ("a", 10, 19), ("c", 10, 21)], "c", id="never the slowest"),
        pytest.param([("a", 0, 50), ("b", 49, 60)], "a", id="a slight overlap is a sequence"),
        pytest.param([("a", 0, 100), ("b", 95, 101), ("c", 0, 1)], "a", id="a late straggler"),
        pytest.param([("a", 0, 100), ("b", 0, 40), ("b", 40, 80), ("b", 80, 110)], "b", id="the longer branch"),
        pytest.param([("a", 0, 100), ("b", 70, 101)], "a", id="a wait that ran beside the last still counts"),
    ],
)
def test_the_backend_that_fills_the_critical_path_is_blamed(waits, blamed):
    assert blame(waits) == blamed


@given(st.dictionaries(st.integers(1, 10**6), st.sampled_from("abcd"), min_size=1))
def test_queries_that_start_together_blame_the_slowest(backend_by_latency):
    waits = [(backend, 0, latency) for latency, backend in backend_by_latency.items()]
    assert blame(waits) == backend_by_latency[max(backend_by_latency)]


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 50), st.integers(0, 50)), min_size=1))
def test_the_path_runs_back_from_the_last_wait_without_overlap(draws):
    waits = [(backend, start, start + length) for backend, start, length in draws]
    path = critical_path(waits)
    assert path[0][2] == max(end for _, _, end in waits)
    assert all(start <= end for _, start, end in path)
    assert all(earlier[2] <= later[1] for later, earlier in pairwise(path))
