"""A worker is stopped at each line of a write in turn, by a trace function. Another then uses the pool."""

import itertools
import json
import os
import signal
import subprocess
import sys

import pytest

from robinhood import Cache
from robinhood._stores.base import Outcome
from robinhood._stores.shm import files, merge
from robinhood._stores.shm.format import DUE
from tests.support.clients import never
from tests.support.pools import kill, stop_at


@pytest.mark.parametrize("size_bytes", [100, 4000])
def test_a_delete_beats_a_load_that_is_frozen_while_it_stores(open_pool, size_bytes):
    frozen, other = open_pool(), open_pool()
    for line in itertools.count():
        assert frozen.swap(b"k", b"lease", None, pinned=True) is Outcome.STORED
        if not stop_at(line, lambda: frozen.swap(b"k", bytes(size_bytes), b"lease"), lambda: other.delete(b"k")):
            break
        assert (other.get(b"k"), frozen.get(b"k")) == (None, None)
    assert line > 10


@pytest.mark.parametrize("size_bytes", [100, 4000])
def test_a_killed_write_leaves_the_old_value_or_the_new(open_pool, size_bytes):
    victim, other = open_pool(), open_pool()
    for line in itertools.count():
        assert other.set(b"k", old := b"old %d" % line)
        if not stop_at(line, lambda: victim.set(b"k", bytes(size_bytes)), kill):
            break
        assert other.get(b"k") in (old, bytes(size_bytes))
        assert (other.delete(b"k"), other.get(b"k"), other.store.pool.is_sound()) == (True, None, True)
    assert line > 10


@pytest.mark.parametrize("killed", [True, False])
def test_a_merge_that_is_stopped_loses_no_delete_and_no_other_item(open_pool, monkeypatch, killed):
    monkeypatch.setattr(merge, "_STEP_ITEMS", 3)
    victim, other = open_pool("1MB"), open_pool("1MB")
    keys = other.fill(b"k", 1500, 800)
    pool = other.store.pool
    anchor = pool.anchor._map
    other.count(keys[::2])
    with monkeypatch.context() as patch:
        patch.setattr(merge.Merger, "keep_up", lambda *_: None)
        keys += other.fill(b"last", 9, 800)
    start, fences = pool.data[:], anchor[:]
    victim.set(b"new", b"")
    moved = [
        key
        for key in other.partition().ask(keys)
        if start.find(key + b" ") != pool.data.find(key + b" ") or pool.data[:].count(key + b" ") > 1
    ]
    assert len(moved) > 3

    def meanwhile():
        assert other.partition().ask(moved) == {key: key.ljust(800) for key in moved}
        if killed:
            kill()
        other.delete(*moved[::2])

    for line in itertools.count(step=3):
        pool.data[:], anchor[:] = start, fences
        pool.segments.state[DUE] = 1
        if not stop_at(line, lambda: victim.set(b"new", b""), meanwhile):
            break
        if killed:
            other.delete(*moved[::2])
        other.set(b"more", b"")
        found = other.partition().ask(moved)
        assert found.items() <= {key: key.ljust(800) for key in moved[1::2]}.items()
    assert line > 200


HOLDER = """
import json, os, signal, sys
from robinhood import Cache
cache = Cache(**json.loads(sys.argv[1]))
def stop(_):
    os.kill(os.getpid(), signal.SIGSTOP)
def load(_):
    cache._core.partitions.store.pool.anchor.try_locked(stop, None)
    return "old"
cache.backend("a").get("loading", load)
"""


def test_a_frozen_worker_with_the_lock_and_a_lease_costs_only_writes(open_pool, pool_dir, caplog):
    # Waiting for the lease would outlast the test.
    client = {"timeout": "50ms", "lease": "1h"}
    settings = {"memory": "2MB", "store": "shm", "app": "shop", "runtime_dir": str(pool_dir), "client": client}
    with Cache(**settings) as cache, Cache(**settings) as neighbour:
        backend = cache.backend("a")
        backend.set_many(dict.fromkeys(["kept", "deleted", "set"], "old"))
        backend.set("tagged", "old", tags="t")
        with subprocess.Popen([sys.executable, "-c", HOLDER, json.dumps(settings)]) as holder:
            try:
                os.waitid(os.P_PID, holder.pid, os.WSTOPPED | os.WNOWAIT)
                assert backend.get("loading", lambda _: "new") == "new"
                assert (backend.delete("deleted"), backend.set("set", "new"), backend.add("added", 1)) == (
                    True,
                    False,
                    False,
                )
                cache.invalidate_tag("t")
                backend.delete("loading")
                assert backend.get("kept", never) == "old"
            finally:
                holder.send_signal(signal.SIGCONT)
        assert neighbour.backend("a").get_many(["kept", "deleted", "set", "tagged", "loading"]) == {"kept": "old"}
        assert (backend.set("set", "new"), caplog.text.count("has the lock")) == (True, 1)


def test_a_load_that_cannot_store_its_value_takes_its_lease_away(open_pool):
    loader, holder = open_pool(), open_pool()
    loader.swap(b"k", b"lease", None, pinned=True)
    holder.store.pool.anchor.try_locked(lambda _: loader.swap(b"k", b"value", b"lease"), None)
    assert holder.get(b"k") is None


def test_a_signal_handler_does_not_wait_for_the_lock_that_its_own_thread_has(open_pool, caplog):
    worker = open_pool(timeout="1h")
    worker.set(b"old", b"")
    outcomes = []
    worker.store.pool.anchor.try_locked(lambda _: outcomes.extend([worker.set(b"k", b""), worker.delete(b"old")]), None)
    assert (outcomes, worker.get(b"old"), worker.set(b"k", b""), caplog.text) == ([False, True], None, True, "")


def test_a_forked_child_does_not_take_its_parents_writer_for_one_of_its_own(open_pool, monkeypatch):
    def fork(_):
        monkeypatch.setattr(os, "getpid", lambda: -1)
        files.close_inherited()
        return files.interrupts_a_write()

    anchor = open_pool().store.pool.anchor
    monkeypatch.setattr(files, "_descriptors", set())
    assert (anchor.try_locked(lambda _: files.interrupts_a_write(), None), anchor.try_locked(fork, None)) == (
        True,
        False,
    )
