"""Central servers that stop, hang, fail over, evict or forget."""

import asyncio
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from robinhood import AsyncCache, Cache
from robinhood._stores import breaker
from robinhood._stores.central.breakers import GRACE_S
from tests.support import servers
from tests.support.cable import Cable
from tests.support.central import KINDS
from tests.support.clients import Loader, doubles, never
from tests.support.servers import command, down, frozen
from tests.support.waiting import eventually

QUICK = {"timeout": "300ms"}


def on(*kinds, store="shm", mode="sync"):
    return pytest.mark.parametrize("set_up", [(kind, store, mode) for kind in kinds], ids=kinds)


@pytest.fixture
def central(set_up):
    with KINDS[set_up[0]]() as group:
        yield group


def in_use(*caches):
    """Waits until each has the use of the central cache, and has had it for long enough to have paid its debts."""

    def works(cache):
        keys = dict.fromkeys(os.urandom(8).hex() for _ in range(30))
        return not cache.backend("state").set_many(keys) and cache.backend("state").get_many(keys) == keys

    eventually(lambda: all(map(works, caches)), timeout_s=90)


@pytest.mark.parametrize(
    "set_up", [("redis", "shm", "sync"), ("cluster", "memory", "async"), ("redundant", "memory", "sync")], ids=str
)
def test_while_it_hangs_the_local_cache_works_and_afterwards_no_old_value_is_back(app_server, central):
    here, there = app_server(client=QUICK), app_server(client=QUICK)
    in_use(here, there)
    here.backend("a").set_many({"deleted": 1, "replaced": 1, "kept": 1, "counter": 1})
    here.backend("a").set("tagged", 1, tags="t")
    here.backend("state").set("session", 1)
    with frozen(*central.primaries()):
        backend, load = here.backend("a"), Loader()
        assert [backend.get("new", load) for _ in range(100)] == ["loaded new"] * 100
        backend.delete("deleted"), here.invalidate_tag("t"), here.backend("state").delete("session")
        assert (backend.set("replaced", 2), backend.get("replaced"), backend.add("lock", 1)) == (True, 2, False)
        with pytest.raises(KeyError):
            backend.incr("counter")
        assert (len(load.calls), here.backend("state").set("k", 1)) == (1, False)
        time.sleep(1)
    keys = ["deleted", "replaced", "tagged", "kept"]

    def held():
        found = there.backend("a").get_many(keys) | there.backend("state").get_many(["session"])
        assert found.keys() <= {"kept"}
        return found

    eventually(held)


@on("redis")
def test_an_app_server_that_was_cut_off_has_the_others_drop_what_they_copied_meanwhile(app_server, central):
    with closing(Cable(central.server)) as cable, servers.redis() as stream:
        notices = {"redis": f"redis://{stream.address}"}
        here = app_server(client=QUICK, central={"redis": f"redis://{cable.address}/2"}, invalidation=notices)
        there = app_server(invalidation=notices)
        there.backend("a").set("k", "old")
        cable.cut = True
        here.backend("a").delete("k")
        time.sleep(0.2)
        assert there.backend("a").get("k") == "old"
        cable.cut = False
        eventually(lambda: there.backend("a").get("k") is None)


@on("redis", "redundant")
def test_too_many_deletes_during_an_outage_drop_everything_on_that_server(app_server, central, monkeypatch):
    monkeypatch.setattr(breaker, "MAX_OWED_KEYS", 10)
    cache = app_server(client=QUICK)
    in_use(cache)
    cache.backend("a").set_many(doubles(range(100)))
    with frozen(central.primaries()[0]):
        eventually(lambda: cache.backend("state").delete_many(range(30)) or cache.stats()["central"].errors)
        cache.backend("a").delete_many(range(80))
    in_use(cache)
    time.sleep(2 * GRACE_S)
    kept = doubles(range(80, 100)) if "invalidation" in central.settings else {}
    assert app_server().backend("a").get_many(range(100)) == kept


@on("redis")
def test_a_restart_from_a_snapshot_brings_nothing_back(app_server, central):
    cache = app_server(client=QUICK)
    in_use(cache)
    cache.backend("a").set("k", "old")
    command(central.server, "SAVE")
    cache.backend("a").delete("k")
    cache.close()
    with down(central.server):
        pass
    newcomer = app_server()
    assert (newcomer.backend("a").get("k"), newcomer.backend("a").add("k", "new")) == (None, True)


