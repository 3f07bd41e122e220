"""App servers that share a healthy central cache."""

import itertools
import os
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robinhood._client.central import rewrites
from tests.support.clients import Loader, doubles, never
from tests.support.waiting import eventually


def central_reads(cache):
    stats = cache.stats()["central"]
    return stats.hits + stats.misses


def test_a_new_app_server_warms_up_from_the_central_cache_and_then_hits_locally(app_server):
    here, there = app_server(), app_server()
    large = os.urandom(300_000)
    here.backend("a").get_many([1, 2], doubles)
    here.backend("a").set("large", large, tags="t")
    for _ in range(3):
        assert there.gather(there.backend("a").query([1, 2, "large"], never)) == [{1: 2, 2: 4, "large": large}]
    assert here.backend("a").get(1, never) == 2
    assert (central_reads(here), central_reads(there)) == (2, 3)
    assert (there.stats()["a"].hits, there.stats()["a"].misses, there.stats()["a"].errors) == (9, 0, 0)


def test_eight_app_servers_that_miss_one_key_together_load_it_once(app_server, threads):
    fleet, load = [app_server() for _ in range(8)], Loader(gated=True)
    reads = [threads.submit(cache.backend("a").get, "k", load) for cache in fleet]
    eventually(lambda: all(map(central_reads, fleet)))
    load.open()
    assert ({read.result() for read in reads}, load.calls) == ({"loaded k"}, ["k"])


CHANGES = {
    "set": (lambda cache: cache.backend("a").set("k", 5), 5),
    "set with no ttl left": (lambda cache: cache.backend("a").set("k", 5, ttl=0), None),
    "incr": (lambda cache: cache.backend("a").incr("k"), 2),
    "touch": (lambda cache: cache.backend("a").touch("k", ttl=0), None),
    "delete": (lambda cache: cache.backend("a").delete("k"), None),
    "tag": (lambda cache: cache.invalidate_tag("t"), None),
    "clear": (lambda cache: cache.backend("a").clear(), None),
}


def test_every_change_reaches_both_tiers_of_every_app_server(app_server, caught_up, monkeypatch):
    monkeypatch.setattr(rewrites, "CHANGES", 1000)
    here, there = app_server(), app_server()
    for name, (change, expected) in CHANGES.items():
        here.backend("a").set("k", 1, tags="t")
        caught_up(here, there)
        assert [cache.backend("a").get("k") for cache in (here, there)] == [1, 1]
        change(here)
        assert here.backend("a").get("k") == expected, name
        caught_up(here, there)
        assert there.backend("a").get("k") == expected, name


@pytest.mark.parametrize("change", ["set", "delete", "tag", "clear"])
def test_a_load_that_began_before_a_change_is_stored_in_neither_tier(app_server, caught_up, threads, change):
    here, there, load = app_server(), app_server(), Loader("old", gated=True)
    read = threads.submit(there.backend("a").get, "k", load, tags="t")
    load.wait_until_called()
    CHANGES[change][0](here)
    caught_up(here, there)
    load.open()
    assert read.result() == "old"
    assert [cache.backend("a").get("k") for cache in (there, here)] == [CHANGES[change][1]] * 2


@pytest.mark.parametrize("name", ["a", "state"])
def test_add_and_incr_are_atomic_for_the_fleet(app_server, threads, name):
    backends = [cache.backend(name) for cache in (app_server(), app_server())] * 3
    start = threading.Barrier(len(backends))

    def work(backend):
        start.wait()
        return [backend.add(key, 0) for key in range(10)], [backend.incr(0) for _ in range(15)]

    added, sums = zip(*threads.map(work, backends), strict=True)
    assert list(map(sum, zip(*added, strict=True))) == [1] * 10
    assert sorted(itertools.chain(*sums)) == list(range(1, 91))


def test_a_backend_that_is_not_local_reads_its_writes_everywhere(app_server):
    backends = [app_server().backend("state"), app_server().backend("state")]

    @settings(max_examples=15)
    @given(st.lists(st.tuples(st.integers(0, 1), st.sampled_from("ab"), st.none() | st.integers()), max_size=12))
    def check(steps):
        model = {}
        backends[0].clear()
        for at, key, value in steps:
            if value is None:
                assert backends[at].delete(key) == (model.pop(key, None) is not None)
            else:
                assert backends[at].set(key, model.setdefault(key, 0) + value)
                model[key] += value
            assert backends[1 - at].get_many(["a", "b"]) == model

    check()


def test_a_throttle_that_reads_and_then_writes_is_exact(app_server):
    allowed = 0
    for backend in [app_server().backend("a"), app_server().backend("a")] * 25:
        if len(history := backend.get("client", default=[])) < 10:
            allowed += backend.set("client", [*history, 1])
    assert allowed == 10


def test_a_key_that_keeps_being_rewritten_is_not_copied_until_it_is_left_alone(app_server, caught_up, monkeypatch):
    monkeypatch.setattr(rewrites, "QUIET_S", 600)
    here, there = app_server(), app_server()
    caught_up(here, there)
    for number in range(rewrites.CHANGES):
        here.backend("a").set("k", number)
    caught_up(here, there)
    for number in range(20):
        here.backend("a").set("k", number)
        assert there.backend("a").get("k") == number
    caught_up(here, there)
    monkeypatch.setattr(rewrites, "QUIET_S", 0)
    before = central_reads(there)
    assert ([there.backend("a").get("k") for _ in range(3)], central_reads(there) - before) == ([19] * 3, 1)


def test_a_copy_expires_with_the_central_entry(app_server, advance):
    here, there = app_server(), app_server()
    here.backend("a").set("k", 1, ttl=1000)
    advance(900)
    assert there.backend("a").get("k", never, ttl=5000) == 1
    advance(200)
    assert there.backend("a").get("k") is None


def test_a_stale_entry_is_refreshed_once_for_the_fleet(app_server, advance):
    fleet = [app_server(backend={"ttl": 1000, "stale_while_revalidate": 1000}).backend("a") for _ in range(2)]
    assert [backend.get("k", Loader("old")) for backend in fleet] == ["old"] * 2
    advance(1500)
    load = Loader("new", gated=True)
    assert fleet[0].get("k", load) == "old"
    load.wait_until_called()
    assert fleet[1].get("k", load) == "old"
    load.open()
    eventually(lambda: [backend.get("k", load) for backend in fleet] == ["new"] * 2)
    assert load.calls == ["k"]


def test_an_entry_is_served_stale_when_its_loader_raises(app_server, advance):
    here, there = (app_server(backend={"ttl": 1000, "stale_if_error": 1000}).backend("a") for _ in range(2))
    here.get("k", Loader("old"))
    advance(1500)
    assert [backend.get("k", Loader(OSError())) for backend in (here, there)] == ["old"] * 2


def test_signed_entries_are_shared_only_under_the_same_secret(app_server):
    here, there, stranger = (app_server(client={"secret": secret}).backend("a") for secret in "sst")
    here.set("k", 1)
    assert [there.get("k"), there.get("k"), stranger.get("k")] == [1, 1, None]
