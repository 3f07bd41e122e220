import math
import os
import threading
from datetime import timedelta

import pytest

from robinhood import Cache, ConfigError, Stats, UnstableKeyError
from tests.support.clients import Loader, doubles, never

ODD_KEYS = [
    *("", " ", "a b", "x\r\nflush_all\r\n", "é😀", "\ud800", "\x7f", "k" * 200, "k" * 201, "k" * 5000, "k" * 5001),
    *(1, "1", b"1", True, 1.0, (1,), [1], "i1", None, -1, 10**5000, {"a": 1}, ("a", "b"), ("a,b",)),
]


def test_a_miss_is_loaded_once_and_then_hits(cache, backend):
    load = Loader()
    assert [backend.get(7, load), backend.get(7, load), backend.get(7)] == ["loaded 7"] * 3
    assert (backend.get(8), backend.get(8, default=0), cache.backend("c").get(7)) == (None, 0, None)
    assert cache.stats()["a"] == Stats(hits=2, misses=3, loads=1)


def test_every_key_works_and_stays_its_own(cache, backend):
    for number, key in enumerate(ODD_KEYS):
        assert backend.get(key, lambda _, number=number: number) == number
    assert [backend.get(key, never) for key in ODD_KEYS] == list(range(len(ODD_KEYS)))
    texts = {key: number for number, key in enumerate(ODD_KEYS) if isinstance(key, str)}
    assert backend.get_many(texts, never) == texts
    assert cache.stats()["a"].errors == 0


def test_falsy_values_are_cached(backend):
    for key, value in enumerate([None, False, 0, b"", "", [], b"\r\nEND\r\n"]):
        backend.get(key, Loader(value))
        again = backend.get(key, never, default="default")
        assert (again, type(again)) == (value, type(value))


def test_changing_a_returned_value_does_not_change_the_cache(backend):
    backend.get("k", lambda _: [1]).append(2)
    backend.get("k", never).append(3)
    assert backend.get("k", never) == [1]


def test_a_ttl_means_what_it_says(cache, backend, advance):
    ttls = {"zero": 0, "past": -3, "short": 100.5, "text": "2m", "span": timedelta(hours=1), "month": 31 * 86400}
    for key, ttl in (ttls | {"huge": 1e300, "ever": math.inf}).items():
        assert backend.get(key, lambda _: 1, ttl=ttl) == 1
        assert backend.set(key.upper(), 1, ttl=ttl)
    left = ["short", "text", "span", "month", "huge", "ever"]
    for step_s in (0, 101, 20, 3600, 31 * 86400):
        advance(step_s)
        for spell in (str.lower, str.upper):
            assert list(backend.get_many(map(spell, [*ttls, "huge", "ever"]))) == list(map(spell, left))
        left.pop(0)
    assert cache.stats()["a"].errors == 0


def test_a_backend_has_a_default_ttl_and_jitter_only_shortens_it(open_cache, advance):
    backend = open_cache(backend={"ttl": "1000s", "jitter": "50%"}).backend("a")
    backend.set_many(dict.fromkeys(range(100), 1))
    backend.set("ever", 1, ttl=math.inf)
    counts = []
    for step_s in (400, 350, 251):
        advance(step_s)
        counts.append(len(backend.get_many(range(100))))
    assert (counts[0], 15 < counts[1] < 85, counts[2], backend.get("ever")) == (100, True, 0, 1)


def test_setting_with_no_ttl_left_removes_the_old_value(backend):
    backend.set("k", "old")
    backend.set("k", "new", ttl=0)
    assert backend.get("k") is None


@pytest.mark.parametrize("value", [threading.Lock(), os.urandom(3 * 2**20)], ids=["unpicklable", "large"])
def test_a_value_that_cannot_be_stored_is_returned_and_counted(open_cache, store, value):
    cache = open_cache(memory="2MB", client={"max_value": "2MB"} if store == "redis" else {})
    backend = cache.backend("a")
    assert backend.get("k", Loader(value)) is value
    assert backend.get("k", Loader("old")) == "old"
    assert backend.set_many({"before": 1, "k": value, "after": 2}) == ["k"]
    assert backend.get_many(["before", "k", "after"]) == {"before": 1, "after": 2}
    assert not backend.add("k", value)
    assert cache.stats()["a"].errors == 3


