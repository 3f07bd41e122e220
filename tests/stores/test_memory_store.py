import os
import subprocess
import sys
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._eviction import EVICTIONS
from robinhood._stores.base import Outcome, Write, run_sync
from robinhood._stores.memory import ENTRY_OVERHEAD_BYTES, MemoryStore

KEYS = [bytes([letter]) for letter in b"abcdefgh"]
STEPS = st.lists(st.tuples(st.sampled_from(["set", "delete", "resize"]), st.sampled_from(KEYS), st.integers(0, 3000)))


@pytest.mark.parametrize("eviction", EVICTIONS)
@given(STEPS)
def test_a_partition_holds_the_last_values_within_its_limit(eviction, steps):
    store, last = MemoryStore(eviction), {}
    store.resize("p", 3000)
    partition = store.partition("p")
    for action, key, size in steps:
        if action == "resize":
            store.resize("p", size)
        else:
            last[key] = b"x" * (size // 4) if action == "set" else None
            run_sync(partition.set([Write(key, last[key], 600)]))
        found, (limit_bytes, used_bytes) = partition.ask(KEYS), store.sizes()["p"]
        assert found.items() <= last.items()
        assert sum(1 + len(data) + ENTRY_OVERHEAD_BYTES for data in found.values()) == used_bytes <= limit_bytes


def test_pinned_writes_are_free_and_expired_entries_give_their_memory_back():
    store = MemoryStore()
    partition = store.partition("p")
    outcomes = run_sync(partition.set([Write(b"a", b"1", 600, pinned=True), Write(b"b", b"1", 600)]))
    assert (outcomes, store.sizes()) == ([Outcome.STORED, Outcome.FAILED], {})
    store.resize("p", 1000)
    run_sync(partition.set([Write(b"b", b"1", 0)]))
    assert (partition.ask([b"a", b"b"]), store.sizes()) == ({b"a": b"1"}, {"p": (1000, 0)})


@pytest.mark.parametrize("eviction", EVICTIONS)
def test_expired_entries_that_nobody_reads_are_freed_and_live_ones_stay(eviction, monkeypatch):
    store, lasting = MemoryStore(eviction), [b"lasting%d" % number for number in range(100)]
    store.resize("p", 10**7)
    partition = store.partition("p")
    run_sync(partition.set([Write(key, b"1", 10**9) for key in lasting]))
    for second in range(10_000):
        monkeypatch.setattr("robinhood._stores.memory.monotonic", lambda now_s=second: now_s)
        run_sync(partition.set([Write(b"%d" % second, b"1", 900)]))
    assert store.sizes()["p"][1] < 1.4 * 1000 * ENTRY_OVERHEAD_BYTES
    assert len(partition.ask(lasting + [b"%d" % second for second in range(9100, 10_000)])) == 1000


def test_a_shrunken_partition_keeps_no_evicted_keys():
    store, key = MemoryStore("lru"), os.urandom(20)
    store.resize("p", 10**7)
    run_sync(store.partition("p").set([Write(b"%d" % number, b"1", 600) for number in range(1000)]))
    alone = sys.getrefcount(key)
    run_sync(store.partition("p").set([Write(key, b"1", 600)]))
    run_sync(store.partition("p").set([Write(b"0", b"1", 600)] * 251))
    store.resize("p", 1000)
    assert sys.getrefcount(key) == alone


@pytest.mark.parametrize("eviction", EVICTIONS)
def test_the_charge_is_close_to_the_memory_really_used(eviction):
    store = MemoryStore(eviction)
    store.resize("p", 10**6)
    tracemalloc.start()
    try:
        for _ in range(60):
            run_sync(store.partition("p").set([Write(os.urandom(20), os.urandom(200), 600) for _ in range(100)]))
        traced_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 0.7 < traced_bytes / 10**6 < 1.4


CHURN = """
import os, psutil, threading
from robinhood import Cache
backend, blob = Cache(memory="32MB", client={"compress_above": "1MB"}).backend("a"), os.urandom(100_000)
backend.set("warm", 1)
before, turn = psutil.Process().memory_info().rss, threading.Barrier(5)
def write(thread):
    for active in range(4):
        for key in range(1500 if active == thread else 0):
            backend.set((thread, key), blob[key:])
            backend.get((thread, key)), backend.get((thread, key))
        turn.wait()
    turn.wait(), turn.wait()
for thread in range(4):
    threading.Thread(target=write, args=[thread]).start()
for _ in range(5):
    turn.wait()
print((psutil.Process().memory_info().rss - before) / 2**20)
turn.wait()
"""


def test_memory_that_one_thread_frees_is_not_kept_from_the_others():
    assert float(subprocess.check_output([sys.executable, "-c", CHURN])) < 2 * 32
