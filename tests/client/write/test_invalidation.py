import threading
import time

import pytest

from tests.support.clients import Loader, doubles, never

INVALIDATIONS = {
    "delete": lambda cache: cache.backend("a").delete("k"),
    "set": lambda cache: cache.backend("a").set("k", "new"),
    "tag": lambda cache: cache.invalidate_tag("t"),
    "clear": lambda cache: cache.backend("a").clear(),
}


@pytest.mark.parametrize("how", INVALIDATIONS)
def test_a_load_that_was_overtaken_is_neither_stored_nor_shared(open_cache, store, threads, how):
    cache = open_cache()
    writer = cache if store == "memory" else open_cache()
    backend, old = cache.backend("a"), Loader("old", gated=True)
    overtaken = threads.submit(backend.get, "k", old, tags="t")
    old.wait_until_called()
    INVALIDATIONS[how](writer)
    assert backend.get("k", Loader("new"), tags="t") == "new"
    old.open()
    assert (overtaken.result(), backend.get("k", never)) == ("old", "new")


@pytest.mark.parametrize("how", ["delete", "tag", "clear"])
def test_a_load_that_was_overtaken_leaves_a_miss(cache, backend, how):
    def load(_):
        INVALIDATIONS[how](cache)
        return "old"

    assert (backend.get("k", load, tags=["t"]), backend.get("k")) == ("old", None)


def test_a_tag_reaches_every_backend_and_no_other_entry(cache):
    a, b, c = map(cache.backend, "abc")
    a.set(1, "x", tags=["red", "big"])
    a.set(2, "x", tags="big")
    b.get_many([1, 2], doubles, tags=lambda key: ["red"] if key == 1 else [])
    c.add(1, "x", tags="red")
    assert [list(backend.get_many([1, 2])) for backend in (a, b, c)] == [[1, 2], [1, 2], [1]]
    cache.invalidate_tag("red")
    a.set(3, "x", tags="red")
    assert [list(backend.get_many([1, 2, 3])) for backend in (a, b, c)] == [[2, 3], [2], []]


def test_clear_spares_a_backend_in_the_same_partition(cache):
    a, c = cache.backend("a"), cache.backend("c")
    a.set(1, "a")
    c.set(1, "c")
    a.clear()
    a.set(2, "a")
    assert (a.get_many([1, 2]), c.get(1), a.delete(1)) == ({2: "a"}, "c", False)


@pytest.mark.parametrize("store", ["memory"])
def test_evicting_a_tags_token_never_brings_an_entry_back(open_cache):
    cache = open_cache(memory="64KB", eviction="lru")
    backend = cache.backend("a")
    for round_ in range(150):
        backend.set("k", round_, tags="t")
        cache.invalidate_tag("t")
        backend.set_many(dict.fromkeys(range(round_), 0), tags=lambda key: [f"t{key}", "t"][: 1 + key % 2])
        assert backend.get("k") is None


def test_no_read_is_older_than_the_last_finished_invalidation(open_cache, store, threads):
    workers = [open_cache()] * 2 if store == "memory" else [open_cache(), open_cache()]
    written, invalidated, done = [0], [0], threading.Event()

    def load(_):
        version = written[0]
        time.sleep(0.001)
        return version

    def read(cache):
        while not done.wait(0.0002):
            oldest = invalidated[0]
            assert cache.backend("a").get("k", load, tags="t") >= oldest

    readers = [threads.submit(read, cache) for cache in workers * 2]
    for version in range(1, 61):
        written[0] = version
        INVALIDATIONS[("delete", "tag", "clear")[version % 3]](workers[version % 2])
        invalidated[0] = version
        time.sleep(version % 4 / 1000)
    done.set()
    assert [reader.result() for reader in readers] == [None] * 4
