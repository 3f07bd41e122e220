import pytest

from robinhood import _clock
from robinhood._client.backend.hot_keys import HotKeys, reserve_for_others
from robinhood._client.reporting.token_bucket import TokenBucket
from tests.support.clients import Loader, never
from tests.support.waiting import eventually


def test_a_stale_value_is_served_while_one_refresh_runs(open_cache, advance):
    cache = open_cache(backend={"ttl": 100, "stale_while_revalidate": 100})
    backend, load = cache.backend("a"), Loader("new", gated=True)
    backend.set("k", "old")
    advance(150)
    assert backend.get("k") is None
    assert [backend.get("k", load) for _ in range(5)] == ["old"] * 5
    load.open()
    eventually(lambda: backend.get("k") == "new")
    assert (load.calls, cache.stats()["a"].stale) == (["k"], 5)
    advance(201)
    assert backend.get("k", Loader("newest")) == "newest"


def test_a_delete_ends_both_the_stale_value_and_its_refresh(open_cache, advance):
    cache = open_cache(backend={"ttl": 100, "stale_while_revalidate": 100, "stale_if_error": 100})
    backend, load = cache.backend("a"), Loader("overtaken", gated=True)
    backend.set("k", "old")
    advance(150)
    backend.get("k", load)
    load.wait_until_called()
    backend.delete("k")
    load.open()
    eventually(lambda: not backend._state.refreshes)
    with pytest.raises(OSError, match="down"):
        backend.get("k", Loader(OSError("down")))


@pytest.mark.parametrize("decorated", [False, True])
def test_a_refresh_stores_nothing_if_the_caller_has_changed_its_argument(open_cache, advance, decorated):
    cache = open_cache(backend={"ttl": 100, "stale_while_revalidate": 100})
    backend, options, load = cache.backend("a"), {"page": 1}, Loader(lambda options: options["page"])
    fetch = cache.cached("a", name="fetch")(lambda o: load(o)) if decorated else lambda o: backend.get(o, load)
    assert fetch(options) == 1
    advance(150)
    load = Loader(load.value, gated=True)
    assert fetch(options) == 1
    load.wait_until_called()
    options["page"] = 2
    load.open()
    eventually(lambda: not backend._state.refreshes)
    assert fetch({"page": 1}) == 1


def test_a_refresh_that_fails_keeps_the_value_and_one_that_finds_nothing_ends_it(open_cache, advance):
    backend = open_cache(backend={"ttl": 100, "stale_while_revalidate": 100}).backend("a")
    backend.set("k", "old")
    advance(150)
    for answer in (OSError(), {}):
        assert backend.get_many(["k"], Loader(answer)) == {"k": "old"}
        eventually(lambda: not backend._state.refreshes)
    assert backend.get("k", Loader("new")) == "new"


def test_a_stale_value_stands_in_for_an_error_for_a_while(open_cache, advance):
    backend, broken = open_cache(backend={"ttl": 100, "stale_if_error": 100}).backend("a"), Loader(OSError("down"))
    backend.set_many({1: "old", 2: "old"})
    advance(150)
    assert [backend.get(1, broken), backend.get_many([1, 2], broken)] == ["old", {1: "old", 2: "old"}]
    with pytest.raises(OSError, match="down"):
        backend.get_many([1, 3], broken)
    assert backend.get(2, Loader("new")) == "new"
    advance(51)
    with pytest.raises(OSError, match="down"):
        backend.get(1, broken)


def test_a_hot_key_is_refreshed_before_it_expires_and_a_cold_one_is_not(open_cache, advance):
    cache = open_cache(backend={"ttl": 6000, "refresh_ahead": True})
    backend, load = cache.backend("a"), Loader("new")
    backend.set_many({"hot": "old", "cold": "old"})
    for _ in range(59):
        advance(100)
        backend.get("hot", load)
    assert backend.get("cold", never) == "old"
    eventually(lambda: backend.get("hot") == "new")
    assert (load.calls, cache.stats()["a"].misses) == (["hot"], 0)


@pytest.mark.parametrize("store", ["memory"])
def test_the_refresh_budget_goes_first_to_the_blocking_backend(controller, open_cache, advance):
    cache = open_cache(backend={"ttl": 6000, "refresh_ahead": True}, client={"refreshes_per_second": 5})
    loads = {name: Loader(lambda keys: dict.fromkeys(keys, "new")) for name in "ab"}
    for name in loads:
        cache.backend(name).set_many(dict.fromkeys(range(30), "old"))
    controller.advise(rbc_shares={"b": 1.0})
    cache._core.context.refresh_budget = TokenBucket(1e-9, 1e10)
    for _ in range(59):
        advance(100)
        for name, load in loads.items():
            cache.backend(name).get_many(range(30), load)
    eventually(lambda: not any(cache.backend(name)._state.refreshes for name in loads))
    assert [len({key for call in load.calls for key in call}) for load in loads.values()] == [2, 8]


@pytest.mark.parametrize(("reads_per_s", "due_with_s_left"), [(0.5, 2), (0.1, None)])
def test_the_papers_rule(reads_per_s, due_with_s_left):
    keys, times = HotKeys(), [0.01 + step / reads_per_s for step in range(int(60 * reads_per_s))]
    due = [round(60 - now_s) for now_s in times if keys.is_due(b"k", 0.0, 60.0, now_s, 0.0)]
    assert (min(due, default=None), max(due, default=0) <= 4) == (due_with_s_left, True)


def test_all_backends_share_the_budget_until_one_blocks():
    assert [reserve_for_others(name, shares) for shares in ({}, {"a": 0.4}) for name in "ab"] == [0, 0, 0, 0.8]


@pytest.mark.parametrize("settings_of_backend", [{}, {"stale_if_error": "1h"}])
def test_setting_the_clock_back_neither_extends_nor_ends_a_life(open_cache, advance, settings_of_backend):
    backend = open_cache(backend=settings_of_backend).backend("a")
    backend.set_many({"short": "old"}, ttl=60), backend.set("long", "old", ttl=600)
    advance(50)
    assert backend.get("short") == "old"
    advance(-40)
    backend.set("later", "old", ttl=60)
    advance(11)
    assert backend.get_many(["short", "long", "later"]) == {"long": "old", "later": "old"}


def test_a_new_worker_learns_from_its_controller_that_the_clock_was_set_back(controller, backend, advance):
    backend.set("k", "old", ttl=60)
    controller.advise(clock_lead_s=_clock.lead() + 61)
    assert backend.get("k") is None
