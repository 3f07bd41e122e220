import itertools
import random
from zlib import crc32

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood import Cache, _native
from robinhood._stores.base import Outcome, Write, run_sync
from robinhood._stores.shm.format import ID_MASK, MAX_SEGMENTS
from robinhood._stores.shm.partition import EVERYTHING
from robinhood._units import KB, MB
from tests.support.pools import Handle, pool_folder

STEPS = st.tuples(
    st.sampled_from(["set", "swap", "add", "delete", "fence", "wrong swap"]),
    st.sampled_from([b"a", b"b", b"c" * 200]),
    st.sampled_from([0, 1, 30, 900, 5000]),
    st.booleans(),
)


@given(st.lists(STEPS, max_size=40))
def test_the_accelerator_and_the_reference_share_a_pool_that_behaves_as_a_dict(steps):
    with pool_folder() as folder, pytest.MonkeyPatch.context() as patch:
        workers, model = [Handle(folder, "1MB")], {}
        patch.setattr(_native, "speedups", None)
        workers.append(Handle(folder, "1MB"))
        for number, (action, key, size_bytes, which) in enumerate(steps):
            worker, data, old = workers[which], random.Random(number).randbytes(size_bytes), model.get(key)
            if action in ("delete", "fence"):
                worker.delete(key) if action == "delete" else worker.store.fence([crc32(key)])
                model.pop(key, None)
            elif action == "set":
                assert worker.set(key, data)
                model[key] = data
            else:
                expected = {"swap": old and old[:40], "add": None, "wrong swap": (old or b"")[:40] + b"wrong"}[action]
                holds = action == "swap" or (action == "add" and old is None)
                assert worker.swap(key, data, expected) == (Outcome.STORED if holds else Outcome.CONFLICT)
                model |= {key: data} if holds else {}
            assert [each.partition().ask([b"a", b"b", b"c" * 200]) for each in workers] == [model, model]


def test_under_churn_a_key_has_its_last_value_or_none(open_pool):
    workers, rng, model, hits = [open_pool("1MB"), open_pool("1MB")], random.Random(1), {}, 0
    for step in range(12_000):
        worker, key = rng.choice(workers), b"%d" % (3000 * rng.random() ** 3)
        if rng.random() < 0.5:
            data = worker.get(key)
            assert data in (None, model.get(key))
            hits += data is not None
        elif rng.random() < 0.1:
            worker.delete(key)
            model.pop(key, None)
        else:
            model[key] = (b"%d" % step).ljust(rng.choice((10, 300, 800, 4000)))
            assert worker.set(key, model[key], rng.choice((60, 6000)), rng.choice("abc"))
    assert 1500 < hits < 5000


def test_a_value_may_be_larger_than_a_segment_up_to_a_quarter_of_the_pool(pool):
    large = random.Random(1).randbytes(500 * KB)
    assert (pool.set(b"k", large), pool.get(b"k") == large) == (True, True)
    writes = [Write(b"x", b"1", 60), Write(b"k", large * 2, 60), Write(b"y", b"2", 60)]
    assert run_sync(pool.partition().set(writes)) == [Outcome.STORED, Outcome.FAILED, Outcome.STORED]


def test_a_value_that_has_lost_a_piece_is_absent_for_readers_and_writers_alike(pool):
    pool.set(b"k", bytes(100 * KB))
    pool.store.pool.segments.free(2)
    assert (pool.get(b"k"), pool.swap(b"k", b"new", None)) == (None, Outcome.STORED)


def test_a_value_in_pieces_is_swapped_by_how_it_begins(pool):
    pool.set(b"k", old := b"old".ljust(100 * KB))
    outcomes = [pool.swap(b"k", b"new", expected) for expected in (None, b"other", old, old)]
    assert outcomes == [Outcome.CONFLICT, Outcome.CONFLICT, Outcome.STORED, Outcome.CONFLICT]


def test_a_large_batch_is_written_and_deleted_whole(pool):
    keys = [b"%d" % number for number in range(1000)]
    assert set(run_sync(pool.partition().set([Write(key, key, 60) for key in keys]))) == {Outcome.STORED}
    pool.delete(*keys[:900])
    assert pool.partition().ask(keys) == {key: key for key in keys[900:]}
    pool.delete(EVERYTHING)
    assert pool.count(keys) == 0


def test_a_deleted_value_stays_deleted_when_its_segments_stamp_comes_round(pool):
    segments = pool.store.pool.segments
    pool.set(b"k", b"first")
    for _ in range((ID_MASK + 1) // MAX_SEGMENTS - 1):
        segments.free(0)
    # The stale slot now has the segment's id again, and leads to where the next item goes.
    pool.set(b"k", b"second")
    pool.set(b"k", b"third")
    assert pool.get(b"k") == b"third"
    pool.delete(b"k")
    assert pool.get(b"k") is None


def test_keys_with_one_bucket_and_tag_are_kept_apart(open_pool):
    pool, seen = open_pool("1MB"), {}
    for key in (b"%d" % number for number in itertools.count()):
        digest = pool.store.pool.index.digest(key)
        home = int.from_bytes(digest[:4], "little") * pool.store.pool.shape.buckets >> 32, digest[4:6]
        if (twin := seen.setdefault(home, key)) != key:
            break
    assert (pool.set(key, b"one"), pool.set(twin, b"other"), pool.get(key)) == (True, True, b"one")
    pool.delete(key)
    assert (pool.get(key), pool.get(twin)) == (None, b"other")


def test_a_process_invalidates_tags_of_backends_that_it_has_never_used(pool_dir):
    settings = {"memory": 2 * MB, "store": "shm", "app": "shop", "runtime_dir": str(pool_dir)}
    with Cache(**settings) as worker, Cache(**settings) as command, Cache(**settings | {"app": "other"}) as other:
        for cache in (worker, other):
            cache.backend("a").set("k", 1, tags="t")
        command.invalidate_tag("t")
        assert (worker.backend("a").get("k"), other.backend("a").get("k")) == (None, 1)