@on("sentinel")
def test_a_failover_to_a_replica_that_missed_a_delete_brings_nothing_back(app_server, central, caught_up):
    here, there = app_server(client=QUICK), app_server(client=QUICK)
    in_use(here, there)
    central.wait_until_it_can_fail_over()
    (primary,), replica = central.primaries(), central.replica()
    writer = app_server(client={"timeout": "20s"})
    assert writer.backend("state").set("session", "logged in")
    eventually(lambda: [key for key in command(replica, "KEYS", "*ssession") if command(replica, "TTL", key) > 3600])
    command(primary, "ACL", "SETUSER", "default", "-psync", "-sync")
    command(primary, "CLIENT", "KILL", "TYPE", "replica")
    assert writer.backend("state").delete("session")
    # If it saw the failover it would delete the key again.
    writer.close()
    primary.kill()
    eventually(lambda: central.primaries() == [replica], timeout_s=90)
    newcomer = app_server()
    assert (len(command(replica, "KEYS", "*ssession")), newcomer.backend("state").get("session")) == (1, None)
    in_use(here, there)
    assert caught_up(here, there)


@on("sentinel")
def test_the_cache_outlasts_its_sentinels(app_server, central):
    cache = app_server()
    cache.backend("state").set("k", 1)
    for sentinel in central.sentinels:
        sentinel.kill()
    time.sleep(0.6)
    assert cache.backend("state").get("k") == 1


@on("cluster")
def test_a_slot_that_is_being_moved_is_followed(app_server, central):
    state, (source, target, _) = app_server().backend("state"), central.servers
    state.set_many(doubles(range(40)))
    stored = next(key for key in command(source, "KEYS", "robinhood:1:*") if not key.endswith(b"!"))
    key, slot = int(stored[25:]), command(source, "CLUSTER", "KEYSLOT", stored)
    ids = [command(server, "CLUSTER", "MYID") for server in (source, target)]
    command(target, "CLUSTER", "SETSLOT", slot, "IMPORTING", ids[0])
    command(source, "CLUSTER", "SETSLOT", slot, "MIGRATING", ids[1])
    command(source, "MIGRATE", "127.0.0.1", target.port, stored, 0, 5000)
    assert (state.set(key, "while it moves"), state.get(key)) == (True, "while it moves")
    for server in (target, source):
        command(server, "CLUSTER", "SETSLOT", slot, "NODE", ids[1])
    assert (state.delete(key), state.get(key), state.add(key, 1)) == (True, None, True)


@on("redis", "memcached")
def test_after_it_is_emptied_deletes_still_reach_the_copies(app_server, central):
    here, there = app_server(), app_server()
    there.backend("a").get_many([1, 2], doubles, tags=lambda key: f"t{key}")
    central.empty()
    here.backend("a").delete(1), here.invalidate_tag("t2")
    eventually(lambda: there.backend("a").get_many([1, 2]) == {})
    assert (here.backend("a").set(3, "new"), there.backend("a").get(3)) == (True, "new")


@on("redis")
@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-random", "volatile-lru", "noeviction"])
def test_a_full_redis_gives_no_old_value_and_values_are_still_cached(app_server, central, caught_up, policy):
    here, there = app_server(), app_server()
    limit_bytes = command(central.server, "INFO")["used_memory"] + 1_000_000
    command(central.server, "SECRET-CONFIG", "SET", "maxmemory", limit_bytes, "maxmemory-policy", policy)
    for version in range(2):
        here.backend("a").set_many({key: (version, os.urandom(5000)) for key in range(400)}, tags="t")
        caught_up(here, there)
        # A full Redis may not have kept the mark that `caught_up` waits for.
        eventually(lambda at=version: {value[0] for value in there.backend("a").get_many(range(400)).values()} <= {at})
    there.backend("b").get("k", Loader())
    assert eventually(lambda: there.backend("b").get("k", Loader("again")) == there.backend("b").get("k"))


@on("memcached", store="memory")
def test_a_value_that_is_too_large_for_the_central_cache_is_kept_locally(app_server):
    backend, value = app_server().backend("a"), os.urandom(1_500_000)
    backend.get("loaded", Loader(value))
    assert (backend.set("set", value), backend.get_many(["loaded", "set"], never)["set"] == value) == (True, True)


@on("redis")
def test_a_cancelled_set_neither_lands_after_the_next_delete_nor_stops_other_calls(central):
    async def run(cache):
        for number in range(40):
            task = asyncio.create_task(cache.backend("a").set(number, "value"))
            await asyncio.sleep(number * 0.00005)
            task.cancel()
            await asyncio.wait([task])
            await cache.backend("a").delete(number)
            assert await cache.backend("a").add(("lock", number), 1)
        found = await cache.backend("a").get_many(range(40))
        await cache.close()
        return found

    assert asyncio.run(run(AsyncCache(memory="8MB", client={"timeout": "20s"}, **central.settings))) == {}


