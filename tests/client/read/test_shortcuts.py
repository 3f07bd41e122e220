"""Plain hits and misses take shortcuts on some stores. They must end as the long way does."""

import pytest

from tests.support.clients import Loader, doubles, never


class Unreadable:
    def __reduce__(self):
        return int, ("not a number",)


@pytest.mark.parametrize("change", ["expiry", "clear", "delete", "unreadable", "tag"])
def test_a_batch_with_one_entry_that_is_no_hit_loads_it_and_counts_each_key_once(cache, backend, advance, change):
    backend.get_many([1, 2, 3], doubles, ttl=1000)
    backend.set(2, Unreadable() if change == "unreadable" else "old", ttl=10, tags=["t"] * (change == "tag"))
    actions = {
        "expiry": lambda: advance(11),
        "clear": backend.clear,
        "delete": lambda: backend.delete(2),
        "unreadable": lambda: None,
        "tag": lambda: cache.invalidate_tag("t"),
    }
    actions[change]()
    assert cache.gather(backend.query([1, 2, 3], doubles)) == [{1: 2, 2: 4, 3: 6}]
    assert backend.get_many([3, 2, 1], never) == {1: 2, 2: 4, 3: 6}
    stats = cache.stats()["a"]
    assert (stats.hits, stats.misses) == ((3, 6) if change == "clear" else (5, 4))


def test_a_batch_does_not_take_an_entry_of_an_older_generation_for_one_of_the_present(backend):
    backend.set("old", 1)
    backend.clear()
    backend.set("new", 2)
    assert backend.get_many(["new", "old"]) == backend.get_many(["old", "new"]) == {"new": 2}


def test_a_decorated_hit_ends_with_its_ttl_its_backend_and_its_key(cache, backend, advance):
    load = Loader()
    function = cache.cached("a", ttl=10, name="f")(lambda number: load(number))
    for calls, change in enumerate([lambda: advance(11), backend.clear, lambda: function.invalidate(1), list], 1):
        assert (function(1), function(number=1), function(1), len(load.calls)) == ("loaded 1",) * 3 + (calls,)
        change()
    assert (function(True), function("1")) == ("loaded True", "loaded 1")
    assert load.calls[4:] == [True, "1"]


@pytest.mark.parametrize("outcome", ["deleted", "replaced", "raises", "cannot be stored"])
def test_a_miss_that_stores_nothing_leaves_no_lease(backend, outcome):
    def load(key):
        if outcome == "raises":
            raise KeyError(key)
        if outcome == "cannot be stored":
            return lambda: None
        backend.delete(key) if outcome == "deleted" else backend.set(key, "next")
        return "overtaken"

    backend.set("other", 1)
    if outcome == "raises":
        with pytest.raises(KeyError):
            backend.get("k", load)
    else:
        assert backend.get("k", load)
    state = backend._state
    held = state.blocking_partition.answer(state.blocking_partition.ask([state.namer.name("k")]))
    assert (bool(held), backend.get("k", lambda _: "next")) == (outcome == "replaced", "next")
