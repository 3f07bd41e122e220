import random
from pathlib import Path

import pytest

from robinhood._errors import ServiceError
from robinhood._stores.shm import files, resize
from robinhood._units import MB


def sizes(pool):
    return [path.stat().st_size for path in Path(pool.store.folder).glob("pool.*")]


@pytest.mark.parametrize("size_mb", [1, 3, 40])
def test_entries_move_while_another_worker_changes_them(open_pool, monkeypatch, size_mb):
    old, new, rng = open_pool("2MB"), open_pool(size_mb * MB), random.Random(1)
    model = {key: key.ljust(200) for key in old.fill(b"k", 1500)} | {b"large": rng.randbytes(50_000)}
    old.set(b"large", model[b"large"])
    keys, update = list(model)[:-1], resize.Move._update

    def update_and_interfere(*arguments):
        # During the last pass this worker cannot have the lock, so its writes fail and its deletes are fences.
        key, data = rng.choice(keys), rng.randbytes(100)
        if rng.random() < 0.5 and old.set(key, data):
            model[key] = data
        else:
            old.delete(key)
            model.pop(key, None)
        return update(*arguments)

    monkeypatch.setattr(resize.Move, "_update", update_and_interfere)
    new.store.resize(lambda: True)
    for worker in (old, new):
        found = worker.partition().ask([*keys, b"large"])
        assert found.items() <= model.items()
        # A fence takes the few keys that share it along.
        assert (len(model) - len(found) < 30, len(model) < 1490, sizes(worker)) == (True, True, [size_mb * MB])


def test_a_smaller_pool_keeps_what_was_read(open_pool):
    old, new = open_pool("4MB"), open_pool("1MB")
    keys = old.fill(b"k", 14_000)
    old.count(keys[::20])
    old.count(keys[::20])
    new.store.resize(lambda: True)
    assert new.count(keys[::20]) > 0.9 * len(keys[::20])


def test_a_move_that_is_given_up_leaves_the_old_pool(open_pool):
    old, new = open_pool("2MB"), open_pool("4MB")
    keys = old.fill(b"k", 1000)
    new.store.resize(lambda: False)
    assert (sizes(old), new.count(keys)) == ([2 * MB], 1000)


def test_without_room_for_both_the_new_pool_starts_empty_or_the_old_stays(open_pool, monkeypatch, caplog):
    old = open_pool("2MB")
    old.set(b"k", b"v")
    monkeypatch.setattr(files, "free_bytes", lambda _: 5 * MB - sum(sizes(old)))
    with pytest.raises(ServiceError, match="cannot reserve 6MB"):
        open_pool("6MB").store.resize(lambda: True)
    assert old.get(b"k") == b"v"
    open_pool("4MB").store.resize(lambda: True)
    assert (sizes(old), old.get(b"k"), "no room for two" in caplog.text) == ([4 * MB], None, True)
