import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._config.routing import MAX_SITES
from robinhood.routing._messages import Measurement, ReplicaTally, Report, RoutePlan, decode, encode
from robinhood.routing._planning.coordinator import Coordinator


def report(router_id=1, site="A", **changes):
    tallies = [
        ReplicaTally("A", "A", **{"sent": 50, "finished": 50, "total_s": 0.25} | changes),
        ReplicaTally("B", "B"),
    ]
    return encode(Report(router_id, 0.5, [Measurement("", site, "db", 0.5, tallies, calls=50)]))


def test_a_plan_is_renewed_once_a_window_and_withdrawn_when_the_routers_have_gone():
    coordinator = Coordinator()
    assert coordinator.plan(0) == b""
    coordinator.observe(report(), 1)
    first = coordinator.plan(1)
    assert [(split.replica, split.share, split.delay_ms) for split in coordinator.splits()] == [
        ("A", 1, 5),
        ("B", 0, 0),
    ]
    assert coordinator.plan(1.25) == first != coordinator.plan(1.5)
    assert (coordinator.plan(10), coordinator.splits()) == (b"", [])


def test_one_router_that_cannot_reach_a_replica_does_not_take_it_from_the_others():
    for downs, share in ((1, 1), (2, 0)):
        coordinator = Coordinator()
        for router_id in range(3):
            coordinator.observe(report(router_id, down=router_id < downs), 0)
        coordinator.plan(0)
        assert coordinator.splits()[0].share == share


@pytest.mark.parametrize(
    ("payload", "problem"),
    [
        (b"", "malformed"),
        (report()[:-3], "malformed"),
        (report(total_s=math.nan), "malformed"),
        (report(total_s=math.inf), "malformed"),
        (report(sent=-1), "malformed"),
        (b"\x02" + report()[1:], "version 1, not 2"),
        (b"\x01" * 2**21, "over the limit"),
    ],
    ids=range(7),
)
def test_bad_measurements_are_refused(payload, problem):
    coordinator = Coordinator()
    with pytest.raises(ValueError, match=problem):
        coordinator.observe(payload, 0)
    assert coordinator.plan(0) == b""


def test_senders_cannot_grow_the_graph_without_bound():
    coordinator = Coordinator()
    for number in range(MAX_SITES - 2):
        coordinator.observe(report(number, f"site {number}"), 0)
    with pytest.raises(ValueError, match="sites is over the limit"):
        coordinator.observe(report(99, "one more"), 0)
    coordinator.observe(report(0, "site 0"), 0)


@given(st.binary(max_size=40))
def test_noise_raises_nothing_but_value_error(noise):
    coordinator = Coordinator()
    with contextlib.suppress(ValueError):
        coordinator.observe(report()[: len(noise)] + noise, 0)
    assert isinstance(coordinator.plan(0), bytes)


sites, components = st.sampled_from("AB"), st.sampled_from("xyz")
counts, sums = st.sampled_from([0, 1, 7, 10**9]), st.sampled_from([0, 1e-300, 0.1, 1e17])
tallies = st.builds(ReplicaTally, sites, sites, counts, counts, counts, counts, sums, sums, st.booleans())
measurements = st.builds(
    Measurement,
    st.sampled_from(["", *"xyz"]),
    sites,
    components,
    st.sampled_from([0.05, 1e9]),
    st.lists(tallies, min_size=1, max_size=3),
    counts,
    counts,
    sums,
)


@given(st.lists(st.builds(Report, st.integers(0, 2), st.just(0.5), st.lists(measurements, max_size=4)), max_size=10))
def test_senders_that_contradict_each_other_still_get_a_sound_plan(reports):
    coordinator = Coordinator()
    for now_s, each in enumerate(reports):
        coordinator.observe(encode(each), now_s / 2)
        if plan := coordinator.plan(now_s / 2):
            for _, route in decode(plan, RoutePlan).routes:
                assert sum(route.shares.values()) == pytest.approx(1)
        assert all(math.isfinite(split.delay_ms) for split in coordinator.splits())
