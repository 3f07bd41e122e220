import pytest
from msgspec.structs import replace

from robinhood._allocation.policies.adaptive import Adaptive
from robinhood._allocation.policies.base import PartitionState, Round
from robinhood._allocation.policies.sharing import Sharing
from robinhood._units import MB
from robinhood._wire.reports import Traffic, latency_bucket

CLAIMS = {"busy": 0.94, "a": 0.02, "b": 0.02, "c": 0.02}


def choices(claims=CLAIMS, each_mb=16, requests=1000, full_from=0, **changes):
    """What is chosen, by round."""
    sharing, chosen = Sharing(), {}
    for number in range(1, 300):
        used_bytes = each_mb * MB if number >= full_from else MB
        partitions = [
            PartitionState(name, each_mb * MB, used_bytes, local=Traffic(hits=hits), may_share=True)
            for hits, name in enumerate(claims)
        ]
        state = Round([replace(p, **changes.get(p.name, {})) for p in partitions], 5)
        sharing.observe(state, requests)
        if sharing.is_due and (names := sharing.choose(state, claims)):
            chosen[number] = names
    return chosen


def test_calm_partitions_move_once_and_the_one_with_most_hits_keeps_its_entries():
    assert choices() == {12: ("c", "b", "a")}


def test_it_waits_for_enough_requests_and_for_memory_to_be_short():
    assert list(choices(requests=100)) == [50]
    assert list(choices(full_from=80)) == [80]


@pytest.mark.parametrize(
    "case",
    [
        {"each_mb": 40},
        {"requests": 10},
        {"full_from": 200},
        {"a": {"may_share": False}},
        {"claims": CLAIMS | {"a": 0.0}},
        {"claims": CLAIMS | {"busy": 0.7, "a": 0.26}},
    ],
    ids=["too little to save", "too few requests", "warm by then", "one may not", "one never loads", "one earns it"],
)
def test_otherwise_all_keep_their_servers(case):
    assert choices(**case) == {}


@pytest.mark.parametrize("troubled", ["a", "busy"])
def test_nothing_moves_while_a_backend_is_in_trouble(troubled):
    policy, chosen = Adaptive(), {}
    for number in range(100):
        loads_ms = dict.fromkeys("abcd", 1) | {"busy": 30} | ({troubled: 300} if 30 <= number < 50 else {})
        used_bytes = 16 * MB if number >= 40 else 4 * MB
        traffic = {name: Traffic(500, 500, loads={latency_bucket(1000 * ms): 500}) for name, ms in loads_ms.items()}
        partitions = [
            PartitionState(name, 16 * MB, used_bytes, local=each, fleet=each, may_share=True)
            for name, each in traffic.items()
        ]
        chosen[number] = policy.decide(Round(partitions, 5, 1000, 5, p99_ms=100)).sharing
    (when,) = (number for number, names in chosen.items() if names)
    assert when >= 50
