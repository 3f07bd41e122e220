import itertools
import random
from pathlib import Path

import pytest

from robinhood import Cache
from robinhood._client.keys.store_keys import tag_key
from robinhood._errors import ServiceError
from robinhood._stores.shm import files, resize
from robinhood._units import MB
from tests.support.pools import kill, stop_at


def sizes(pool):
    return [path.stat().st_size for path in Path(pool.store.folder).glob("pool.*")]


@pytest.mark.parametrize("size_mb", [1, 3, 40])
def test_entries_move_while_another_worker_changes_them(open_pool, monkeypatch, size_mb):
    old, new, rng = open_pool("2MB"), open_pool(size_mb * MB), random.Random(1)
    model = {key: key.ljust(200) for key in old.fill(b"k", 1500)} | {b"large": rng.randbytes(50_000)}
    old.set(b"large", model[b"large"])
    keys = list(model)[:-1]

    def interfere():
        for _ in range(5):
            key, data = rng.choice(keys), rng.randbytes(100)
            if rng.random() < 0.5:
                assert old.set(key, data)
                model[key] = data
            else:
                old.delete(key)
                model.pop(key, None)
        return True

    monkeypatch.setattr(resize, "_TURN_S", 0)
    new.store.resize(interfere)
    for worker in (old, new):
        found = worker.partition().ask([*keys, b"large"])
        assert (found == model, len(model) < 1490, sizes(worker)) == (True, True, [size_mb * MB])


def test_a_smaller_pool_keeps_what_was_read(open_pool):
    old, new = open_pool("4MB"), open_pool("1MB")
    keys = old.fill(b"k", 14_000)
    old.count(keys[::20])
    old.count(keys[::20])
    new.store.resize(lambda: True)
    assert new.count(keys[::20]) > 0.9 * len(keys[::20])


@pytest.mark.parametrize(("next_mb", "turns_left"), [(4, True), (2, False), (3, False)])
def test_the_next_controller_carries_a_move_on_or_gives_it_up(open_pool, monkeypatch, next_mb, turns_left):
    monkeypatch.setattr(resize, "_TURN_S", 0)
    old, turns = open_pool("2MB"), itertools.count()
    keys = old.fill(b"k", 1000)
    open_pool("4MB").store.resize(lambda: next(turns) < 400)
    old.delete(*keys[:500])
    assert (sorted(sizes(old)), old.count(keys)) == ([2 * MB, 4 * MB], 500)
    open_pool(next_mb * MB).store.resize(lambda: next(turns) < (700 if turns_left else 9999))
    assert (sizes(old), old.count(keys[:500]), old.count(keys)) == ([next_mb * MB], 0, 500)


@pytest.mark.parametrize("data", [None, b"new"])
def test_a_write_that_is_killed_during_a_move_leaves_no_older_value_in_the_new_pool(open_pool, monkeypatch, data):
    monkeypatch.setattr(resize, "_TURN_S", 0)
    worker, mover = open_pool("1MB"), open_pool("2MB")
    mover.store.resize(lambda: False)
    new = worker.store.pool.successor()
    for line in itertools.count():
        worker.set(b"k", b"old")
        assert new.read([b"k"]) == {b"k": b"old"}
        if not stop_at(line, lambda: worker.set(b"k", data) if data else worker.delete(b"k"), kill):
            break
        assert new.read([b"k"]).get(b"k") in (worker.get(b"k"), None)
        mover.set(b"other", b"")
        assert new.read([b"k"]).get(b"k") == worker.get(b"k")
    assert (line > 10, new.read([b"k"]).get(b"k")) == (True, data)


def test_a_pool_that_is_damaged_during_a_move_is_rebuilt_at_once(open_pool):
    old, new = open_pool("2MB"), open_pool("4MB")

    def damage():
        old.store.pool.data[:8] = bytes(8)
        old.store.maintain()
        return old.set(b"k", b"v")

    new.store.resize(damage)
    assert (new.get(b"k"), sizes(old)) == (b"v", [2 * MB])


def test_without_room_for_both_the_new_pool_starts_empty_or_the_old_stays(open_pool, monkeypatch, caplog):
    old = open_pool("2MB")
    old.set(b"k", b"v")
    monkeypatch.setattr(files, "free_bytes", lambda _: 5 * MB - sum(sizes(old)))
    with pytest.raises(ServiceError, match="cannot reserve 6MB"):
        open_pool("6MB").store.resize(lambda: True)
    assert old.get(b"k") == b"v"
    open_pool("4MB").store.resize(lambda: True)
    assert (sizes(old), old.get(b"k"), "no room for two" in caplog.text) == ([4 * MB], None, True)


def test_a_counter_that_was_evicted_during_a_move_does_not_return_without_its_increment(open_pool, controllerless):
    backend, mover = controllerless.backend("a"), open_pool("4MB")
    mover.store.resize(lambda: False)
    backend.set_many({"counter": 10, "touched": 1, "left alone": 1})
    backend.set("tagged", 10, tags="t")
    index = controllerless._core.partitions.store.pool.index
    for name in [*backend._state.namer.names(["counter", "touched", "left alone"]), tag_key("test", "t")]:
        index.slots[index.claim(index.digest(name))] = 0
    with pytest.raises(KeyError):
        backend.incr("counter")
    assert (backend.touch("touched", ttl=0), backend.touch("tagged", ttl=0)) == (False, False)
    mover.store.resize(lambda: True)
    assert backend.get_many(["counter", "touched", "tagged", "left alone"]) == {"left alone": 1}


@pytest.mark.parametrize("is_moving", [False, True])
def test_touching_an_absent_key_while_the_lock_is_held_invalidates_nothing(open_pool, controllerless, is_moving):
    backend, other = controllerless.backend("a"), open_pool("4MB")
    backend.set("k", 1)
    other.store.resize(lambda: False) if is_moving else None
    anchor, answers = other.store.pool.anchor, []
    fences = anchor.fences.tobytes()
    anchor.try_locked(lambda _: answers.append(backend.touch("absent")), None)
    assert (answers, anchor.fences.tobytes() == fences) == ([False], True)


def test_a_ceiling_for_a_larger_pool_does_not_squeeze_the_present_one(open_pool):
    old, new = open_pool("2MB"), open_pool("8MB")
    keys = old.fill(b"k", 5000)
    new.store.set_limits({"a": (3 * MB / 2, 3 * MB / 2)})
    old.fill(b"more", 200)
    assert old.count(keys) == len(keys)


@pytest.fixture
def controllerless(pool_dir, monkeypatch):
    monkeypatch.setattr("robinhood._client.core.Core._open_link", lambda _: None)
    with Cache(memory="2MB", store="shm", app="test", runtime_dir=str(pool_dir)) as cache:
        yield cache
