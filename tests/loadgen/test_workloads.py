from collections import Counter
from itertools import islice

import numpy as np
import pytest

from loadgen.request_types import fit_request_types
from loadgen.stream import Op
from loadgen.workload import Generated
from testbed.scenarios import find_scenario
from tests.support.scenarios import scenario_of


def queries_of(backend, **settings):
    chunks = list(Generated(scenario_of({"db": {"batch": 25} | backend}, **settings)).chunks(1))
    return [np.concatenate([getattr(chunk, column) for chunk in chunks]) for column in ("key", "size_bytes", "op")]


def test_requests_match_the_papers_table():
    workload = Generated(find_scenario("onerf"))
    chunks = list(islice(workload.chunks(1), 8))
    backend, queries = (np.concatenate([getattr(c, column) for c in chunks]) for column in ("backend", "queries"))
    fan_outs = np.concatenate([np.diff(chunk.first_batch) for chunk in chunks])
    beside = np.repeat(fan_outs, fan_outs)
    table = [
        (14.7, 15.4, 5.6), (4.5, 32.3, 7.4), (4.5, 25.7, 7.4), (20.0, 1.6, 4.8), (19.0, 1.9, 4.9),
        (4.7, 14.5, 7.3), (10.8, 2.0, 5.3), (15.5, 1.0, 5.3), (3.4, 2.0, 7.5), (0.7, 2.5, 9.1),
    ]  # fmt: skip
    for position, row in enumerate(table):
        its = backend == position
        assert (100 * its.mean(), queries[its].mean(), beside[its].mean()) == pytest.approx(row, rel=0.06)
    assert len(workload.types.shares) >= 200
    assert np.concatenate([chunk.size_bytes for chunk in chunks]).mean() == pytest.approx(23 * 1024, rel=0.1)


@pytest.mark.parametrize("chances", [[1.0], [1.0, 0.001], [0.1, 0.3], [0.05] * 60, [0.02] * 200])
def test_each_backend_gets_its_share_of_the_requests(chances):
    scenario = scenario_of({f"b{n}": {"requests": chance} for n, chance in enumerate(chances)})
    uses, shares = fit_request_types(list(scenario.backends.values()), 300)
    assert uses.any(axis=1).all()
    assert shares @ uses == pytest.approx(np.array(chances) / min(1, sum(chances)), rel=0.1)


@pytest.mark.parametrize(("backends", "chance", "fan_out"), [(20, 0.2, 5), (40, 0.1, 6)])
def test_backends_that_are_all_alike_get_their_fan_out(backends, chance, fan_out):
    scenario = scenario_of({f"b{n}": {"requests": chance, "fan_out": fan_out} for n in range(backends)})
    uses, shares = fit_request_types(list(scenario.backends.values()), 300)
    assert shares @ uses == pytest.approx(chance, rel=0.01)
    assert (shares * uses.sum(axis=1)) @ uses / chance == pytest.approx(fan_out, rel=0.01)


def test_a_seed_fixes_the_requests():
    workload = Generated(scenario_of({"a": {"batch": 3}, "b": {"requests": 0.5}}, duration=2, app_servers=3))
    assert list(workload.requests(1)) == list(workload.requests(1)) != list(workload.requests(2))


def test_arrivals_are_poisson_and_follow_a_surge():
    surge = {"start": 10, "hold": 5, "factor": 3}
    requests = list(Generated(scenario_of({"db": {}}, app_servers=2, surges=[surge])).requests(1))
    times_s = np.array([request.arrival_s for request in requests])
    assert np.histogram(times_s, [0, 10, 15, 20, 99])[0] == pytest.approx([2000, 3000, 1000, 0], rel=0.1)
    gaps_s = np.diff(times_s[times_s < 10])
    assert gaps_s.std() == pytest.approx(gaps_s.mean(), rel=0.1)
    assert np.mean([request.app_server for request in requests]) == pytest.approx(0.5, abs=0.03)


def test_stages_come_in_order():
    request = next(Generated(scenario_of({"late": {"stage": 5}, "a": {}, "b": {}})).requests(1))
    assert [list(stage) for stage in request.stages] == [["a", "b"], ["late"]]


@pytest.mark.parametrize("zipf", [0, 0.7, 1, 1.4])
def test_popularity_follows_zipf(zipf):
    keys, _, _ = queries_of({"keys": 50, "zipf": zipf})
    weights = np.arange(1.0, 51) ** -zipf
    shares = np.sort(np.unique(keys, return_counts=True)[1])[::-1] / len(keys)
    assert shares == pytest.approx(weights / weights.sum(), rel=0.2)


def test_a_key_keeps_its_size():
    keys, sizes, _ = queries_of({"keys": 5000, "zipf": 0, "size": "10KB", "size_spread": 1})
    assert len(set(zip(keys.tolist(), sizes.tolist(), strict=True))) == len(set(keys.tolist()))
    assert (sizes.mean(), np.log(sizes).std()) == pytest.approx((10240, 1), rel=0.06)


def test_one_hit_wonders_writes_and_uncacheable_queries_come_in_their_shares():
    keys, _, ops = queries_of({"keys": 10, "one_hit": 0.2, "writes": 0.1, "uncacheable": 0.05})
    once = sum(count == 1 for count in Counter(keys.tolist()).values())
    shares = once / len(keys), (ops == Op.WRITE).mean(), (ops == Op.UNCACHED).mean()
    assert shares == pytest.approx((0.2, 0.1, 0.05), abs=0.005)


def test_drift_replaces_the_keys_gradually():
    keys, _, _ = queries_of({"keys": 200, "zipf": 0, "drift": 16})
    first, halfway, last = (set(keys[start : start + 2000].tolist()) for start in (0, len(keys) * 2 // 5, -2001))
    assert (len(first & halfway), len(first & last)) == (pytest.approx(100, abs=15), 0)
