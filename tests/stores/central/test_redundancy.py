"""Four memcached servers, of which one is lost or late."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest

from robinhood import Cache
from tests.support.cable import Cable
from tests.support.central import Memcacheds
from tests.support.servers import down
from tests.support.waiting import eventually

VALUES = {key: os.urandom(100 if key % 10 else 200_001 + key) for key in range(200)}


@pytest.fixture
def group():
    with Memcacheds(redundancy=True) as servers:
        yield servers


def central_only(group, **more):
    return Cache(memory="8MB", defaults={"local": False}, client={"timeout": "20s"}, **group.settings | more)


def held(group):
    with central_only(group) as cache:
        found = cache.backend("a").get_many(VALUES)
    assert found.items() <= VALUES.items()
    return len(found)


def test_each_server_in_turn_can_be_lost_once_reads_have_refilled_the_one_before(group):
    with central_only(group) as cache:
        assert cache.backend("a").set_many(VALUES, tags="t") == []
    small = {key for key in VALUES if key % 10}
    for number, server in enumerate(group.servers):
        with down(server), central_only(group) as cache:
            found = cache.backend("a").get_many(VALUES)
            assert found.items() <= VALUES.items()
            # A parity chunk is read, and so missed, only when it is needed.
            assert found.keys() >= (small if number else VALUES.keys())
        held(group)


def test_without_redundancy_a_lost_server_costs_its_own_keys_only():
    with Memcacheds() as group:
        with central_only(group) as cache:
            cache.backend("a").set_many(VALUES, tags="t")
        counts = []
        for server in group.servers:
            server.freeze()
            with Cache(memory="8MB", client={"timeout": "1s"}, **group.settings) as cache:
                counts.append(len(cache.backend("a").get_many(VALUES)))
                server.thaw()
        assert sum(len(VALUES) - count for count in counts) == len(VALUES)


def test_large_values_take_at_most_1_4_times_their_size_also_when_they_are_replaced(group):
    with central_only(group) as cache:
        for _ in range(3):
            cache.backend("a").set_many({key: os.urandom(300_000) for key in range(20)})
        assert all(cache.backend("a").touch(key, ttl=1000) for key in range(20))
        assert 1.33 < sum(group.total(b"bytes")) / (20 * 300_000) < 1.4
        assert all(map(cache.backend("a").delete, range(20)))
    assert sum(group.total(b"bytes")) < 300_000


def test_a_read_never_mixes_two_writes(group):
    values, stop = [bytes([number]) * 200_000 for number in range(2)], threading.Event()
    with Cache(
        memory="8MB", client={"timeout": "20s", "compress_above": "1MB"}, defaults={"local": False}, **group.settings
    ) as cache:
        backend = cache.backend("a")

        def write(value):
            while not stop.is_set():
                backend.set("k", value)

        backend.set("k", values[0])
        writers = [threading.Thread(target=write, args=[value]) for value in values]
        [writer.start() for writer in writers]
        try:
            seen = {backend.get("k") for _ in range(300)}
        finally:
            stop.set()
        [writer.join() for writer in writers]
        assert (seen - {None} == set(values), backend.get("k") in values) == (True, True)


def test_a_server_that_is_late_is_not_waited_for(group):
    with ExitStack() as stack:
        cables = [stack.enter_context(closing(Cable(server))) for server in group.servers]
        central = {"memcached": [cable.address for cable in cables], "redundancy": True}
        cache, released = stack.enter_context(central_only(group, central=central)), threading.Event()
        cache.backend("a").set_many(VALUES)
        cables[0].hold = lambda _: released.wait(60)
        found = cache.backend("a").get_many(VALUES)
        errors = cache.stats()["central"].errors
        released.set()
        assert (found == VALUES, errors) == (True, 0)


def test_what_changed_while_a_server_hung_stays_changed_whichever_is_lost_next(group):
    with Cache(memory="8MB", defaults={"local": False}, client={"timeout": "300ms"}, **group.settings) as cache:
        backend, are_all_up = cache.backend("a"), cache._core.partitions.central._servers.are_all_up
        eventually(lambda: not backend.set_many(dict.fromkeys(range(60), 1)))
        group.servers[0].freeze()
        eventually(lambda: not are_all_up())
        backend.delete_many(range(20)), backend.set_many(dict.fromkeys(range(20, 40), 2))
        assert [backend.incr(key) for key in range(40, 60)] == [2] * 20
        group.servers[0].thaw()
        eventually(are_all_up)
    for server in group.servers[::-1]:
        with central_only(group) as cache:
            assert cache.backend("a").get_many(range(60)) == dict.fromkeys(range(20, 60), 2)
        with down(server):
            pass


@pytest.mark.parametrize("use", ["get", "touch", "incr"])
def test_an_app_server_that_still_reaches_the_first_holder_does_not_undo_a_write_to_the_second(group, use):
    with central_only(group) as here, central_only(group) as there:
        mine, theirs = here.backend("a"), there.backend("a")
        mine.set("k", 1)
        first = here._core.partitions.central._servers._holders(mine._state.namer.name("k"))[0].breaker
        # As if it were cut off, and its repair were under way.
        first.up, first.reachable, first._stop_repair = False, False, threading.Event()
        assert mine.set("k", 100)
        with suppress(KeyError):
            getattr(theirs, use)("k")
        assert {mine.get("k"), theirs.get("k")} <= {None, 100, 101}


def test_the_chunks_of_a_replaced_value_read_as_lost(group):
    with central_only(group) as cache:
        backend, servers = cache.backend("a"), cache._core.partitions.central._servers
        backend.set("k", os.urandom(200_000)), backend.get("k")
        (manifest,) = servers._manifests.values()
        backend.set("k", 1)
        assert servers._chunks.read(manifest, 60) is None


def test_locks_and_counters_that_changed_in_an_outage_are_atomic_after_it(group):
    with ExitStack() as stack, ThreadPoolExecutor(4) as threads:
        caches = [stack.enter_context(central_only(group)) for _ in range(4)]
        backends, start = [cache.backend("a") for cache in caches], threading.Barrier(4)
        are_up = [cache._core.partitions.central._servers.are_all_up for cache in caches]
        backends[0].set("k", 1)
        with down(group.servers[0]):
            eventually(lambda: not are_up[0]())
            backends[0].delete_many(range(60)), backends[0].set_many(dict.fromkeys(range(60, 120), 0))
        eventually(lambda: all(is_up() for is_up in are_up))

        def work(backend):
            return [(start.wait(60), backend.add(key, 1), backend.incr(60 + key))[1] for key in range(60)]

        assert list(map(sum, zip(*threads.map(work, backends), strict=True))) == [1] * 60
        assert backends[0].get_many(range(60, 120)) == dict.fromkeys(range(60, 120), 4)
