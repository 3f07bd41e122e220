import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._eviction import EVICTIONS


def replay(policy, keys):
    """The keys that missed, and the keys that were evicted, each as a string."""
    missed, evicted = [], []
    for key in keys:
        if key in policy:
            policy.hit(key)
        else:
            missed.append(key)
            evicted += policy.insert(key, 1)
    return "".join(missed), "".join(evicted)


@pytest.mark.parametrize(("name", "victims"), [("lru", "BCA"), ("sieve", "BCD")])
def test_a_key_that_was_read_outlasts_newcomers_only_under_sieve(name, victims):
    assert replay(EVICTIONS[name](3), "ABCADEF") == ("ABCDEF", victims)


def test_sieve_starts_again_at_the_oldest_key_after_evicting_the_newest():
    assert replay(EVICTIONS["sieve"](3), "ABCABDE")[1] == "CA"


def test_s3_fifo_promotes_after_two_reads_and_takes_a_ghost_into_main():
    policy = EVICTIONS["s3-fifo"](10)
    assert replay(policy, "ABCDEFGHIJAABK") == ("ABCDEFGHIJK", "B")
    assert replay(policy, "B") == ("B", "C")
    replay(policy, "abcdefghijklmnopqrstuvwxyz")
    assert "A" in policy
    assert "B" in policy


def test_qd_lp_fifo_promotes_after_one_read():
    assert replay(EVICTIONS["qd-lp-fifo"](10), "ABCDEFGHIJAABKB") == ("ABCDEFGHIJK", "C")


@pytest.mark.parametrize("name", EVICTIONS)
def test_an_entry_larger_than_the_cache_evicts_nobody_else(name):
    policy = EVICTIONS[name](10)
    policy.insert("small", 4)
    assert policy.insert("huge", 11) == ["huge"]
    assert "small" in policy


@pytest.mark.parametrize("name", EVICTIONS)
@given(st.lists(st.tuples(st.sampled_from("iiihhrs"), st.integers(0, 12), st.integers(0, 40)), max_size=150))
def test_every_byte_is_accounted_for_and_the_capacity_holds(name, steps):
    policy, resident = EVICTIONS[name](60), {}
    for step, key, size in steps:
        victims = []
        if step == "i":
            resident[key] = size
            victims = policy.insert(key, size)
        elif step == "h" and key in resident:
            policy.hit(key)
        elif step == "r":
            resident.pop(key, None)
            policy.remove(key)
        elif step == "s":
            victims = policy.resize(3 * size)
        for victim in victims:
            del resident[victim]
        assert policy.used_bytes == sum(resident.values()) <= policy.capacity_bytes
        assert {key for key in range(13) if key in policy} == set(resident)