def test_batches_of_any_size(backend):
    for size in (1, 3, 2500):
        load = Loader(doubles)
        keys = [*range(size, 0, -1), 1]
        assert list(backend.get_many(iter(keys), load).items()) == list(doubles(keys).items())
        assert len(load.calls) == 1
    assert load.calls == [list(range(2500, 3, -1))]
    backend.delete_many(range(2, 2501))
    assert backend.get_many(range(2501)) == {1: 2}


def test_an_empty_batch_does_no_io(cache, backend):
    backend._state.partition = None
    assert backend.get_many([], never) == {}
    assert (cache.gather(), cache.gather(backend.query([], never))) == ([], [{}])
    assert (backend.set_many({}), backend.delete_many([])) == ([], None)


def test_large_replies_arrive_whole(backend):
    values = {key: os.urandom(300_000) + b"\r\nEND\r\n" for key in range(8)}
    assert backend.set_many(values) == []
    assert backend.get_many(values, never) == values


def test_keys_that_the_loader_leaves_out_are_left_out_and_extras_ignored(backend):
    assert backend.get_many([1, 2], lambda _: {1: "one", 3: "three"}) == {1: "one"}
    assert backend.get_many([1, 2, 3], doubles) == {1: "one", 2: 4, 3: 6}


def test_add_touch_incr_and_delete(backend, advance):
    assert (backend.add("n", 1, ttl=100), backend.add("n", 5), backend.incr("n"), backend.incr("n", -5)) == (
        1,
        0,
        2,
        -3,
    )
    assert (backend.touch("n", ttl=500), backend.touch("absent")) == (True, False)
    advance(200)
    assert backend.incr("n") == -2
    advance(301)
    with pytest.raises(KeyError):
        backend.incr("n")
    assert (backend.touch("n"), backend.add("n", 9), backend.delete("n"), backend.delete("n")) == (0, 1, 1, 0)


def test_incr_and_add_are_atomic(backend, threads):
    assert sum(threads.map(lambda _: backend.add("n", 0), range(8))) == 1
    assert sorted(threads.map(lambda _: backend.incr("n"), range(40))) == list(range(1, 41))


def test_32_threads_each_get_their_own_keys_values(cache, threads):
    def work(seed):
        backend = cache.backend("abc"[seed % 3])
        for step in range(12):
            key = (seed * 7 + step) % 40
            assert backend.get(key, lambda key: key * 2) == key * 2
            assert backend.get_many([key + 1, key], doubles) == doubles([key + 1, key])
            if step % 4 == 0:
                backend.delete(key)

    list(threads.map(work, range(32)))
    assert not any(stats.errors for stats in cache.stats().values())


def test_a_closed_cache_opens_again(cache, backend):
    backend.set("k", 1)
    cache.close()
    cache.close()
    assert backend.get("k", never) == 1


def test_mistakes_are_named(cache, backend, store):
    for ttl in ("soon", math.nan, True, [1]):
        with pytest.raises(ConfigError, match="ttl: expected a duration"):
            backend.get("k", never, ttl=ttl)
    with pytest.raises(UnstableKeyError, match="the key has no stable form: an instance of object"):
        backend.get(object(), never)
    with pytest.raises(TypeError, match="put it in a list"):
        backend.get_many("abc", never)
    with pytest.raises(TypeError, match="default="):
        backend.get("k", 0)
    with pytest.raises(TypeError, match="must return a dict"):
        backend.get_many([1], lambda keys: keys)
    with pytest.raises(TypeError, match="gather takes"):
        cache.gather([backend.query([1])])
    with pytest.raises(ConfigError, match="printable"):
        cache.backend("")
    if store in ("memory", "shm"):
        assert cache.backend("aa").set(1, 1)
    else:
        with pytest.raises(ConfigError, match="did you mean 'a'"):
            cache.backend("aa")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"memory": "lots"}, "Cache: memory: expected a size"),
        ({"client": {"serialiser": "json"}}, "client.serialiser: unknown key; did you mean 'serializer'"),
        ({"client": {"secret": ""}}, "client.secret"),
        ({"client": {"timeout": 0}}, "timeout: must be from 1ms"),
        ({"backends": {"a": {"min_memory": "9MB"}}}, "9MB"),
        ({"store": "redis"}, "needs a table for each backend"),
        ({"store": "redis", "backends": {"a": {}}}, "backends.a: give it an address"),
    ],
)
def test_bad_settings_are_refused_when_the_cache_is_made(settings, message):
    with pytest.raises(ConfigError, match=message):
        Cache(**{"memory": "8MB"} | settings)