@on("redis", "redundant")
def test_a_forked_child_has_connections_and_threads_of_its_own(app_server):
    cache = app_server()
    cache.backend("state").set("count", 0)
    if (child := os.fork()) == 0:
        try:
            [cache.backend("state").incr("count") for _ in range(50)]
        finally:
            os._exit(0)
    [cache.backend("state").incr("count") for _ in range(50)]
    os.waitpid(child, 0)
    assert cache.backend("state").get("count") == 100


@on("redis")
def test_connections_that_were_closed_during_a_load_are_no_outage(app_server, central, monkeypatch):
    monkeypatch.setattr("robinhood._client.central.tier.CHECK_S", 600)
    cache = app_server()
    cache.backend("a").get("k", lambda _: command(central.server, "CLIENT", "KILL", "TYPE", "normal") and "value")
    assert (app_server().backend("a").get("k"), cache.stats()["central"].errors) == ("value", 0)


@on("redis")
def test_a_tag_is_not_forgotten_among_too_many_deletes(app_server, central, monkeypatch):
    monkeypatch.setattr(breaker, "MAX_OWED_KEYS", 10)
    there = app_server()
    there.backend("other").set("k", "old", tags="t")
    with closing(Cable(central.server)) as cable:
        here = app_server(client=QUICK, central={"redis": f"redis://{cable.address}/2"})
        cable.cut = True
        here.invalidate_tag("t"), here.backend("state").delete_many(range(100))
        cable.cut = False
        eventually(lambda: there.backend("other").get("k") is None)


@on("memcached", store="memory")
def test_a_set_that_is_kept_locally_and_one_that_races_with_it_leave_one_value(app_server, caught_up, monkeypatch):
    here, there = app_server(), app_server()
    partition = here.backend("a")._state.partition
    store = partition.set

    async def overtaken(writes):
        monkeypatch.undo()
        there.backend("a").set("k", "small")
        caught_up(there, here)
        return await store(writes)

    caught_up(there, here)
    monkeypatch.setattr(partition, "set", overtaken)
    here.backend("a").set("k", large := os.urandom(1_500_000))
    caught_up(here, there)
    assert (here.backend("a").get("k") == large, there.backend("a").get("k")) == (True, None)


@on("redis")
def test_lookups_that_queue_for_too_long_go_without_the_central_cache(central, monkeypatch):
    monkeypatch.setattr("robinhood._client.central.on_loop.MAX_THREADS", 1)

    async def run(cache):
        values = await asyncio.gather(*(cache.backend("a").get(key, str) for key in range(60)))
        await cache.close()
        return values == list(map(str, range(60))), cache.stats()["central"].misses < 30

    with closing(Cable(central.server)) as cable:
        cable.hold = lambda data: b"MGET" in data and time.sleep(0.05)
        cache = AsyncCache(memory="8MB", central={"redis": f"redis://{cable.address}"})
        assert asyncio.run(run(cache)) == (True, True)


@on("redis")
def test_a_write_that_finds_no_thread_is_not_made_again_later(central, monkeypatch):
    def no_thread(_):
        raise RuntimeError("can't start new thread")

    async def run(cache, other):
        await cache.backend("state").get("warm")
        cache._core.partitions.central.partition(on_loop=True).close()
        with monkeypatch.context() as patch:
            patch.setattr(ThreadPoolExecutor, "_adjust_thread_count", no_thread)
            await cache.backend("state").set("session", "logged in")
        other.backend("state").delete("session")
        found = [await cache.backend("state").get("session") for _ in range(20)]
        await cache.close()
        return set(found)

    settings = {"memory": "8MB", "backends": {"state": {"local": False}}, "client": {"timeout": "20s"}}
    with Cache(**settings, **central.settings) as other:
        assert asyncio.run(run(AsyncCache(**settings, **central.settings), other)) == {None}


@on("redis")
def test_a_burst_of_increments_on_asyncio_waits_its_turn(central, monkeypatch):
    monkeypatch.setattr("robinhood._client.central.on_loop.MAX_THREADS", 1)

    async def run(cache):
        await cache.backend("a").set_many(dict.fromkeys(range(40), 0))
        cable.hold = lambda data: b"MGET" in data and time.sleep(0.06)
        sums = await asyncio.gather(*map(cache.backend("a").incr, range(40)))
        await cache.close()
        return sums

    with closing(Cable(central.server)) as cable:
        cache = AsyncCache(memory="8MB", central={"redis": f"redis://{cable.address}"}, client={"timeout": "2s"})
        assert asyncio.run(run(cache)) == [1] * 40
